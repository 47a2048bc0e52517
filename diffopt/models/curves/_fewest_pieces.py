"""One smooth stretch within its tolerance: add pieces until it holds, and then fair it."""

import functools
from collections.abc import Callable

import numpy as np

from diffopt.models.curves import _chain
from diffopt.models.curves._chain_descent import (
    Fitted,
    Terms,
    curvature_changes,
    descend,
    is_joined,
)
from diffopt.models.curves._stretches import Stretch, first_chain

_WITHIN = 0.97
"""The largest ratio that needs no further piece. The rest is room to move in."""
_ASTRAY = 30
"""A piece that joining pulls this many tolerances away may cut a bend, and never find back."""
_POWERS = 2, 6, 16
"""A sum of ever higher powers of the ratios comes near to their maximum."""
_BINS = 12
"""Of a piece. Among many points, only the two outermost in each can bind."""
_FEW_POINTS = 3000
_WORTH = 0.15
"""The share of the curvature's variation that twice the pieces must save."""
_PATIENCE = 4
_BARRIERS = 1e-1, 1e-2, 1e-3
"""The share of the curvature's variation that the barrier may cost."""


def fit_stretch(stretch: Stretch, on_round: Callable[[], object]) -> Fitted:
    start = Fitted.of(stretch, *first_chain(stretch))
    for _ in range(_PATIENCE):
        on_round()
        fitted = _closest(stretch, start)
        if not (astray := _worst(stretch, fitted) > _ASTRAY).any():
            break
        start = _halved(stretch, start, astray)
    fitted = _grown(stretch, fitted, on_round)
    if not _worst(stretch, fitted).max() < 1:
        return fitted

    def faired(fitted: Fitted) -> list[Fitted]:
        stages = [fitted]
        for barrier in _BARRIERS:
            on_round()
            stages.append(_faired(stretch, stages[-1], barrier))
        return stages

    _, roomy, *_, best = faired(fitted)
    # Shorter pieces can flatten the top of a sharp peak of curvature, as at an airfoil's nose.
    variations = _variations(best)
    if (peaks := variations > 2 * variations.mean()).any():
        finer = faired(_halved(stretch, roomy, peaks))[-1]
        gain = 1 - _variations(finer).sum() / variations.sum()
        if gain > _WORTH * peaks.mean() and _worst(stretch, finer).max() < 1:
            return finer
    return best


def _variations(fitted: Fitted) -> np.ndarray:
    return np.abs(curvature_changes(fitted.chain)).sum(axis=1)


def _grown(stretch: Stretch, fitted: Fitted, on_round: Callable[[], object]) -> Fitted:
    """Halve the pieces that miss by more than their neighbours, for as long as that helps."""
    best, least, idle = fitted, np.inf, 0
    while idle < _PATIENCE and len(fitted.chain) <= 2 * len(stretch.points) + 2:
        on_round()
        worst = _worst(stretch, fitted)
        if worst.max() <= _WITHIN:
            return fitted
        if worst.max() < _worst(stretch, best).max():
            best = fitted
        excess = np.maximum(worst - _WITHIN, 0).sum()
        least, idle = (excess, 0) if excess < 0.95 * least else (least, idle + 1)
        beside: np.ndarray = np.pad(worst, 1, "wrap" if stretch.closed else "constant")
        is_peak = (worst >= beside[:-2]) & (worst >= beside[2:])
        chosen = (worst > _WITHIN) & is_peak
        fitted = _closest(stretch, _halved(stretch, fitted, chosen))
    return best


def _worst(stretch: Stretch, fitted: Fitted) -> np.ndarray:
    """The largest ratio on each piece; inf if the pieces do not join."""
    (ratios, owners), worst = fitted.ratios(stretch), np.zeros(len(fitted.chain))
    np.maximum.at(worst, owners, np.abs(ratios))
    return worst if is_joined(stretch, fitted.chain) else worst + np.inf


