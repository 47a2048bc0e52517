"""One smooth stretch within its tolerance: add pieces until it holds, and then fair it."""

import functools
from collections.abc import Callable

import numpy as np

from diffopt.models.curves import _chain
from diffopt.models.curves._chain import CURVATURE, ROUND, STRAIGHT
from diffopt.models.curves._chain_descent import (
    Fitted,
    Terms,
    curvature_changes,
    descend,
    is_joined,
)
from diffopt.models.curves._first_chain import first_chain
from diffopt.models.curves._shapes import limited, wanted_signs
from diffopt.models.curves._stretches import Stretch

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
_PATIENCE, _TYINGS = 4, 24
_WEAK, _NONE = 4.0, 1e-6
"""In tolerances: a bend that may be needless, and a coefficient that is as good as 0."""
_BARRIERS = 1e-1, 1e-2, 1e-3
"""The share of the curvature's variation that the barrier may cost."""


def fit_stretch(stretch: Stretch, on_round: Callable[[], object]) -> Fitted:
    """With its sides and arcs as single pieces, if it can be."""
    for parts in [stretch.parts, ()][not stretch.parts :]:
        start = Fitted.of(stretch, *first_chain(stretch._replace(parts=parts)))
        for _ in range(_PATIENCE):
            on_round()
            fitted = _closest(stretch, start)
            if not (astray := _worst(stretch, fitted) > _ASTRAY).any():
                break
            start = _halved(stretch, start, astray)
        if holds(stretch, fitted := _grown(stretch, fitted, on_round)):
            fitted = _fairest(stretch, fitted, on_round)
            return (_in_shape if stretch.shape else _unbent)(stretch, fitted, on_round)
    return fitted


def holds(stretch: Stretch, fitted: Fitted) -> bool:
    return bool(_worst(stretch, fitted).max() < 1)


def _fairest(stretch: Stretch, fitted: Fitted, on_round: Callable[[], object]) -> Fitted:
    def faired(fitted: Fitted) -> list[Fitted]:
        stages = [fitted]
        for barrier in _BARRIERS:
            on_round()
            stages.append(_faired(stretch, stages[-1], barrier))
        return stages

    if fitted.ties.any():  # the variation would gain by rounding the drawn radii off
        return fitted
    _, roomy, *_, best = faired(fitted)
    # Shorter pieces can flatten the top of a sharp peak of curvature, as at an airfoil's nose.
    variations = _variations(best)
    if (peaks := variations > 2 * variations.mean()).any():
        finer = faired(_halved(stretch, roomy, peaks))[-1]
        gain = 1 - _variations(finer).sum() / variations.sum()
        if gain > _WORTH * peaks.mean() and holds(stretch, finer):
            return finer
    return best


def _in_shape(stretch: Stretch, fitted: Fitted, on_round: Callable[[], object]) -> Fitted:
    """Coefficients that break the shape are tied, until none does."""
    assert stretch.shape is not None
    is_drawn, own = fitted.ties.any(), ROUND if stretch.shape == "monotone" else STRAIGHT
    for _ in range(_TYINGS):
        on_round()
        ties, lengths = fitted.ties.copy(), _chain.lengths(fitted.chain)
        signs = wanted_signs(stretch.shape, fitted.chain[:, CURVATURE], lengths)
        ties[:, own] |= signs * limited(stretch.shape, _sizes_of(stretch, fitted)) < -_NONE
        if np.array_equal(ties, fitted.ties):
            break
        fitted = _grown(stretch, _closest(stretch, fitted._replace(ties=ties)), on_round)
        if not holds(stretch, fitted):
            break
        fitted = fitted if is_drawn else _all_faired(stretch, fitted)
    return fitted


def _unbent(stretch: Stretch, fitted: Fitted, on_round: Callable[[], object]) -> Fitted:
    """Without the inflections that the points can do without."""
    is_needed, is_fair = np.zeros(len(fitted.chain), bool), True
    is_drawn = fitted.ties.any()
    for _ in range(2 * _PATIENCE):
        on_round()
        ties, lengths = fitted.ties.copy(), _chain.lengths(fitted.chain)
        bends = _needless_bends(_sizes_of(stretch, fitted), lengths, stretch.closed)
        bends[np.isin(bends, bends[is_needed])] = 0
        if not bends.any():
            if is_fair or is_drawn:
                break
            fitted, is_fair = _all_faired(stretch, fitted), True
            continue
        ties[:, STRAIGHT] |= bends > 0
        trial = _closest(stretch, fitted._replace(ties=ties), _POWERS[-1:])
        if holds(stretch, trial):
            fitted, is_fair = trial, False
        else:
            bent, worst = np.flatnonzero(bends.any(axis=1)), _worst(stretch, trial)
            gaps = abs(np.flatnonzero(worst >= max(worst.max() / 2, 1))[:, None] - bent)
            is_needed[bent[gaps.argmin(axis=1)]] = True
    return fitted if is_fair or is_drawn else _all_faired(stretch, fitted)


