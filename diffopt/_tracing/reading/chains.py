"""Chains of operations on each entry of one value, which `where` or a square makes piecewise.

Read one operation at a time, `where(abs(r) < 1, r**2 / 2, abs(r) - 0.5)` has a jump and a kink.
Taken as a whole it has neither.
"""

from typing import Any, NamedTuple

import numpy as np

from diffopt._lifted.affine import Affine
from diffopt._lifted.graph import Builder, stacked
from diffopt._lifted.piecewise import NotPiecewiseError, Piecewise
from diffopt._tracing.reading.elementwise import RULES, STEPS, varies

_LINEAR = "add", "sub", "neg", "not", "mul", "div"
_SIGNS = "lt", "le", "gt", "ge", "sign"
_KINKED = "abs", "max", "min", "select_n", *_SIGNS
_LONGEST = 80
_ROUNDINGS = 8


class _Link(NamedTuple):
    name: str
    operands: tuple[Any, ...]
    sources: tuple[Affine, ...]
    """The values that the chain begins with."""
    before: frozenset[Affine]
    """Those that it makes on the way."""
    has_kink: bool
    number: int


class Chains:
    def __init__(self, builder: Builder) -> None:
        self._builder, self._tolerance = builder, _ROUNDINGS * builder.precision
        self._links: dict[Affine, _Link] = {}
        self._pieces: dict[Affine, Piecewise] = {}
        """Those of the chain at hand."""
        self._held: dict[Affine, Affine] = {}

    def apply(self, name: str, *operands: Any) -> Affine:
        if name == "stop_gradient":
            held = RULES[name](self._builder, *operands)
            self._held[held] = operands[0]
            return held
        if name == "select_n" and len(operands) == 3 and self._are_the_same(*operands[1:]):
            return Affine.of(operands[2])
        varying = [*filter(varies, operands)]
        if name == "select_n" and len(operands) > 3:
            return self._one_of(*operands)
        links = {a: self._links[a] for a in varying if a in self._links}
        is_product = name == "square" or (name in ("mul", "and") and len(varying) == 2)
        is_linear = (
            name in _LINEAR and not is_product and not (name == "div" and varies(operands[1]))
        )
        if not (is_product or name in (*_KINKED, "or", "and") or (is_linear and links)):
            return RULES[name](self._builder, *operands)
        sources = [links[a].sources if a in links else (a,) * bool(a.columns.size) for a in varying]
        sources = sources[::-1] if name == "select_n" else sources
        has_kink = any(link.has_kink for link in links.values())
        before = frozenset(links).union(*(link.before for link in links.values()))
        firsts = tuple(dict.fromkeys(sum(sources, ())))
        link = _Link(name, operands, firsts, before, has_kink or name in _KINKED, len(self._links))
        result = self._as_maximum(*operands) if name == "select_n" else None
        # A sum with another value could lose its digits when that is restated.
        is_own_sum = is_linear and len(varying) == 2 and len(firsts) == 1
        if (
            result is None
            and firsts
            and (name == "select_n" or (has_kink and (is_product or is_own_sum or name == "abs")))
        ):
            result = self._as_a_whole(link)
            if result and is_product and operands[0] is operands[-1]:
                result = self._builder.square_as(operands[0], result)
        result = RULES[name](self._builder, *operands) if result is None else result
        if len(firsts) + len(before) < _LONGEST and not (result in varying or result.is_complex):
            self._links[result] = link
        return result

    def _are_the_same(self, a: Any, b: Any) -> bool:
        """Under vmap a cond guards each operand by a choice between itself, held, and itself."""
        return self._held.get(a) is b if varies(a) else not varies(b) and np.array_equal(a, b)

    def _one_of(self, which: Affine, result: Any, *cases: Any) -> Affine:
        for number, case in enumerate(cases):
            is_past = self.apply("gt", self.apply("sub", which, np.array(number + 0.5)))
            result = self.apply("select_n", is_past, result, case)
        return result

    def argmax(self, counts: Affine, axis: int) -> Affine:
        """Of conditions, or of their running count, by which `select` and `piecewise` choose."""
        rows = [*map(counts.take, np.moveaxis(counts.indices(), axis, 0))]
        most = last = self._known(rows[0]) or rows[0]
        place: Any = np.array(0.0)
        for number, row in enumerate(rows[1:], 1):
            added = self._known(row - last)
            last = self._known(row) or (self.apply("add", last, added) if added else row)
            wins = self.apply("gt", self.apply("sub", last, most))
            place = self.apply("select_n", wins, place, np.array(float(number)))
            most = self.apply("max", most, last)
        return place

    def _known(self, value: Affine) -> Affine | None:
        """The end of a chain that has these entries."""
        return next(filter(value.equals, reversed(self._links)), None)

    def _as_maximum(self, which: Affine, if_zero: Any, if_one: Any) -> Affine | None:
        """`where(s > 0, a, b)`, if a - b is a multiple of s."""
        link, a, b = self._links.get(which), Affine.of(if_one), Affine.of(if_zero)
        if link is None or link.name not in _SIGNS or which.shape != a.shape or a.is_complex:
            return None
        found = (a - b).as_multiple_of(link.operands[0], self._tolerance)
        if found is None or found[1].any():
            return None
        signs = np.where((found[0] > 0) == link.name.startswith("g"), 1.0, -1.0).reshape(a.shape)
        return self._builder.maximum(stacked(a, b) * signs[..., None]) * signs

    def _as_a_whole(self, link: _Link) -> Affine | None:
        squared = (own.sources[0] for own in self._chain(link) if own.name == "square")
        base, self._pieces = next(squared, link.sources[0]), {}
        try:
            return self._piecewise(link, base).built(self._builder, base, self._tolerance)
        except NotPiecewiseError:
            return None

    def _chain(self, link: _Link) -> list[_Link]:
        """In the order of their making."""
        return [
            *sorted(map(self._links.__getitem__, link.before), key=lambda own: own.number),
            link,
        ]

    def _operand(self, value: Any, base: Affine) -> Piecewise:
        if value is base and not base.is_complex:
            return Piecewise.line(0.0, 1.0)
        if np.iscomplexobj(value.offset if varies(value) else value):
            raise NotPiecewiseError
        value = value.offset if varies(value) and not value.columns.size else value
        if not varies(value) and value.shape in ((), base.shape):
            return Piecewise.line(value.flat[0] if (value == value.flat[0]).all() else value)
        if value.shape == base.shape and value in self._links:
            if value not in self._pieces:
                self._pieces[value] = self._piecewise(self._links[value], base)
            return self._pieces[value]
        if value.shape != base.shape or not (found := value.as_multiple_of(base, self._tolerance)):
            raise NotPiecewiseError
        return Piecewise.line(found[1], found[0])

    def _piecewise(self, link: _Link, base: Affine) -> Piecewise:
        name, operands = link.name, link.operands
        if name == "div":
            name, operands = "mul", (operands[0], 1 / operands[1])
        a, *others = (self._operand(operand, base) for operand in operands)
        b, zero, one = [a, *others][-1], Piecewise.line(0.0), Piecewise.line(1.0)
        match name:
            case "add" | "sub":
                return a.plus(b, 1 if name == "add" else -1)
            case "neg" | "not":
                return (zero if name == "neg" else one).plus(a, -1)
            case "mul" | "and" | "square":
                return a.times(b)
            case "or":
                return a.picking(one, b)
            case "select_n":
                return a.picking(b, others[0])
            case "abs":
                return a.stepped(np.sign).times(a)
            case "max" | "min":
                return (
                    a.plus(b, -1)
                    .stepped(STEPS["gt" if name == "max" else "lt"].function)
                    .picking(a, b)
                )
        return a.stepped(STEPS[name].function)
