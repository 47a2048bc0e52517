"""A scan whose state depends on x: all turns at once if it is linear, and otherwise one by one."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from diffopt._lifted.affine import Affine
from diffopt._lifted.graph import Builder
from diffopt._lifted.operations import CARRY
from diffopt._lifted.recurrence import states_of
from diffopt._tracing import fission
from diffopt._tracing.core import JaxprEqn
from diffopt._tracing.jaxprs import scan_counts
from diffopt._tracing.reading import arrays
from diffopt._tracing.reading.elementwise import varies
from diffopt._tracing.reading.survey import is_linear_recurrence

Call = Callable[[Any, list[Any]], list[Any]]
"""Reads a program on some inputs."""


def read_scan(builder: Builder, call: Call, scan: JaxprEqn, inputs: list[Any]) -> list[Any]:
    # A short loop is quicker with dense rows.
    longest = arrays.LONG_ROW // (1 if scan.params["length"] <= arrays.LONG_ROW else 4)
    if any(flags := [*map(varies, inputs)]):
        if program := fission.split(scan):
            return call(program, inputs)
        if is_linear_recurrence(scan, flags) and (
            found := _all_at_once(builder, call, scan, inputs, longest)
        ):
            return found
    return _one_by_one(builder, call, scan, inputs, longest)


def _one_by_one(
    builder: Builder, call: Call, scan: JaxprEqn, inputs: list[Any], longest: int
) -> list[Any]:
    whole, carried = scan_counts(scan)
    fixed, carry, rows = inputs[: whole - carried], inputs[whole - carried : whole], []
    scanned = [
        arrays.moved("unstack", [a], {"axis": 0}) if varies(a) else a for a in inputs[whole:]
    ]
    order = slice(None, None, -1 if scan.params["reverse"] else 1)
    for turn in range(scan.params["length"])[order]:
        found = call(scan.params["jaxpr"], [*fixed, *carry, *(a[turn] for a in scanned)])
        rows.append(found[carried:])
        carry = [
            builder.each(CARRY, a) if _has_filled_in(a, longest) else a for a in found[:carried]
        ]
    stacks = zip(*rows[order], strict=True)
    return carry + [Affine.joined(a) if any(map(varies, a)) else np.stack(a) for a in stacks]


def _has_filled_in(state: Any, longest: int) -> bool:
    return varies(state) and not state.is_complex and state.columns.size > longest * state.size


def _all_at_once(
    builder: Builder, call: Call, scan: JaxprEqn, inputs: list[Any], longest: int
) -> list[Any] | None:
    """The body is read with columns that stand for the state before each turn. None if it turns
    out not to be linear in those."""
    (whole, carried), turns = scan_counts(scan), scan.params["length"]
    starts, first = [*map(Affine.of, inputs[whole - carried : whole])], builder.width
    edges = [*itertools.accumulate([0] + [start.size for start in starts])]
    parts, size = [*itertools.starmap(slice, itertools.pairwise(edges))], edges[-1]
    order = np.arange(turns)[:: -1 if scan.params["reverse"] else 1]
    places = order[:, None] * size + np.arange(size)
    builder.width = width = first + places.size
    before = [
        Affine.of_columns(first + places[:, part].reshape(turns, *start.shape))
        for part, start in zip(parts, starts, strict=True)
    ]
    found = call(fission.all_turns(scan), [*inputs[: whole - carried], *before, *inputs[whole:]])
    if any(varies(value) and value.width > width for value in found):
        return None

    def taken_apart(value: Any) -> tuple[Any, Affine]:
        """What it takes from the states, and from all else."""
        matrix = (value := Affine.of(value)).as_sparse(width)
        return matrix[:, first:], Affine.of_matrix(matrix[:, :first], value.offset)

    start, targets = Affine.joined(starts), np.concatenate([places[:, p] for p in parts], None)
    following = Affine.joined(found[:carried]).take(np.argsort(targets).reshape(places.shape))
    links, rest = taken_apart(following)
    rest += start.mapped(links[:, :size], rest.shape)
    links = sparse.hstack([links[:, size:], sparse.csr_array((places.size, size))], "csr")
    after = states_of(builder, links, rest, longest, are_read=len(found) > carried)
    results = [after.take(after.indices()[-1, part]) for part in parts]
    for links, rest in map(taken_apart, found[carried:]):
        states = Affine.joined([start, after]).take(np.arange(places.size))
        results.append(rest + states.mapped(links, rest.shape))
    return results
