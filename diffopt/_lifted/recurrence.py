"""The states of a linear recurrence for all turns at once, by cyclic reduction."""

from typing import Any

import numpy as np

from diffopt._lifted.affine import Affine
from diffopt._lifted.graph import Builder
from diffopt._lifted.operations import CARRY


def states_of(builder: Builder, links: Any, rest: Affine, longest: int, are_read: bool) -> Affine:
    """The s of `s = links @ s + rest`, as [turn, entry], where each turn is linked to the one
    before it. Unless the others `are_read`, only the last turn is given.

    States whose rows would have more than `longest` entries get unknowns of their own.
    """
    if not links.nnz:
        return rest if are_read else rest.take(rest.indices()[-1:])
    rows = rest.indices()
    kept, others = rows[::-2][::-1], rows[-2::-2][::-1]
    into, out_of = links[kept.ravel()][:, others.ravel()], links[others.ravel()][:, kept.ravel()]
    wide = into @ out_of, rest.take(kept) + rest.take(others).mapped(into, kept.shape)
    # A sum that is read only at its end has no more terms for being written out.
    room = max(longest * kept.size, 0 if are_read else links.nnz + rest.columns.size)
    if wide[0].nnz + wide[1].columns.size > room:
        return _carried(builder, links, rest)
    found = states_of(builder, *wide, longest, are_read)
    if not are_read:
        return found
    between = rest.take(others) + found.mapped(out_of, others.shape)
    order = np.argsort(np.r_[kept.ravel(), others.ravel()])
    return Affine.joined([found, between]).take(order.reshape(rest.shape))


def _carried(builder: Builder, links: Any, rest: Affine) -> Affine:
    size, states = rest.shape[1], list[Affine]()
    for turn, rows in enumerate(rest.indices()):
        state = rest.take(rows)
        if turn:
            link = links[turn * size : (turn + 1) * size, (turn - 1) * size : turn * size]
            state += states[-1].mapped(link, size)
        states.append(builder.each(CARRY, state))
    return Affine.joined(states).reshaped(rest.shape)
