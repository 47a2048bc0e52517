"""From a traced program to a tape, with its calls, branches and loops."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from diffopt._tracing.core import JaxprEqn, Literal
from diffopt._tracing.jaxprs import CALLS, name_of, programs_in
from diffopt._tracing.tapes.arithmetic import BY_KIND, EXACT, converted, settled
from diffopt._tracing.tapes.indexing import ACCUMULATIONS, MOVES
from diffopt._tracing.tapes.machine import RESULTS, SLOTS, Tape
from diffopt._tracing.tapes.recorder import ONE, ZERO, Recorder, Slots, UnsuitedError

_DTYPES = frozenset(map(np.dtype, "? i1 i2 i4 i8 u4 f4 f8".split()))  # noqa: SIM905


def tape_of(program: Any, max_work: float) -> Tape | None:
    """None if there can be none, or if it would take more than `max_work` instructions.

    The body of a `while` loop counts once.
    """
    if program.effects or _entries(program.out_avals) >= RESULTS:
        return None
    record = Recorder(max_work)
    try:
        with np.errstate(all="ignore"):
            return record.tape(_joined(_call(record, program, _inputs(record, program.in_avals))))
    except Exception:  # not only `UnsuitedError`: a rule may meet a parameter that it does not know
        return None


def _inputs(record: Recorder, types: Sequence[Any]) -> list[Slots]:
    """They are settled, as JAX in 32-bit mode rounds the float64 that it is given."""
    if _entries(types) > SLOTS:
        raise UnsuitedError
    for one in types:
        _require_plain(one)
    inputs = [record.input(one.shape) for one in types]
    return [settled(record, slots, one.dtype) for slots, one in zip(inputs, types, strict=True)]


def _entries(types: Sequence[Any]) -> int:
    return sum(math.prod(getattr(one, "shape", ())) for one in types)


def _require_plain(type_: Any) -> None:
    if getattr(type_, "dtype", None) not in _DTYPES or math.prod(type_.shape) > SLOTS:
        raise UnsuitedError


def _call(record: Recorder, program: Any, inputs: Sequence[Slots]) -> list[Slots]:
    def constant(value: Any, variable: Any) -> Slots:
        _require_plain(variable.aval)
        slots = record.constant(np.asarray(value, dtype := variable.aval.dtype))
        return settled(record, slots, dtype) if dtype == np.int64 else slots

    def read(name: Any) -> Slots:
        return constant(name.val, name) if isinstance(name, Literal) else known[name]

    jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for name, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
        known[name] = constant(value, name)
    for equation in jaxpr.eqns:
        for name in equation.outvars:
            _require_plain(name.aval)
        found = _apply(record, equation, [*map(read, equation.invars)])
        if equation.primitive.multiple_results:
            known.update(zip(equation.outvars, map(np.asarray, found), strict=True))
        else:
            known[equation.outvars[0]] = np.asarray(found)
    return [*map(read, jaxpr.outvars)]


def _apply(record: Recorder, equation: JaxprEqn, inputs: list[Slots]) -> Any:
    name, params = name_of(equation), equation.params
    if rule := MOVES.get(name) or EXACT.get(name):
        return rule(record, *inputs, **params)
    if name in CALLS:
        return _call(record, programs_in(equation)[0], inputs)
    given: list[Any] = [variable.aval for variable in equation.invars]
    types: list[Any] = [variable.aval for variable in equation.outvars]
    if name in _CONTROL:
        return _CONTROL[name](record, inputs, types, **params)
    if name == "convert_element_type":
        return converted(record, inputs[0], given[0].dtype, types[0].dtype)
    kind = types[0].dtype.kind if types else "b"
    if not (rule := BY_KIND[kind].get(name) or (None if kind == "b" else ACCUMULATIONS.get(name))):
        raise UnsuitedError
    return settled(record, rule(record, *inputs, **params), types[0].dtype)


def _joined(arrays: Sequence[Slots]) -> Slots:
    return np.concatenate([np.empty(0, np.int32), *arrays], axis=None)


def _parted(flat: Slots, likes: Sequence[Any]) -> list[Slots]:
    parts, start = [], 0
    for like in likes:
        parts.append(flat[start : (start := start + math.prod(like.shape))].reshape(like.shape))
    return parts


def _platform_index(record: Recorder, _: Any, __: Any, platforms: Any) -> Slots:
    """None stands for any other platform."""
    own = [k for k, names in enumerate(platforms) if names is None or "cpu" in names]
    if not own:
        raise UnsuitedError
    return record.constant(own[0])


def _cond(record: Recorder, inputs: Any, types: Any, branches: Any, **_: Any) -> list[Slots]:
    if (known := record.value_of(inputs[0])) is not None:
        return _call(record, branches[int(known)], inputs[1:])
    results = record.fresh((_entries(types),))
    for index, branch in enumerate(branches):
        with record.only_if(record("eq", inputs[0], record.constant(index))):
            record.assign(results, _joined(_call(record, branch, inputs[1:])))
    return _parted(results, types)


def _while(record: Recorder, inputs: Any, types: Any, **params: Any) -> list[Slots]:
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    state = record.variable(_joined(inputs[second:]))
    carry = _parted(state, types)
    if params["cond_jaxpr"].out_avals[0].shape:  # under vmap
        raise UnsuitedError
    with record.loop(lambda: _call(record, params["cond_jaxpr"], inputs[:first] + carry)[0]):
        after = _call(record, params["body_jaxpr"], inputs[first:second] + carry)
        record.assign(state, _joined(after))
    return carry


def _scan(
    record: Recorder, inputs: Any, types: Any, jaxpr: Any, length: int, reverse: bool, **_: Any
) -> list[Slots]:
    # What is scanned has one axis more outside the body. Versions of JAX count it differently.
    whole = sum(a.shape == b.shape for a, b in zip(inputs, jaxpr.in_avals, strict=True))
    carried = sum(a.shape == b.shape for a, b in zip(types, jaxpr.out_avals, strict=True))
    fixed, scanned = inputs[: whole - carried], inputs[whole:]
    if length == 1:
        found = _call(record, jaxpr, inputs[:whole] + [rows[0, ...] for rows in scanned])
        return found[:carried] + [row[None] for row in found[carried:]]
    if length == 0:
        raise UnsuitedError
    state = record.variable(_joined([*inputs[whole - carried : whole], ZERO]))
    carry, turn = _parted(state, types[:carried]), state[-1, ...]
    stacks = [record.variable(np.full(one.shape, ZERO)) for one in types[carried:]]
    with record.loop(lambda: record("lt", turn, record.constant(length)), turns=length):
        index = record("sub", record.constant(length - 1), turn) if reverse else turn

        def row_of(rows: Slots) -> tuple[np.ndarray, Slots]:
            size = rows.size // length
            offset = record("mul", index, record.constant(size))
            return np.arange(size).reshape(rows.shape[1:]), offset

        found = _call(record, jaxpr, fixed + carry + [record.fetch(a, *row_of(a)) for a in scanned])
        for stack, row in zip(stacks, found[carried:], strict=True):
            record.store(stack, *row_of(stack), row)
        record.assign(state, _joined([*found[:carried], record("add", turn, ONE)]))
    return carry + stacks


_CONTROL: dict[str, Callable[..., Any]] = {
    "platform_index": _platform_index,
    "cond": _cond,
    "scan": _scan,
    "while": _while,
}
