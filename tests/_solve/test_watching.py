import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffopt import Status, least_squares, maximize, minimize
from diffopt.solvers import RAlgorithm

START = {"a": 3.0, "b": -1.0}
SOLVER = RAlgorithm.classic()


def hill(p):
    return 5 - jnp.abs(p["a"] - 1) - 3 * jnp.abs(p["b"] - p["a"])


def test_the_callback_sees_every_step_and_changes_nothing():
    steps = []
    watched = maximize(hill, START, SOLVER, callback=lambda step: [steps.append(step)])
    plain = maximize(hill, START, SOLVER)
    assert (watched.status, watched.nit, watched.fun) == (plain.status, plain.nit, plain.fun)
    assert [step.nit for step in steps] == list(range(1, int(plain.nit) + 1))
    np.testing.assert_allclose([step.fun for step in steps], [hill(step.x) for step in steps])


def stop(step):
    if step.nit == 2:
        raise StopIteration


@pytest.mark.parametrize("callback", [stop, lambda step: jnp.asarray(step.nit) == 2])
def test_the_callback_ends_a_solve_that_can_be_resumed(callback):
    part = maximize(hill, START, SOLVER, callback=callback)
    assert (part.status, part.nit) == (Status.INTERRUPTED, 2)
    assert maximize(hill, START, SOLVER, resume=part.checkpoint).fun == pytest.approx(5, abs=1e-5)


def test_the_callbacks_own_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        maximize(hill, START, SOLVER, callback=lambda step: 1 / 0)


def test_the_log_of_a_default_solve_with_a_constraint(capsys):
    result = minimize(lambda x: jnp.abs(x - 2), 0.0, ineq=lambda x: x - 1, log=True)
    header, *rows = (line.split() for line in capsys.readouterr().out.splitlines())
    assert header == ["step", "evaluations", "best", "violation"]
    assert [int(row[0]) for row in rows] == list(range(1, int(result.nit) + 1))
    assert float(rows[-1][2]) == pytest.approx(1)


def test_a_fit_takes_a_callback():
    steps = []
    least_squares(lambda c: c - jnp.array([1.0, 3.0]), 0.0, callback=steps.append)
    assert float(steps[-1].x) == pytest.approx(2)


def test_misuse_is_named():
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda start: maximize(hill, start, SOLVER, log=True).fun)(START)
    with pytest.raises(TypeError, match="callback"):
        maximize(hill, START, SOLVER, callback=3)
