"""Each model by a solver for kinks and by two smooth ones, against its own default."""

from math import radians

import numpy as np
import pytest

from diffopt import Status
from diffopt.models import curves, regular
from diffopt.solvers import AdaptiveStep, RAlgorithm, SlidingMode
from examples import any_solver

SMOOTH = [AdaptiveStep(), SlidingMode()]
CUBIC = (0, 1, radians(10), 0), (3, 2, radians(5), 0)
RANDOM = np.random.default_rng(0)
MATRIX = np.add.outer(RANDOM.normal(size=8), RANDOM.normal(size=11)) + RANDOM.standard_t(1, (8, 11))
MATRIX[2, 3:6] = np.nan


@pytest.mark.parametrize("solver", SMOOTH, ids=repr)
@pytest.mark.slow
def test_curves(solver):
    assert curves.fit_cubic(*CUBIC, solver).curve.length == pytest.approx(3.1885544, rel=1e-6)
    for angles in np.random.default_rng(1).uniform(-0.8, 0.8, (8, 4)):
        ends = (0, 0, angles[0], angles[1] / 50), (50, 0, angles[2], angles[3] / 50)
        fit, default = curves.fit_cubic(*ends, solver), curves.fit_cubic(*ends)
        assert fit.success
        assert fit.curve.length == pytest.approx(float(default.curve.length), rel=1e-5)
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
        assert fit.fun == pytest.approx(regular.fit(unit * MATRIX, p).fun, rel=5e-4)


def test_the_examples_regular_matrix():
    """Counting its steps takes minutes, and the test above has every solver."""
    assert any_solver.regular_matrix(RAlgorithm()) == pytest.approx(
        any_solver.regular_matrix(None), rel=5e-4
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
    for answer, evaluations in cells:
        assert evaluations > 0
        if model is any_solver.nozzle_wall:
            assert answer > 65_000  # the best cone gives 60 kN
        else:
            has_kinks = model is any_solver.periodic_image
            assert answer == pytest.approx(default, rel=1e-3 if has_kinks else 1e-6)
    any_solver.show(model, default, cells)
    assert f"({evaluations})" in capsys.readouterr().out
