"""Loop fission: a scan as the smallest scans that its states need, and vector code between them.

A cost that is added up along a trajectory, say, becomes one scan for the trajectory, the costs of
all turns at once, and one scan for their sum.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
from jax import lax

from diffopt._tracing.core import JaxprEqn, Literal
from diffopt._tracing.jaxprs import (
    Part,
    bind,
    largest_array,
    name_of,
    needed,
    origin_of,
    programs_in,
    run,
    scan_counts,
)

_FEW_TURNS = 16
"""Up to here, tracing anew takes longer than reading each turn."""
_MAX_ENTRIES = 1_000_000


def is_stackable(scan: JaxprEqn) -> bool:
    """Whether its turns are many, and all of them fit side by side."""
    turns = scan.params["length"]
    is_small = turns * largest_array(scan.params["jaxpr"]) <= _MAX_ENTRIES
    return turns > _FEW_TURNS and is_small and not scan.effects


@functools.lru_cache(16)
def split(scan: JaxprEqn) -> Any:
    """A program with the operands and results of the scan; None if there is nothing to split."""
    if not is_stackable(scan):
        return None
    loop = _Loop(scan)
    if [len(cycle.equations) for cycle in loop.cycles] == [len(loop.equations)]:
        return None
    try:
        return jax.make_jaxpr(loop.results)(*(name.aval for name in scan.invars))
    except NotImplementedError:  # vmap has no rule for one of its operations
        return None


def all_turns(scan: JaxprEqn) -> Any:
    """The program of its body, with an axis of turns for all but the fixed operands."""
    body, (whole, carried) = scan.params["jaxpr"], scan_counts(scan)
    turns, types, fixed = scan.params["length"], body.in_avals, whole - carried
    axes = [None] * fixed + [0] * (len(types) - fixed)
    stacks = (one.update(shape=(turns, *one.shape)) for one in types[fixed:])
    return jax.make_jaxpr(jax.vmap(lambda *a: run(body, a), axes))(*types[:fixed], *stacks)


def _with_calls_inlined(body: Any) -> Any:
    """A step function under `jit` or `checkpoint` would tie all states together."""

    def is_plain_call(equation: JaxprEqn) -> bool:
        is_call = name_of(equation) in ("jit", "remat2")
        return is_call and origin_of(programs_in(equation)[0])[1] == "user"

    def inlined(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        if is_plain_call(equation):
            return run(programs_in(equation)[0], inputs, inlined)
        return bind(equation, inputs)

    if not any(map(is_plain_call, body.eqns)):
        return body
    return jax.make_jaxpr(lambda *inputs: run(body, inputs, inlined))(*body.in_avals)


class _Cycle(NamedTuple):
    """States that depend on each other, and the equations that lead from them back to them."""

    places: list[int]
    equations: list[JaxprEqn]


class _Loop:
    def __init__(self, scan: JaxprEqn) -> None:
        self._params, (whole, carried) = scan.params, scan_counts(scan)
        self._program = program = _with_calls_inlined(scan.params["jaxpr"])
        self._body = body = getattr(program, "jaxpr", program)
        self._states, self.equations = body.invars[whole - carried : whole], needed(body)
        self._values: dict[Any, Any] = {}
        self._stacked = {*body.invars[whole:]}
        """The names whose values have an axis of turns."""
        self.cycles = [*self._cycles()]

    def _cycles(self) -> Iterator[_Cycle]:
        """Each comes after those that it reads."""
        reads = {name: {place} for place, name in enumerate(self._states)}

        def states_in(names: Iterable[Any]) -> set[int]:
            return {place for name in _variables(names) for place in reads.get(name, ())}

        for equation in self.equations:
            reads |= dict.fromkeys(equation.outvars, states_in(equation.invars))
        results = self._body.outvars
        reach = [{place} | states_in([results[place]]) for place in range(len(self._states))]
        for between, further in enumerate(reach):  # Warshall's closure
            for states in reach:
                states |= further if between in states else set()
        for closed in sorted(dict.fromkeys(map(frozenset, reach)), key=len):
            places = [place for place, states in enumerate(reach) if states == closed]
            behind = needed(Part([], self.equations, [results[place] for place in places]))
            yield _Cycle(places, [one for one in behind if states_in(one.invars) & {*places}])

    def results(self, *operands: Any) -> list[Any]:
        body, ends = self._body, dict[int, Any]()
        starts = dict(zip(body.invars, operands, strict=True))
        self._values = {name: a for name, a in starts.items() if name not in self._states}
        consts = getattr(self._program, "consts", ())
        self._values |= zip(body.constvars, consts, strict=True)
        for cycle in self.cycles:
            found = self._scan(cycle, [starts[self._states[place]] for place in cycle.places])
            ends |= zip(cycle.places, found, strict=True)
        self._compute(rows := body.outvars[len(ends) :])
        return [ends[place] for place in sorted(ends)] + self._in_each_turn(lambda *a: [*a], rows)

    def _scan(self, cycle: _Cycle, starts: list[Any]) -> list[Any]:
        """Returns the last states, and keeps what else is read of the cycle."""
        states = [self._states[place] for place in cycle.places]
        results = [self._body.outvars[place] for place in cycle.places]
        own = {*states, *(name for equation in cycle.equations for name in equation.outvars)}
        read = _variables(results, *(equation.invars for equation in cycle.equations))
        self._compute(inputs := [name for name in read if name not in own])
        scanned = [name for name in inputs if name in self._stacked]
        fixed = {name: self._values[name] for name in inputs if name not in self._stacked}
        elsewhere = _variables(
            [name for place, name in enumerate(self._body.outvars) if place not in cycle.places],
            *(one.invars for one in self.equations if own.isdisjoint(one.outvars)),
        )
        shown = [name for name in elsewhere if name in own]
        part = Part([*fixed, *states, *scanned], cycle.equations, results + shown)

        def turn(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
            found = run(part, [*fixed.values(), *carry, *rows])
            return found[: len(states)], found[len(states) :]

        how = {name: self._params[name] for name in ("length", "reverse")}
        ends, rows = lax.scan(turn, starts, [self._values[name] for name in scanned], **how)
        self._values |= zip(shown, rows, strict=True)
        self._stacked.update(shown)
        return ends

    def _compute(self, names: list[Any]) -> None:
        for equation in needed(Part([*self._values], self.equations, names)):
            if self._stacked.isdisjoint(_variables(equation.invars)):
                found = bind(equation, [*map(self._value, equation.invars)])
            else:
                found = self._in_each_turn(lambda *a, e=equation: bind(e, [*a]), equation.invars)
                self._stacked.update(equation.outvars)
            self._values |= zip(equation.outvars, found, strict=True)

    def _in_each_turn(self, function: Any, names: list[Any]) -> list[Any]:
        axes = [0 if self._stacked.intersection(_variables([name])) else None for name in names]
        mapped = jax.vmap(function, tuple(axes), axis_size=self._params["length"])
        return mapped(*map(self._value, names))

    def _value(self, name: Any) -> Any:
        return name.val if isinstance(name, Literal) else self._values[name]


def _variables(*names: Iterable[Any]) -> list[Any]:
    """Each once, in order."""
    return [*dict.fromkeys(one for part in names for one in part if not isinstance(one, Literal))]
