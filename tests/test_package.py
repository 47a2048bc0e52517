"""The shape of the package: its layers and its public names."""

import ast
import graphlib
import importlib
import re
from pathlib import Path

import pytest

import diffopt

ROOT = Path(diffopt.__file__).parent

# A module may import from its own layer and those before it.
LAYERS = [
    ["_base"],
    ["_lifted"],
    ["_interior"],
    ["_tracing"],
    ["safe", "losses"],
    ["_problem"],
    ["solvers"],
    ["_solve"],
    ["_checking", "_scipy", "problems"],
    ["models"],
    ["plots", "_files"],
    ["_cli", "__main__"],
]
LAYER_OF = {name: number for number, names in enumerate(LAYERS) for name in names}
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}


def imported_by(module):
    """Dotted names, wherever in the file the import stands."""
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom | ast.Import):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


IMPORTS = {
    module: {name if name in FILES else name.rpartition(".")[0] for name in imported_by(module)}
    & FILES.keys()
    for module in FILES
}


def top(module):
    return module.split(".")[1]


def test_the_top_shows_only_layers_and_the_tests_mirror_them():
    assert set(map(top, FILES)) == LAYER_OF.keys()
    assert [path.name for path in ROOT.glob("_[!_]*.py")] == []
    folders = {path.parent.name for path in ROOT.glob("*/__init__.py")}
    assert {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")} == folders


def test_the_quick_tests_reach_every_folder():
    tests = Path(__file__).parent
    listed = [
        tests.parent / line.partition("::")[0] for line in (tests / "quick.txt").read_text().split()
    ]
    reached = {path if path.is_dir() else path.parent for path in listed}
    assert reached == {path.parent for path in tests.rglob("test_*.py")}


def test_imports_point_one_way_and_form_no_circle():
    pairs = [(module, other) for module, others in IMPORTS.items() for other in others]
    assert [(a, b) for a, b in pairs if LAYER_OF[top(b)] > LAYER_OF[top(a)]] == []
    graphlib.TopologicalSorter(IMPORTS).prepare()  # it raises at a circle


def test_only_one_folder_touches_the_internals_of_jax():
    internal = re.compile(r"\bjax\.(extend|experimental|interpreters|_src)\b")
    users = [
        m
        for m in FILES
        if internal.search(" ".join([FILES[m].read_text("utf-8"), *imported_by(m)]))
    ]
    assert set(map(top, users)) == {"_tracing"}


def test_the_lifted_problem_and_its_method_know_nothing_of_jax():
    modules = [module for module in FILES if top(module) in ("_lifted", "_interior")]
    names = {name for module in modules for name in imported_by(module)}
    assert "numpy" in names
    assert [name for name in names if name.startswith(("jax", "diffopt._base"))] == []


# Names are added here, and never taken away.
PUBLIC = {
    "diffopt": """
        Checkpoint Comparison Explanation Fit GradientReport History MultistartResult Result Status
        Step assert_gradient batch_map check_gradient compare explain load_checkpoint load_image
        losses least_squares maximize minimize models multistart plots problems safe save_checkpoint
        save_curve scipy_method solvers
    """,
    "diffopt.solvers": """
        AdaptiveStep BFGS ExactPenalty FixedStep InteriorLagrangian InteriorPoint LBFGS Optax Point
        Problem RAlgorithm Report SlidingMode Solver SteepestDescent SwitchingField
    """,
    "diffopt.safe": "abs norm power sqrt",
    "diffopt.losses": "capped l1 l2 mixture trimmed",
    "diffopt.problems": "StandardProblem set_a set_b",
    "diffopt.models": "curves nozzle periodic regular variational",
    "diffopt.models.curves": """
        Approximation Contour ContourFit Curve CurveFit Nearest ToleranceFit all_cubics
        all_quadratics approximate cubic_jacobian cubic_residuals fit_contour fit_cubic
        fit_quadratic fit_within frankl_nozzle laval_nozzle quadratic_jacobian quadratic_residuals
    """,
    "diffopt.models.regular": "Fit detect fit gradient imbalance objective",
    "diffopt.models.periodic": """
        Box Defect Detection detect gradient lattice objective polynomial_basis product stripes
    """,
    "diffopt.models.nozzle": """
        Adjoint Cannon Design Flow FlowHistory FlowStatus Maximum adjoint cone from_radii
        gradient objective optimize radii simulate
    """,
    "diffopt.models.variational": "Solution check_gradient gradient objective solve",
    "diffopt.plots": "convergence curves fit images nozzle phase_plane taylor variational",
    "diffopt.plots.curves": "deviations objective_map profile",
    "diffopt.plots.images": "detection overlay regular_fit",
    "diffopt.plots.nozzle": "cones convergence jet_speed pressure shape",
    "diffopt.plots.variational": "convergence path",
}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == sorted(PUBLIC[name].split())
    assert all(hasattr(module, item) for item in module.__all__)
