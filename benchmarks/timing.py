"""How every benchmark takes a time."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    value: Any
    warm: float
    """Seconds for the fastest repeat."""
    compile: float
    """Seconds that the first call took beyond that."""


def measure(call: Callable[[], Any], repeats: int = 5) -> Timing:
    """Time `call`, with what the first run spends on compiling kept apart.

    A call that is already compiled may have no repeats.
    """
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        value = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    warm = min(seconds[1:] or seconds)
    return Timing(value, warm, max(seconds[0] - warm, 0.0))
