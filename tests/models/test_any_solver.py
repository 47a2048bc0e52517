"""Each model by a solver for kinks and by two smooth ones, against an independent answer."""

from math import radians

import numpy as np
import pytest
from scipy import integrate, optimize

from diffopt import Status
from diffopt.models import curves, regular
from diffopt.solvers import AdaptiveStep, RAlgorithm, SlidingMode
from examples import any_solver

SMOOTH = [AdaptiveStep(), SlidingMode()]
CUBIC = (0, 1, radians(10), 0), (3, 2, radians(5), 0)
RANDOM = np.random.default_rng(0)
MATRIX = np.add.outer(RANDOM.normal(size=8), RANDOM.normal(size=11)) + RANDOM.standard_t(1, (8, 11))
MATRIX[2, 3:6] = np.nan


def length_by_shooting(start, end):
    """Of the curve with cubic curvature that leaves `start` and meets `end`."""

    def misses(unknowns):
        *powers, length = unknowns
        curvature = np.polynomial.Polynomial([length * start[3], *powers])  # of s / length
        angle = curvature.integ(k=start[2])
        way = length * integrate.fixed_quad(lambda u: np.exp(1j * angle(u)), 0, 1, n=40)[0]
        reached = start[0] + way.real, start[1] + way.imag, angle(1), curvature(1) / length
        return np.subtract(reached, end)

    return optimize.fsolve(misses, [0, 0, 0, end[0] - start[0]])[-1]


def least_norm(matrix, p):
    """Of what is left when a number for each row and one for each column are taken away."""
    rows, columns = np.nonzero(~np.isnan(matrix))
    terms = np.hstack([np.eye(len(matrix))[rows], np.eye(matrix.shape[1])[columns]])
    values = matrix[rows, columns]
    if p == 1:
        return -optimize.linprog(-values, A_eq=terms.T, b_eq=0 * terms[0], bounds=(-1, 1)).fun
    start = np.linalg.lstsq(terms, values)[0]
    return optimize.minimize(lambda x: np.linalg.norm(terms @ x - values, p), start).fun


EXPECTED = {
    any_solver.cubic_curve: pytest.approx(length_by_shooting(*CUBIC), rel=1e-6),
    any_solver.quadratic_curve: pytest.approx(1.05562, rel=1e-5),
    # The fit takes up a little of the noise.
    any_solver.periodic_image: pytest.approx(
        0.99 * np.abs(any_solver.IMAGE - any_solver.FRINGES).sum(), rel=0.01
    ),
    any_solver.variational_problem: pytest.approx(1 / 2 + np.sinh(2) / 4, rel=1e-6),  # a catenoid
}


@pytest.mark.parametrize("solver", SMOOTH, ids=repr)
@pytest.mark.slow
def test_curves(solver):
    assert curves.fit_cubic(*CUBIC, solver).curve.length == pytest.approx(3.1885544, rel=1e-6)
    for angles in np.random.default_rng(1).uniform(-0.8, 0.8, (8, 4)):
        ends = (0, 0, angles[0], angles[1] / 50), (50, 0, angles[2], angles[3] / 50)
        fit = curves.fit_cubic(*ends, solver)
        assert fit.success
        assert fit.curve.length == pytest.approx(length_by_shooting(*ends), rel=1e-5)
    fit = curves.fit_quadratic((0, 2.46, 0), (1, 2.75, 0), (0.7, radians(12)), solver)
    assert (fit.success, fit.curve.length) == (True, pytest.approx(1.05562, rel=1e-5))


def test_a_solver_that_is_cut_short_does_not_blame_the_data():
    assert curves.fit_cubic(*CUBIC, AdaptiveStep(), max_steps=0).status is Status.STEP_LIMIT
    fit = regular.fit(MATRIX, solver=AdaptiveStep(), max_steps=5)
    assert not fit.success
    assert "max_steps" in fit.message


@pytest.mark.parametrize("solver", [RAlgorithm(), *SMOOTH], ids=repr)
@pytest.mark.slow
def test_a_regular_matrix(solver):
    for p, unit in (1, 1), (1, 1e-6), (1.4, 1e5), (2, 1):
        fit = regular.fit(unit * MATRIX, p, solver=solver)
        assert fit.success
        assert fit.fun == pytest.approx(unit * least_norm(MATRIX, p), rel=5e-4)


def test_the_examples_regular_matrix():
    """Counting its steps takes minutes, and the test above has every solver."""
    assert any_solver.regular_matrix(RAlgorithm()) == pytest.approx(
        least_norm(any_solver.MATRIX, 1), rel=5e-4
    )


@pytest.mark.parametrize(
    "model",
    [model for model in any_solver.MODELS if model is not any_solver.regular_matrix],
    ids=lambda model: model.__name__,
)
@pytest.mark.slow
def test_the_other_models_by_every_solver(model, capsys):
    default, cells = any_solver.row(model)
    assert len(cells) == 3
    assert all(evaluations > 0 for _, evaluations in cells)
    for answer in default, *(answer for answer, _ in cells):
        if model is any_solver.nozzle_wall:
            assert answer > 65_000  # the best cone gives 60 kN
        else:
            assert answer == EXPECTED[model]
    any_solver.show(model, default, cells)
    assert f"({cells[-1][1]})" in capsys.readouterr().out
