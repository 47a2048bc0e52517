"""The shape of the package: its layers and its public names."""

import ast
import importlib
from pathlib import Path

import pytest

import diffopt

ROOT = Path(diffopt.__file__).parent

# A module may import from its own layer and those before it. Whatever is not named is first.
LAYERS = [
    ["solvers"],
    ["_history", "_loop", "_driver", "_implicit", "_minimize"],
    ["_checking", "_multistart", "_compare", "_scipy", "problems"],
    ["models"],
    ["plots", "_files"],
    ["_cli", "__main__"],
]


def layer(part):
    return next((number for number, names in enumerate(LAYERS, 1) if part in names), 0)


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom | ast.Import):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, *parts = (prefix + alias.name).split(".")
                if package == "diffopt" and parts:
                    yield parts[0]


def test_imports_point_one_way():
    wrong = [
        (str(path.relative_to(ROOT)), part)
        for path in ROOT.rglob("*.py")
        for part in imported_parts(path)
        if layer(part) > layer(path.relative_to(ROOT).parts[0].removesuffix(".py"))
    ]
    assert not wrong


# Names are added here, and never taken away.
PUBLIC = {
    "diffopt": """
        Checkpoint Comparison GradientReport History MultistartResult Result Status
        assert_gradient batch_map check_gradient compare load_checkpoint load_image losses
        maximize minimize models multistart plots problems safe save_checkpoint save_curve
        scipy_method solvers
    """,
    "diffopt.solvers": """
        AdaptiveStep BFGS ExactPenalty FixedStep InteriorLagrangian LBFGS Optax Point Problem
        RAlgorithm Report SlidingMode Solver SteepestDescent SwitchingField
    """,
    "diffopt.safe": "abs norm power sqrt",
    "diffopt.losses": "capped l1 l2 mixture trimmed",
    "diffopt.problems": "StandardProblem set_a set_b",
    "diffopt.models": "curves nozzle periodic regular variational",
    "diffopt.models.curves": """
        Approximation Contour ContourFit Curve CurveFit Nearest all_cubics all_quadratics
        approximate cubic_jacobian cubic_residuals fit_contour fit_cubic fit_quadratic
        frankl_nozzle laval_nozzle quadratic_jacobian quadratic_residuals
    """,
    "diffopt.models.regular": "Fit detect fit imbalance objective",
    "diffopt.models.periodic": """
        Box Defect Detection detect lattice polynomial_basis product stripes
    """,
    "diffopt.models.nozzle": """
        Adjoint Cannon Design Flow FlowHistory FlowStatus Maximum adjoint cone from_radii
        optimize radii simulate
    """,
    "diffopt.models.variational": "Solution check_gradient solve",
    "diffopt.plots": "convergence curves images nozzle phase_plane taylor variational",
    "diffopt.plots.curves": "objective_map profile",
    "diffopt.plots.images": "detection overlay regular_fit",
    "diffopt.plots.nozzle": "cones convergence jet_speed pressure shape",
    "diffopt.plots.variational": "convergence path",
}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == sorted(PUBLIC[name].split())
    assert all(hasattr(module, item) for item in module.__all__)