def _halved(stretch: Stretch, fitted: Fitted, chosen: np.ndarray) -> Fitted:
    cuts = np.union1d(np.arange(len(chosen) + 1), np.flatnonzero(chosen) + 0.5)
    piece, begins = _chain.located(fitted.chain, cuts[:-1])
    chain = _chain.parts(fitted.chain[piece], begins, begins + np.diff(cuts))
    places = _chain.places_at(chain, _chain.arc_lengths(fitted.chain, fitted.places))
    return Fitted(chain, places, fitted.offsets)


def _closest(stretch: Stretch, fitted: Fitted) -> Fitted:
    """The chain moved so that its largest ratios are small."""
    chosen = _outermost(fitted)
    for power in _POWERS:
        chosen = np.union1d(chosen, _outermost(fitted))
        # Where the points leave a piece free, its curvature is to change little.
        lengths = _chain.lengths(fitted.chain)[:, None]
        terms = functools.partial(_powers, power), functools.partial(_squares, 0.1 * lengths**2)
        fitted = _on_outermost(stretch, fitted, chosen, *terms, 25, 0.01 * power / 2)
    return fitted


def _faired(stretch: Stretch, fitted: Fitted, barrier: float) -> Fitted:
    """The least total variation of the curvature, with every ratio within 1."""
    softness = 0.1 / _chain.lengths(fitted.chain).sum() / len(fitted.chain) ** 0.5
    variation = np.hypot(curvature_changes(fitted.chain), softness).sum()
    chosen, of_changes = _outermost(fitted), functools.partial(_sizes, softness)
    for _ in range(_PATIENCE):
        of_ratios = functools.partial(_barrier, barrier * variation / len(chosen))
        trial = _on_outermost(stretch, fitted, chosen, of_ratios, of_changes, 40, 2e-4)
        if _worst(stretch, trial).max() < 1:
            return trial
        chosen = np.union1d(chosen, _outermost(trial))
    return fitted


def _outermost(fitted: Fitted) -> np.ndarray:
    """The first and last point, and those furthest to the left and the right in each bin."""
    if len(fitted.places) <= _FEW_POINTS:
        return np.arange(len(fitted.places))
    bins = np.floor(_BINS * fitted.places)
    order = np.lexsort((np.copysign(np.abs(fitted.offsets), fitted.offsets.imag), bins))
    starts = np.flatnonzero(np.diff(bins[order], prepend=-np.inf))
    return np.unique(np.r_[0, order[starts], order[starts - 1], len(order) - 1])


def _on_outermost(
    stretch: Stretch,
    fitted: Fitted,
    chosen: np.ndarray,
    of_ratios: Terms,
    of_changes: Terms,
    steps: int,
    gain: float,
) -> Fitted:
    few = stretch._replace(points=stretch.points[chosen])
    start = Fitted(fitted.chain, fitted.places[chosen], fitted.offsets[chosen])
    moved = descend(few, start, of_ratios, of_changes, steps, gain)
    before, after = (_chain.arc_lengths(one.chain, one.places) for one in (fitted, moved))
    total, places = _chain.lengths(moved.chain).sum(), moved.places
    if len(chosen) < len(before):  # the others slide along with them
        shifts = after - before[chosen]
        shifts = (shifts + total / 2) % total - total / 2 if stretch.closed else shifts
        s = before + np.interp(np.arange(len(before)), chosen, shifts)
        places = _chain.places_at(moved.chain, s % total if stretch.closed else s)
    return Fitted.of(stretch, moved.chain, places)


def _powers(power: int, ratios: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    weights = np.minimum(np.abs(ratios), 1e8) ** (power - 2)
    return np.sum(weights * ratios**2) / power, weights * ratios, (power - 1) * weights


def _squares(weights: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    return np.sum(weights * values**2) / 2, weights * values, weights + 0 * values


def _sizes(softness: float, values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    sizes = np.hypot(values, softness)
    return sizes.sum(), values / sizes, 1 / sizes


def _barrier(weight: float, ratios: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    room = 1 - ratios**2
    if not room.min() > 0:
        return np.inf, ratios, room
    return (
        -weight * np.log(room).sum(),
        2 * weight * ratios / room,
        2 * weight * (2 - room) / room**2,
    )
