"""Write a tape. An array is known here as an array of the slots that hold its entries."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from diffopt._tracing.tapes import machine
from diffopt._tracing.tapes.machine import OPERATIONS, WIDTH, Tape

Slots = np.ndarray
"""Those of constants are negative."""

ZERO, ONE = np.array(-1, np.int32), np.array(-2, np.int32)

# Work is counted in instructions.
_CHANGE_OF_OPERATION = 10
_TERM_OF_A_SUM = 0.5
_MOST_UNUSED = 3
"""So many times the limit may be recorded, as what no result needs is dropped only at the end."""

_EXACT: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "add": np.add,
    "div": np.divide,
    "eq": np.equal,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "rem": np.fmod,
    "sub": np.subtract,
}
"""NumPy rounds these as the machine does, so it can work them out for constants."""
_DOT, _FETCH, _JUMP = (OPERATIONS[name] for name in ("dot", "fetch", "jump"))
_GIVE_UP = -1


class UnsuitedError(Exception):
    """The program is too large for a tape, or has an operation that the machine lacks."""


class _Block(NamedTuple):
    words: np.ndarray
    """A column for each instruction."""
    tables: Sequence[Slots]
    cost: float
    repeats: float
    is_needed: bool
    """Whether it has an effect beyond a slot that it alone writes."""


class Recorder:
    def __init__(self, max_work: float) -> None:
        self._max_work, self._work, self._repeats = max_work, 0.0, 1.0
        self._blocks: list[_Block] = []
        self._tables: list[Slots] = []
        self._slots, self._words = 0, machine.FIRST_TABLE
        self._values, self._constants = np.resize([0.0, 1.0], 256), 2
        self._known: dict[Any, Slots] = {
            np.float64(0).tobytes(): ZERO,
            np.float64(1).tobytes(): ONE,
        }
        self._credit = self.fresh(())
        self._inputs = 1

    def input(self, shape: tuple[int, ...]) -> Slots:
        """All come before any other slot is handed out."""
        slots = self.fresh(shape)
        self._inputs = self._slots
        return slots

    def require_room(self, entries: float) -> None:
        if entries > _MOST_UNUSED * self._max_work:
            raise UnsuitedError

    def fresh(self, shape: tuple[int, ...]) -> Slots:
        first = self._slots
        self._slots += math.prod(shape)
        return np.arange(first, self._slots, dtype=np.int32).reshape(shape)

    def constant(self, value: Any) -> Slots:
        value = np.asarray(value, float)
        if (slots := self._known.get(key := value.tobytes())) is None:
            first, self._constants = self._constants, self._constants + value.size
            self.require_room(self._constants)
            if self._constants > len(self._values):
                self._values = np.resize(self._values, 2 * self._constants)
            self._values[first : self._constants] = value.ravel()
            slots = self._known[key] = ~np.arange(first, self._constants, dtype=np.int32)
        return slots.reshape(value.shape)

    def value_of(self, slots: Slots) -> np.ndarray | None:
        """None unless all are constants."""
        return np.asarray(self._values[~slots]) if _are_constants(slots) else None

    def __call__(self, operation: str, *operands: Slots) -> Slots:
        """The operation on each entry. The operands are broadcast."""
        if operation == "select" and _are_constants(operands[0]):
            return np.where(self._values[~operands[0]], *operands[1:])
        if operation in _EXACT and all(map(_are_constants, operands)):
            return self.constant(_EXACT[operation](*(self._values[~slots] for slots in operands)))
        words = _instructions(operation, ZERO, *operands)
        if (slots := self._known.get(key := (words.shape, words.tobytes()))) is None:
            words[1] = slots = self._known[key] = self.fresh(words.shape[1:])
            self._add(words)
        return slots

    def dot(self, left: Slots, right: Slots) -> Slots:
        """The sum of the products along the last axis. The other axes are broadcast."""
        terms = left.shape[-1]
        if terms <= 1:
            shape = np.broadcast_shapes(left.shape, right.shape)[:-1]
            return self("mul", left[..., 0], right[..., 0]) if terms else np.full(shape, ZERO)
        key = "dot", left.shape, right.shape, left.tobytes(), right.tobytes()
        if key not in self._known:
            rows = [self._table(side)[..., 0] for side in (left, right)]
            words = _instructions("dot", ZERO, *rows, np.array(terms))
            words[1] = self._known[key] = self.fresh(words.shape[1:])
            self._add(words, [left, right], cost=1 + _TERM_OF_A_SUM * terms)
        return self._known[key]

    def fetch(self, source: Slots, places: np.ndarray, offsets: Slots) -> Slots:
        """`source.flat[places + offsets]`, for offsets that are known only when the tape plays."""
        if (known := self.value_of(offsets)) is not None:
            return np.asarray(source.ravel()[places + known.astype(int)])
        words = _instructions("fetch", ZERO, self._table(source).ravel()[places], offsets)
        words[1] = self.fresh(words.shape[1:])
        self._add(words, [source])
        return words[1, ...]

    def variable(self, initial: Slots) -> Slots:
        """A copy in successive slots, which `assign` and `store` may change."""
        slots = self.fresh(initial.shape)
        self._add(_instructions("move", slots, initial), is_needed=True)
        return slots

    def assign(self, variable: Slots, value: Slots) -> None:
        """For flat arrays. All are read before any is written."""
        variable, value = variable[changes := variable != value], value[changes]
        if variable.size:
            is_at_risk = (variable.min() <= value) & (value <= variable.max())
            value[is_at_risk] = self.variable(value[is_at_risk])
            self._add(_instructions("move", variable, value), is_needed=True)

    def store(self, variable: Slots, places: np.ndarray, offsets: Slots, value: Slots) -> None:
        """The reverse of `fetch`."""
        self._add(_instructions("store", variable.ravel()[places], value, offsets), is_needed=True)

    def give_up_unless(self, conditions: Slots) -> None:
        if (known := self.value_of(conditions)) is None:
            self._add(_instructions("jump", ZERO, conditions, np.array(_GIVE_UP)), is_needed=True)
        elif not known.all():
            raise UnsuitedError

    @contextlib.contextmanager
    def only_if(self, condition: Slots) -> Iterator[None]:
        self._add(_instructions("jump", ZERO, condition), is_needed=True)
        jump, outside = self._blocks[-1].words, self._known
        self._known = dict(outside)
        yield
        jump[3], self._known = len(self._blocks), outside

    @contextlib.contextmanager
    def loop(self, goes_on: Callable[[], Slots], turns: int | None = None) -> Iterator[None]:
        """If the number of `turns` is not known, each is paid for from the credit."""
        top, outside, repeats, work = len(self._blocks), self._known, self._repeats, self._work
        self._known, self._repeats = dict(outside), repeats * (turns or 1)
        with self.only_if(goes_on()):
            yield
            if turns is None:
                self._pay((self._work - work) / repeats)
            self._add(_instructions("jump", ZERO, ZERO, np.array(top)), is_needed=True)
        self._known, self._repeats = outside, repeats

    def _pay(self, work: float) -> None:
        credit, is_left = self._credit, self.fresh(())
        self._add(_instructions("sub", credit, credit, self.constant(work)), is_needed=True)
        self._add(_instructions("lt", is_left, ZERO, credit))
        self.give_up_unless(is_left)

    def _table(self, slots: Slots) -> np.ndarray:
        """The words of a new table."""
        self._tables.append(slots.ravel())
        self._words += slots.size
        return np.arange(self._words - slots.size, self._words).reshape(slots.shape)

    def _add(
        self,
        words: np.ndarray,
        tables: Sequence[Slots] = (),
        cost: float = 1,
        is_needed: bool = False,
    ) -> None:
        words = words.reshape(WIDTH, -1)
        self._blocks.append(_Block(words, tables, cost, self._repeats, is_needed))
        self._work += self._repeats * (_CHANGE_OF_OPERATION + cost * words.shape[1])
        self.require_room(self._work)

    def tape(self, results: Slots) -> Tape:
        inputs, results = self._inputs, self.variable(np.append(results, self._credit))
        is_live = np.zeros(self._slots + self._constants, bool)
        is_live[:inputs] = True
        blocks, work = self._needed(is_live)
        # In memory the results come first, and then the constants and the inputs.
        order = np.arange(len(is_live)) - self._constants - results.size
        renamed = np.empty(len(is_live), np.int32)
        renamed[order] = np.cumsum(is_live[order]) - 1
        constants = self._values[: self._constants][::-1][is_live[self._slots :]]

        words = np.concatenate(blocks, axis=1)
        is_dot, is_fetch, is_jump = (words[0] == code for code in (_DOT, _FETCH, _JUMP))
        are_slots = {1: True, 2: ~(is_dot | is_fetch), 3: ~(is_dot | is_jump), 4: ~is_dot}
        for row, is_slot in are_slots.items():
            words[row, is_slot] = renamed[words[row, is_slot]]
        starts = self._words + WIDTH * np.cumsum([0, *(block.shape[1] for block in blocks)])
        words[3, is_jump] = np.append(starts, machine.GIVEN_UP)[words[3, is_jump]]
        tables = renamed[np.concatenate([results[:0], *self._tables])]
        words = machine.words_of(tables, words.T, results.size, constants.size + inputs)
        if work > self._max_work or is_live.sum() > machine.SLOTS or words.size > machine.WORDS:
            raise UnsuitedError
        return Tape(words, constants, results.size, work)

    def _needed(self, is_live: np.ndarray) -> tuple[list[np.ndarray], float]:
        """Each block without the instructions that no result needs, and the work of them all."""
        blocks, work = [], 0.0
        for words, tables, cost, repeats, is_needed in reversed(self._blocks):
            if not is_needed and np.count_nonzero(lives := is_live[words[1]]) < lives.size:
                words = words[:, lives]
            blocks.append(words)
            if words.size:
                work += repeats * (_CHANGE_OF_OPERATION + cost * words.shape[1])
                code = words[0, 0]
                own = words[1:3] if code == _JUMP else words[3] if code == _FETCH else words[1:]
                for slots in tables if code == _DOT else (own, *tables):
                    is_live[slots] = True
        return blocks[::-1], work


def _are_constants(slots: Slots) -> bool:
    if slots.size <= 1:
        return not slots.size or slots.item() < 0
    return slots.item(0) < 0 and slots.max() < 0  # the first test is far quicker


def _instructions(operation: str, *parts: np.ndarray) -> np.ndarray:
    rows: Any = OPERATIONS[operation], *parts, *[ZERO] * (WIDTH - 1 - len(parts))
    if not (shape := np.broadcast(*parts).shape):
        return np.array(rows, np.int32)
    words = np.empty((WIDTH, *shape), np.int32)
    words[0], words[1], words[2], words[3], words[4] = rows
    return words
