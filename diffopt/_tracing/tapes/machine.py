"""The one compiled kernel that plays every tape.

Its memory is a vector of float64 slots, which hold integers and truth values too. A tape is a
vector of words: a header, tables of slots, and instructions. An instruction is an operation, the
slot of its result, and three operands a, b and c.
"""

import collections
import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from diffopt._tracing.one_kernel import as_one_kernel

WORDS, SLOTS, RESULTS = 2**21, 2**19, 2**15
"""The room for a tape, for its values, and for its results, which are in the first slots."""
GIVEN_UP, FIRST_TABLE = 3, 4
"""A tape that cannot go on jumps to the first of these words."""
WIDTH = 5

Scalar = Callable[[Array, Array, Array], Array]
Instruction = Callable[..., Array]
State = tuple[Array, Array]


def _unary(function: Callable[[Array], Array]) -> Scalar:
    return lambda a, b, c: function(a)


def _binary(function: Callable[[Array, Array], Array]) -> Scalar:
    return lambda a, b, c: function(a, b).astype(a.dtype)


_COMMON: dict[str, Scalar] = {
    "move": lambda a, b, c: a,
    "select": lambda a, b, c: lax.select(a != 0, b, c),
    "abs": _unary(lax.abs),
    **{name: _binary(getattr(lax, name)) for name in "add sub mul div max min lt le eq".split()},  # noqa: SIM905
}
FUNCTIONS = """
    acos asin atan ceil cos cosh erf exp expm1 floor log log1p rsqrt sign sin sinh sqrt tan tanh
    """.split()  # noqa: SIM905
_RARE: dict[str, Scalar] = {
    **{name: _unary(getattr(lax, name)) for name in FUNCTIONS},
    **{name: _binary(getattr(lax, name)) for name in ("atan2", "pow", "rem")},
    "round": _unary(jnp.round),
    "single": _unary(lambda a: lax.reduce_precision(a, 8, 23)),
}
"""These share one loop, which is slower to run and quicker to compile."""

OPERATIONS = {
    name: code
    for code, name in enumerate([*_COMMON, "dot", "fetch", "store", "jump", "stop", *_RARE])
}
"""Four have operands that are no slots:

dot: the sum of the products of c pairs, whose slots are in the tables at the words a and b.
fetch: the slot in the table at the word a, as many words on as the slot b says.
store: a goes as many slots beyond the result's as the slot b says.
jump: to the word b, if the slot a holds 0.
"""
_FIRST_RARE = OPERATIONS["stop"] + 1


def _inside(vector: Array, place: Any) -> Any:
    """Every length is a power of 2. With this mask XLA leaves out its own, slower, clamp."""
    return place & np.uint32(vector.size - 1)


def _at(vector: Array, place: Any) -> Array:
    place = _inside(vector, place)
    return lax.dynamic_index_in_dim(vector, place, keepdims=False, allow_negative_indices=False)


def _put(vector: Array, place: Any, value: Array) -> Array:
    place = _inside(vector, place)
    return lax.dynamic_update_index_in_dim(vector, value, place, 0, allow_negative_indices=False)


def _scalar(function: Scalar) -> Instruction:
    def run(memory: Array, to: Array, *operands: Array) -> Array:
        return _put(memory, to, function(*(_at(memory, slot) for slot in operands)))

    return lambda words, memory, code, *slots: run(memory, *slots)


def _rare(words: Array, memory: Array, code: Array, *slots: Array) -> Array:
    choice = functools.partial(lax.switch, code.astype(np.int32) - _FIRST_RARE, [*_RARE.values()])
    return _scalar(choice)(words, memory, code, *slots)


def _dot(words: Array, memory: Array, _: Array, to: Array, a: Array, b: Array, c: Array) -> Array:
    def add_term(k: Array, total: Array) -> Array:
        return total + _at(memory, _at(words, a + k)) * _at(memory, _at(words, b + k))

    return _put(memory, to, lax.fori_loop(jnp.zeros_like(c), c, add_term, np.float64(0)))


def _fetch(words: Array, memory: Array, _: Array, to: Array, a: Array, b: Array, c: Array) -> Array:
    return _put(memory, to, _at(memory, _at(words, a + _at(memory, b).astype(a.dtype))))


def _store(words: Array, memory: Array, _: Array, to: Array, a: Array, b: Array, c: Array) -> Array:
    return _put(memory, to + _at(memory, b).astype(to.dtype), _at(memory, a))


