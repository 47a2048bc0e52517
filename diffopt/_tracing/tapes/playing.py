"""Play a program's tape in the place of its compiled code, for as long as that pays.

A tape has a credit of work, which is worth about the time that XLA would take to compile the
program. Once that is spent the program is compiled. So a first call is quick, and no number of
calls takes much more than twice as long as it would have with the better of the two from the start.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from diffopt._base.control import is_array, is_staging, is_traced
from diffopt._base.host import spare_cpu
from diffopt._tracing.one_kernel import can_mark
from diffopt._tracing.program import Code, Programs, programs_of_call, split
from diffopt._tracing.tapes.machine import Tape
from diffopt._tracing.tapes.transcription import tape_of

# Work is counted in instructions, of 1 to 2 ns each.
_MAX_WORK = 1_000_000
"""With the body of each `while` loop taken once. Beyond it, XLA's vector code is far faster."""
_CREDIT_FOR_EACH_EQUATION = 2_000_000
_LEAST_EQUATIONS = 100
"""A shorter program takes no less time to compile."""

_transferred = jax.jit(lambda arrays: arrays)
"""For many small arrays this is ten times as fast as `jax.device_put`."""


@dataclasses.dataclass
class _Player:
    tape: Tape
    credit: float
    results: list[tuple[slice, tuple[int, ...], np.dtype]]

    @classmethod
    def of(cls, code: Code) -> "_Player | None":
        program = code.jaxpr
        # A NumPy array cannot have a weak type.
        if any(getattr(result, "weak_type", False) for result in program.out_avals):
            return None
        if (tape := tape_of(program, _MAX_WORK)) is None:
            return None
        results, start = [], 0
        for result in program.out_avals:
            part = slice(start, start := start + math.prod(result.shape))
            results.append((part, result.shape, result.dtype))
        length = max(len(code.equations), _LEAST_EQUATIONS)
        return cls(tape, _CREDIT_FOR_EACH_EQUATION * length, results)

    def play(self, inputs: list[Any]) -> list[np.ndarray] | None:
        if self.credit <= 0:
            return None
        flat, self.credit = self.tape.play(inputs, self.credit)
        if flat is None:
            return None
        return [flat[part].astype(dtype).reshape(shape) for part, shape, dtype in self.results]


def _may_play(leaves: list[Any]) -> bool:
    """The machine runs on the default CPU, outside `jit`, and hides from JAX's debugging."""
    config: Any = jax.config
    if config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs or not can_mark():
        return False
    device = config.jax_default_device
    if (device and device is not spare_cpu()) or not jax.sharding.get_abstract_mesh().empty:
        return False
    if jax.default_backend() != "cpu" or is_traced(leaves) or is_staging():
        return False
    home = {device or jax.local_devices()[0]}
    places = [leaf.sharding for leaf in leaves if isinstance(leaf, jax.Array)]
    return all(place.device_set == home and not hasattr(place, "mesh") for place in places)


def played(programs: Programs, name: str, *inputs: Any) -> Any:
    """`programs(name, *inputs)` in NumPy arrays, or None if it has to be compiled."""
    code, leaves = programs.code(name), programs.numbers + jax.tree.leaves(inputs)
    if programs.captured or not _may_play(leaves) or (player := _player(code)) is None:
        return None
    results = player.play(leaves)
    return None if results is None else code.results.around(results)


def as_jax_arrays(tree: Any) -> Any:
    # `jit` would keep the rest alive, and it may be the user's.
    arrays, rest = split(tree, lambda leaf: is_array(leaf) and not isinstance(leaf, jax.Array))
    with jax.core.eval_context():  # under `grad` it would hand back what it is given
        return rest.around(_transferred(arrays))


def work_of(code: Code) -> float:
    """That of its tape; inf if it has none."""
    return player.tape.work if (player := _player(code)) else math.inf


def taped(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `compiled`, for a function that is called only a few times on what it is given."""
    programs_for = programs_of_call(function)

    @functools.wraps(function)
    def call(*given: Any) -> Any:
        programs = programs_for(*given)
        results = played(programs, "call")
        return programs("call") if results is None else as_jax_arrays(results)

    return call


def _player(code: Code) -> _Player | None:
    return code.noted("player", lambda: _Player.of(code))
