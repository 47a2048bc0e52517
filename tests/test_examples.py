"""Each example runs, and ends with what a closed form or an independent method gives."""

import runpy
import types
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from benchmarks.curve_cases import CENTRAL_BODY
from benchmarks.outlines import distances, traced

FOLDER = Path(__file__).parent.parent / "examples"
CHECKS = {}


def check(function):
    CHECKS[function.__name__] = function


@check
def adaptive_steps(ran):
    cells = 300
    x = (np.arange(cells) + 1) / cells
    matrix = np.vstack([np.tri(cells) / cells, np.eye(cells) / 10])
    best = optimize.lsq_linear(matrix, np.r_[np.sin(6 * x), 0 * x], (-np.inf, 2))
    assert ran.result.fun == pytest.approx(2 * best.cost / cells, rel=0.02)


@check
def central_body(ran):
    line, k = traced(ran.fit.contour)
    assert distances(CENTRAL_BODY, line).max() < 2.01
    assert np.count_nonzero(np.diff(np.sign(k[abs(k) > 1e-9]))) == 1


@check
def constraint_methods(ran):
    assert_allclose(ran.result.x, [0, 0, 4], atol=1e-6)
    assert_allclose(ran.result.multipliers.ineq, [0, 3], atol=1e-3)


@check
def curve_design(ran):
    # At small angles the path is the quintic from rest to rest.
    assert ran.sharpest(40.0) == pytest.approx(10 / 3**0.5 * 3.5 / 40**2, rel=0.02)


@check
def equinox_model(ran):
    assert_allclose([ran.result.x(x) for x in ran.inputs], np.sin(ran.inputs), atol=0.01)


@check
def line_with_outliers(ran):
    assert_allclose(ran.lines["l2"], np.polyfit(ran.x, ran.data.T, 1)[::-1].T, atol=1e-5)
    terms, y = np.array([1 + 0 * ran.x, ran.x]), ran.data[-1]
    least = -optimize.linprog(-y, A_eq=terms, b_eq=[0, 0], bounds=(-1, 1)).fun
    assert np.abs(y - np.asarray(ran.lines["l1"][-1]) @ terms).sum() == pytest.approx(least)
    for name in "trimmed", "capped", "mixture":
        assert_allclose(np.median(ran.lines[name][-ran.TRIALS :], axis=0), [1, 2], atol=0.3)


@check
def many_unknowns(ran):
    data = np.asarray(ran.data)
    assert_allclose(ran.result.x, data - np.clip(data, -0.1, 0.1), atol=0.02)


@check
def new_model(ran):
    assert_allclose([result.x for result in ran.comparison.results.values()], [[2, 1]] * 3)


@check
def nozzle_design(ran):
    assert ran.design.success
    assert ran.design.force > 65_000  # the best cone gives 60 kN


@check
def nozzle_flow(ran):
    def force(mass):
        return float(ran.nozzle.simulate(ran.u, ran.nozzle.Cannon(piston_mass=mass)).force)

    assert ran.derivatives.piston_mass == pytest.approx(
        (force(3.01) - force(2.99)) / 0.02, rel=0.01
    )


@check
def ode_fit(ran):
    assert ran.result.success
    assert {name: float(rate) for name, rate in ran.result.x.items()} == pytest.approx(ran.truth)


@check
def optax_solver(ran):
    assert_allclose(ran.result.x, 1, atol=1e-6)


@check
def outer_design(ran):
    assert (ran.design.success, ran.design.x) == (True, pytest.approx(2))


@check
def periodic_defects(ran):
    assert len(ran.found.defects) == 2
    assert ran.found.mask[45, 50]
    assert ran.found.mask[100:112, 140:152].any()
    assert_allclose(ran.found.periods, 4.5 * np.pi / np.hypot(1, 0.2), rtol=0.01)


@check
def published_run(ran):
    assert_allclose([ran.result.nit, ran.result.nfev], [2046, 2078], rtol=0.02)


@check
def regular_defects(ran):
    # Least squares take the means of the rows and of the columns.
    left = ran.matrix - ran.matrix.mean(0) - ran.matrix.mean(1)[:, None] + ran.matrix.mean()
    assert ran.found.fun == pytest.approx(np.linalg.norm(left))
    assert np.sum(ran.regular.fit(ran.matrix, 1).defect_map > 0.01) == 12 * 15


@check
def sliding_mode(ran):
    assert ran.result.success
    assert_allclose(ran.result.x, [0, 1, 2], atol=1e-6)


@check
def step_rules(ran):
    assert_allclose([result.x for result in ran.comparison.results.values()], np.ones((3, 3)), 1e-6)


@check
def variational(ran):
    times = np.linspace(0, 3, 301)
    path = np.asarray(ran.solution(times))
    assert ran.solution.success
    assert_allclose(path[[0, -1]], [[0, 0], [4, 0]], atol=1e-8)
    jerk = np.diff(path, 3, axis=0) / 0.01**3
    nearness = np.trapezoid(np.exp(-np.sum((path - [2, -0.3]) ** 2, axis=1)), times)
    assert ran.solution.fun == pytest.approx(3 * np.mean(np.sum(jerk**2, 1)) + 200 * nearness, 0.03)
    assert path[:, 1].max() > 0.5  # it swerves, to the side that the obstacle leaves more open


# tests/models/test_any_solver.py runs that one, row by row.
NAMES = sorted({script.stem for script in FOLDER.glob("*.py")} - {"any_solver"})


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_example(name, as_a_user, capsys):
    ran = types.SimpleNamespace(**runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__"))
    assert capsys.readouterr().out
    CHECKS[name](ran)