def _all_faired(stretch: Stretch, fitted: Fitted) -> Fitted:
    return functools.reduce(functools.partial(_faired, stretch), _BARRIERS, fitted)


def _sizes_of(stretch: Stretch, fitted: Fitted) -> np.ndarray:
    """The coefficients, by how far they move their piece, in tolerances."""
    return (
        fitted.chain[:, CURVATURE] * _chain.lengths(fitted.chain)[:, None] ** 2 / stretch.tolerance
    )


def _needless_bends(sizes: np.ndarray, lengths: np.ndarray, closed: bool) -> np.ndarray:
    """For each coefficient, the number from 1 of its run of one sign, if that is slight and weaker
    than those beside it; else 0."""
    signed = np.flatnonzero(abs(sizes) > _NONE)
    runs = np.cumsum(np.diff(np.sign(sizes.flat[signed]), prepend=0) != 0) - 1
    if closed and runs.size and runs[-1] % 2 == 0:
        runs[runs == runs[-1]] = 0
    spans = lengths[signed // 4] / 4
    moves = np.bincount(runs, abs(sizes.flat[signed]) / spans / 16) * np.bincount(runs, spans) / 8
    beside = np.pad(moves, 1, "wrap" if closed else "reflect") if moves.size > 1 else np.zeros(3)
    is_needless = moves < np.minimum(np.minimum(beside[:-2], beside[2:]), _WEAK)
    chosen = np.zeros(sizes.shape, int)
    chosen.flat[signed] = is_needless[runs] * (runs + 1)
    return chosen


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
        if (is_free := ~fitted.ties.any(axis=1)).any() and not idle:
            # A side or an arc misses because a free piece beside it pulls it away.
            pulls = np.convolve(chosen & ~is_free, np.ones(5))[2:-2] > 0
            chosen = (chosen | pulls) & is_free if ((chosen | pulls) & is_free).any() else chosen
        fitted = _closest(stretch, _halved(stretch, fitted, chosen))
    return best


def _worst(stretch: Stretch, fitted: Fitted) -> np.ndarray:
    """The largest ratio on each piece; inf if the pieces do not join."""
    (ratios, owners), worst = fitted.ratios(stretch), np.zeros(len(fitted.chain))
    np.maximum.at(worst, owners, np.abs(ratios))
    return worst if is_joined(stretch, fitted) else worst + np.inf


def _halved(stretch: Stretch, fitted: Fitted, chosen: np.ndarray) -> Fitted:
    cuts = np.union1d(np.arange(len(chosen) + 1), np.flatnonzero(chosen) + 0.5)
    piece, begins = _chain.located(fitted.chain, cuts[:-1])
    chain = _chain.parts(fitted.chain[piece], begins, begins + np.diff(cuts))
    places = _chain.places_at(chain, _chain.arc_lengths(fitted.chain, fitted.places))
    return Fitted(chain, places, fitted.offsets, fitted.ties[piece] & ~chosen[piece, None])


def _closest(stretch: Stretch, fitted: Fitted, powers: tuple[int, ...] = _POWERS) -> Fitted:
    """The chain moved so that its largest ratios are small."""
    chosen = _outermost(fitted)
    for power in powers:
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
        if holds(stretch, trial):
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
    start = fitted._replace(places=fitted.places[chosen], offsets=fitted.offsets[chosen])
    moved = descend(few, start, of_ratios, of_changes, steps, gain)
    before, after = (_chain.arc_lengths(one.chain, one.places) for one in (fitted, moved))
    total, places = _chain.lengths(moved.chain).sum(), moved.places
    if len(chosen) < len(before):  # the others slide along with them
        shifts = after - before[chosen]
        shifts = (shifts + total / 2) % total - total / 2 if stretch.closed else shifts
        s = before + np.interp(np.arange(len(before)), chosen, shifts)
        places = _chain.places_at(moved.chain, s % total if stretch.closed else s)
    return Fitted.of(stretch, moved.chain, places, fitted.ties)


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
