"""Play a program's tape in the place of its compiled code, where that can be done."""

import math
from typing import Any

import jax
import numpy as np
from jax.sharding import SingleDeviceSharding

from diffopt._base.control import is_staging, is_traced
from diffopt._tracing.jaxprs import equations
from diffopt._tracing.one_kernel import can_mark
from diffopt._tracing.program import Code, Programs
from diffopt._tracing.tapes.machine import Tape
from diffopt._tracing.tapes.transcription import tape_of

_MAX_WORK = 400_000
"""In instructions; about half a millisecond. Beyond it, XLA's vector code is far faster."""

as_jax_arrays = jax.jit(lambda tree: tree)
"""For many small arrays this is ten times as fast as `jax.device_put`."""


def played(programs: Programs, name: str, *inputs: Any) -> Any:
    """`programs(name, *inputs)` in NumPy arrays, or None if it has to be compiled."""
    code, leaves = programs.code(name), programs.numbers + jax.tree.leaves(inputs)
    if programs.captured or not _may_play(leaves) or (tape := _tape(code)) is None:
        return None
    if (flat := tape.play(leaves)) is None:
        return None
    places = code.noted("places of the results", lambda: _places(code))
    return code.results.around([flat[part].astype(dtype).reshape(s) for part, s, dtype in places])


def has_a_while_loop(code: Code) -> bool:
    """Nothing then bounds the work of its tape."""
    return code.noted(
        "while", lambda: any(e.primitive.name == "while" for e in equations(code.jaxpr))
    )


def _tape(code: Code) -> Tape | None:
    return code.noted("tape", lambda: tape_of(code.jaxpr, _MAX_WORK))


def _places(code: Code) -> list[tuple[slice, tuple[int, ...], np.dtype]]:
    places, start = [], 0
    for result in code.jaxpr.out_avals:
        part = slice(start, start := start + math.prod(result.shape))
        places.append((part, result.shape, result.dtype))
    return places


def _may_play(leaves: list[Any]) -> bool:
    """The machine runs on the default CPU, and does not show its operations to JAX's debugging."""
    config: Any = jax.config
    if config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs or not can_mark():
        return False
    if config.jax_default_device is not None or not jax.sharding.get_abstract_mesh().empty:
        return False
    if jax.default_backend() != "cpu" or is_traced(leaves) or is_staging():
        return False
    home = SingleDeviceSharding(jax.local_devices()[0])
    return all(getattr(leaf, "sharding", home) == home for leaf in leaves)
