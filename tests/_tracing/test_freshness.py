"""A solve sees the function as it is now, with Python's own integers."""

import functools
import os
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffopt import minimize, solvers

SOLVERS = pytest.mark.parametrize("solver", [None, solvers.RAlgorithm()], ids=repr)


@SOLVERS
@pytest.mark.parametrize(
    ("fun", "whole", "least"),
    [
        (lambda x, n: jnp.abs(x - 1e9 / n**2), 100_000, 0.1),
        (lambda x, k: jnp.abs(x - 10**-k), 2, 0.01),
        (lambda x, k: jnp.abs(x - 2**k / 1e12), 40, 1.099511627776),
    ],
)
def test_an_integer_in_args_is_pythons(solver, fun, whole, least):
    with jax.enable_x64(False):
        assert minimize(fun, 3.0, solver, args=(whole,)).x == pytest.approx(least, rel=1e-5)


def in_a_view(monkeypatch, tmp_path):
    values = (store := {}).values()
    return lambda: next(iter(values)), functools.partial(store.__setitem__, "level")


def in_a_thread(monkeypatch, tmp_path):
    local = threading.local()
    return lambda: local.level, functools.partial(setattr, local, "level")


def in_the_environment(monkeypatch, tmp_path):
    return lambda: float(os.environ["LEVEL"]), lambda level: monkeypatch.setenv("LEVEL", str(level))


def in_globals(monkeypatch, tmp_path):
    return lambda: globals()["LEVEL"], functools.partial(monkeypatch.setitem, globals(), "LEVEL")


def in_a_cache(monkeypatch, tmp_path):
    store = functools.lru_cache(list)
    return lambda: store()[-1], lambda level: store().append(level)


def in_a_file(monkeypatch, tmp_path):
    path = tmp_path / "level"
    return lambda: float(path.read_text()), lambda level: path.write_text(str(level))


def in_a_reference(monkeypatch, tmp_path):
    reference = jax.new_ref(0.0)
    return lambda: reference[...], functools.partial(reference.__setitem__, ...)


@SOLVERS
@pytest.mark.parametrize(
    "place",
    [in_a_view, in_a_thread, in_the_environment, in_globals, in_a_cache, in_a_file, in_a_reference],
)
def test_a_changed_level_gives_the_new_answer(solver, place, monkeypatch, tmp_path):
    level, change = place(monkeypatch, tmp_path)

    def fun(x):
        return jnp.abs(x - level())

    for value in (1.0, 5.0):
        change(value)
        assert minimize(fun, np.zeros(()), solver).x == pytest.approx(value)
