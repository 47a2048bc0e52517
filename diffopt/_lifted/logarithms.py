"""The logarithm of what is made of exponentials, with these taken out.

`log(sum(exp(z - max(z)))) + max(z)` then has no kink, and `-log(sigmoid(z))` is plainly convex.
"""

import numpy as np

from diffopt._lifted.affine import Affine
from diffopt._lifted.graph import Builder, stacked
from diffopt._lifted.operations import ATOMS, LOG_SUM_EXP, PRODUCT, power


def logarithm(builder: Builder, a: Affine) -> Affine:
    found = taken_apart(builder, a.reshaped(-1))
    return builder.each(ATOMS["log"], a) if found is None else found.reshaped(a.shape)


def taken_apart(builder: Builder, a: Affine) -> Affine | None:
    if (a.offset < 0).any() or not a.counts.all() or a.is_complex:
        return None
    if (exponents := builder.inputs_behind(a, ATOMS["exp"])) and (a.weights > 0).all():
        return _of_a_sum(builder, a, exponents + np.log(a.weights))
    if (a.counts > 1).any():
        return None
    if (z := builder.inputs_behind(a, ATOMS["logistic"])) and (a.offset == -a.weights).all():
        return -builder.each(ATOMS["softplus"], z) + np.log(a.offset)
    if a.offset.any() or (a.weights < 0).any():
        return None
    if z:
        return -builder.each(ATOMS["softplus"], -z) + np.log(a.weights)
    if z := builder.inputs_behind(a, ATOMS["ndtr"]):
        return builder.each(ATOMS["log_ndtr"], z) + np.log(a.weights)
    if z := builder.inputs_behind(a, ATOMS["cosh"]):
        return builder.node(LOG_SUM_EXP, stacked(z, -z), np.full(z.size, 2), -1) + np.log(
            a.weights / 2
        )
    if (z := builder.inputs_behind(a, power(-1.0))) and (found := taken_apart(builder, z)):
        return -found + np.log(a.weights)
    if (z := builder.inputs_behind(a, PRODUCT)) is None:
        return None
    left, right = (taken_apart(builder, z.take(np.arange(k, z.size, 2))) for k in (0, 1))
    return left and right and left + right + np.log(a.weights)


def _of_a_sum(builder: Builder, a: Affine, exponents: Affine) -> Affine:
    """The newest column is taken outside if it is in every exponent alike, as a maximum is."""
    owners, constants = a.pattern.rows, np.flatnonzero(a.offset)
    if not constants.size and exponents.size == a.size:
        return exponents
    shift, lasts = Affine.of(np.zeros(a.size)), exponents.starts[1:] - 1
    firsts = lasts[a.starts[:-1]]
    parts = exponents.columns, exponents.weights
    if not constants.size and all((part[lasts] == part[firsts][owners]).all() for part in parts):
        shift = Affine.of_columns(exponents.columns[firsts]) * exponents.weights[firsts]
    pieces = exponents - shift.take(owners), np.log(a.offset[constants])
    return builder.ragged(LOG_SUM_EXP, pieces, [owners, constants], a.shape) + shift
