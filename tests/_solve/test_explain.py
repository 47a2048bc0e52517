"""`explain` tells what is read, where, and which solver runs."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffopt


def lines_of(function):
    return [f"test_explain.py:{inspect.getsourcelines(function)[1] + k}" for k in range(1, 4)]


def energy(x):
    variation = jnp.sum(jnp.abs(jnp.diff(x)))
    return variation + jnp.linalg.norm(x - 1)


def halved(x):
    rest = jax.lax.while_loop(lambda y: jnp.sum(y) > 1, lambda y: y / 2, x)
    return jnp.sum(jnp.abs(rest - 0.1))


def test_kinks_have_their_kind_count_and_line():
    seen = diffopt.explain(energy, np.zeros(7), ineq=lambda x: x[:2], eq=jnp.sum)
    assert (seen.unknowns, seen.inequalities, seen.equalities) == (7, 2, 1)
    assert [row[:2] for row in seen.kinks] == [("abs", 6), ("norm", 1)]
    assert all(line in row[2] for row, line in zip(seen.kinks, lines_of(energy), strict=False))
    assert (seen.solver, seen.convex, seen.unread) == ("InteriorPoint()", True, [])
    assert all(word in str(seen) for word in ("abs", "InteriorPoint()", lines_of(energy)[0]))


def test_what_is_not_read_is_named_there_and_in_the_result():
    seen, result = diffopt.explain(halved, np.zeros(2)), diffopt.minimize(halved, np.zeros(2))
    assert seen.solver == result.solver == "RAlgorithm()"
    assert (result.success, result.certified) == (True, False)
    for text in (seen.reason, " ".join(seen.unread[0]), result.message):
        assert "while" in text
        assert lines_of(halved)[0] in text


@pytest.mark.parametrize(
    "fun", [lambda x: jnp.sum(jnp.floor(x) + x**2), lambda x: x @ x - jnp.abs(x[0])]
)
def test_the_solver_is_the_one_that_runs(fun):
    seen = diffopt.explain(fun, np.full(3, 0.4))
    assert seen.solver == diffopt.minimize(fun, np.full(3, 0.4), max_steps=0).solver
    assert not seen.convex