def _play(words: Array, given: Array, memory: Array) -> Array:
    """Each operation has a loop, which runs while the instructions are its own. A `switch` would
    copy the memory. The slot after the results gets the word at which the tape stopped."""

    def code(state: State) -> Array:
        return _at(words, state[0])

    def own(is_own: Callable[[Array], Array], instruction: Instruction, state: State) -> State:
        def step(state: State) -> State:
            parts = (_at(words, state[0] + k) for k in range(WIDTH))
            return state[0] + WIDTH, instruction(words, state[1], *parts)

        return lax.while_loop(lambda state: is_own(code(state)), step, state)

    def jump(state: State) -> State:
        place, memory = state
        is_taken = _at(memory, _at(words, place + 2)) == 0
        return lax.select(is_taken, _at(words, place + 3), place + WIDTH), memory

    def turn(state: State) -> State:
        for k, instruction in enumerate([*map(_scalar, _COMMON.values()), _dot, _fetch, _store]):
            state = own(functools.partial(lax.eq, np.uint32(k)), instruction, state)
        state = own(lambda code: code >= _FIRST_RARE, _rare, state)
        return lax.while_loop(lambda state: code(state) == OPERATIONS["jump"], jump, state)

    start, first, count = (_at(words, np.uint32(k)) for k in range(3))
    memory = lax.fori_loop(
        jnp.zeros_like(count), count, lambda k, m: _put(m, first + k, _at(given, k)), memory
    )
    end, memory = lax.while_loop(lambda s: code(s) != OPERATIONS["stop"], turn, (start, memory))
    return _put(memory, np.uint32(RESULTS), end.astype(memory.dtype))


@functools.cache
def _kernel(_default_device: Any) -> Any:
    """Compiled ahead, as `jit` would compile it again for every change of JAX's settings."""

    def play(words: Array, given: Array, memory: Array) -> tuple[Array, Array]:
        memory = as_one_kernel(_play)(words, given, memory)
        return memory, memory[: RESULTS + 1]

    slots = jax.ShapeDtypeStruct((SLOTS,), np.float64)
    words = jax.ShapeDtypeStruct((WORDS,), np.uint32)
    return jax.jit(play, donate_argnames="memory").lower(words, slots, slots).compile()


class Tape(NamedTuple):
    """In memory its results come first, then its constants, its credit and its inputs."""

    words: np.ndarray
    constants: np.ndarray
    results: int
    """How many; the last is the credit that is left."""
    work: float
    """In plain instructions, with the body of each `while` loop taken once."""

    def play(self, inputs: Sequence[Any], credit: float) -> tuple[np.ndarray | None, float]:
        """The flat results and the credit that is left; None and 0 if the tape gave up."""
        config: Any = jax.config
        with jax.enable_x64(True), jax.core.eval_context():
            words, given, memory = _buffers(device := config.jax_default_device)
            words[: self.words.size] = self.words
            numbers: list[Any] = [self.constants, credit - self.work, *inputs]
            np.concatenate(numbers, axis=None, out=given[: self.words[2]])
            memory, results = _kernel(device)(words, given, memory)
            results = np.asarray(results)
        _idle[device].append((words, given, memory))
        if results[RESULTS] == GIVEN_UP:
            return None, 0
        return results[: self.results - 1], results[self.results - 1]


def words_of(tables: np.ndarray, instructions: np.ndarray, results: int, given: int) -> np.ndarray:
    """The header says where the instructions start, and where how many given values go."""
    stop = OPERATIONS["stop"]
    header = FIRST_TABLE + tables.size, results, given, stop
    return np.concatenate([header, tables, instructions, stop], axis=None).astype(np.uint32)


_idle = collections.defaultdict[Any, list[tuple[np.ndarray, np.ndarray, Array]]](list)
"""By default device, a set of buffers for each of the threads that have played at one time."""


def _buffers(device: Any) -> tuple[np.ndarray, np.ndarray, Array]:
    with contextlib.suppress(IndexError):
        if not (idle := _idle[device].pop())[2].is_deleted():
            return idle
    memory = jax.device_put(np.zeros(SLOTS), may_alias=False)
    return _aligned(WORDS, np.uint32), _aligned(SLOTS, np.float64), memory


def _aligned(size: int, dtype: Any) -> np.ndarray:
    """XLA copies an argument unless it starts on a multiple of 64 bytes."""
    buffer = np.zeros(size + 64, dtype)
    return buffer[-buffer.ctypes.data % 64 // buffer.itemsize :][:size]
