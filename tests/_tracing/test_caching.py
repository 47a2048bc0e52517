"""Compiled code is reused only while it is right, and goes when its function does."""

import dataclasses
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffopt import batch_map, check_gradient, minimize, multistart
from diffopt._tracing.program import compiled
from diffopt.models import variational
from diffopt.solvers import FixedStep


@dataclasses.dataclass
class Settings:
    target: float

    def distance(self, x):
        return jnp.abs(x - self.target)


def test_a_changed_object_in_args_gives_the_new_answer():
    def fun(x, settings):
        return jnp.abs(x - settings.target)

    settings = Settings(1.0)
    assert minimize(fun, 0.0, args=(settings,)).x == pytest.approx(1)
    assert check_gradient(fun, 3.0, lambda *_: 1.0, args=(settings,)).ok
    settings.target = 5.0
    assert minimize(fun, 0.0, args=(settings,)).x == pytest.approx(5)
    assert check_gradient(fun, 3.0, lambda *_: -1.0, args=(settings,)).ok


class Slotted:
    __slots__ = ("target",)


TARGET = 1.0


def ways_to_hold_a_target():
    """Each gives a function, and sets the value that the function reads."""
    settings, array, table, slotted = Settings(1.0), np.ones(1), {}, Slotted()
    nested = types.SimpleNamespace(inner=[settings])
    module, held = types.ModuleType("users_module"), None

    class Holder:
        pass

    def rebind(value):
        nonlocal held
        held = jnp.asarray(value)

    def helper(x):
        return jnp.abs(x - TARGET)

    def setter(holder):
        return functools.partial(setattr, holder, "target")

    return {
        "method": (settings.distance, setter(settings)),
        "partial": (functools.partial(Settings.distance, settings), setter(settings)),
        "nested": (lambda x: nested.inner[0].distance(x), setter(settings)),
        "array": (lambda x: jnp.abs(x - array).sum(), array.fill),
        "dict": (lambda x: jnp.abs(x - table["t"]), lambda value: table.update(t=value)),
        "slots": (lambda x: jnp.abs(x - slotted.target), setter(slotted)),
        "class": (lambda x: jnp.abs(x - Holder.target), setter(Holder)),
        "module": (lambda x: jnp.abs(x - module.target), setter(module)),
        "closure": (lambda x: jnp.abs(x - held), rebind),
        "global": (lambda x: helper(x), lambda value: globals().update(TARGET=value)),
    }


@pytest.mark.parametrize("way", ways_to_hold_a_target())
def test_whatever_a_function_reads_may_change(way):
    fun, set_target = ways_to_hold_a_target()[way]
    for target in [1.0, 5.0, 7.0, 1.0]:
        set_target(target)
        assert minimize(fun, 0.0, FixedStep(1.0), max_steps=0).fun == target
        assert batch_map(fun, jnp.zeros(1))[0] == target


@pytest.mark.parametrize("as_array", [np.asarray, jnp.asarray])
def test_one_changed_entry_of_a_large_constant_is_noticed(as_array):
    table, held = np.arange(50_000.0), []

    def entry(index):
        return jnp.asarray(held[-1])[index]

    for value in [1.0, 5.0, 7.0]:
        table[25_000] = value
        held[:] = [as_array(table)]
        assert batch_map(entry, jnp.array([25_000]))[0] == value


@pytest.mark.parametrize("in_a_loop", [False, True])
def test_compiled_code_does_not_follow_an_array_that_was_replaced(in_a_loop):
    held = [np.ones(1000)]

    def total(x):
        return jnp.sum(held[0] * x)

    def fun(x):
        return jax.lax.map(lambda one: total(one), x[None])[0] if in_a_loop else total(x)

    assert minimize(fun, 1.0, FixedStep(1.0), max_steps=0).fun == 1000
    held[0].fill(5)
    held[0] = np.ones(1000)
    assert minimize(fun, 1.0, FixedStep(2.0), max_steps=0).fun == 1000


def test_a_setting_of_jax_that_changes_the_trace_is_noticed():
    ones = compiled(lambda: jnp.ones(2))
    with jax.enable_x64(False):
        assert ones().dtype == np.float32
    assert ones().dtype == np.float64


def test_equal_objects_and_a_log_that_grows_compile_nothing(caplog):
    log = []

    def fun(x, settings):
        log.append(None)
        return settings.distance(x)

    frozen = dataclasses.make_dataclass(
        "Frozen", ["target"], namespace={"distance": Settings.distance}, frozen=True
    )
    for _ in range(2):
        log.append(minimize(fun, 0.0, args=(frozen(1.0),)).success)
    with jax.log_compiles():
        assert minimize(fun, 0.0, args=(frozen(1.0),)).x == pytest.approx(1)
    assert "XLA compilation" not in caplog.text


@pytest.mark.parametrize(
    "use",
    [
        lambda fun: minimize(fun, 0.0, history=True),
        lambda fun: minimize(jnp.cos, 0.0, ineq=fun),
        lambda fun: minimize(jnp.cos, np.float32(0), ineq=fun),
        lambda fun: check_gradient(fun, 0.0),
        lambda fun: multistart(fun, jnp.arange(2.0)),
        lambda fun: variational.solve(lambda t, x, v: v**2 + fun(x), (0,), (1,), degree=4),
    ],
    ids=["minimize", "constraint", "float32", "check_gradient", "multistart", "variational"],
)
def test_a_dropped_function_is_freed_with_its_compiled_code(use):
    def executables_after(centre):
        def fun(x):
            return (x - centre) ** 2 - 1

        alive = weakref.ref(fun)
        use(fun)
        del fun
        while gc.collect():  # each layer of the cache lets go of the next
            pass
        assert alive() is None
        return len(jax.devices()[0].client.live_executables())

    # A leak adds code at every use. JAX's own bounded caches may add some at one.
    assert np.diff([executables_after(centre) for centre in (1.0, 2.0, 3.0)]).min() <= 0
