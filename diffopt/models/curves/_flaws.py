"""What keeps a fitted stretch from being a success."""

import enum

import numpy as np

from diffopt.models.curves import _chain
from diffopt.models.curves._chain_descent import Fitted
from diffopt.models.curves._fewest_pieces import holds
from diffopt.models.curves._outline import sags_of
from diffopt.models.curves._shapes import has_shape
from diffopt.models.curves._stretches import ARM, Stretch


class Flaw(enum.IntEnum):
    NONE = 0
    MISSES = 1
    STRAYS = 2
    SHAPE = 3
    CROSSES = 4


def flaw_of(stretch: Stretch, fitted: Fitted) -> Flaw:
    if not holds(stretch, fitted):
        return Flaw.MISSES
    if _strays(stretch, fitted):
        return Flaw.STRAYS
    basis = _chain.curvature_basis(np.linspace(0, 1, 33))
    samples = np.ravel(fitted.chain[:, _chain.CURVATURE] @ basis.T)
    negligible = 1e-5 * stretch.tolerance / _chain.lengths(fitted.chain).min() ** 2
    is_misshapen = stretch.shape and not has_shape(stretch.shape, samples, negligible)
    return Flaw.SHAPE if is_misshapen else Flaw.NONE


def _strays(stretch: Stretch, fitted: Fitted) -> bool:
    """Whether the contour leaves a chord by more than the points beside it give reason to."""
    chain, points, short = fitted.chain, stretch.points, ARM * stretch.tolerance
    s, total = _chain.arc_lengths(chain, fitted.places), _chain.lengths(chain).sum()
    steps, chords, sags = np.diff(s), np.diff(points), sags_of(points)
    if stretch.closed:
        steps = (np.diff(s, append=s[0]) + short) % total - short
        chords = np.diff(points, append=points[0])
        sags = sags_of(np.r_[points[-1], points, points[:2]])[1:-1]
    long = np.repeat(np.flatnonzero(np.maximum(abs(steps), abs(chords)) > short), 3)
    along = s[long] + np.resize([0.25, 0.5, 0.75], len(long)) * steps[long]
    places = _chain.places_at(chain, along % total if stretch.closed else along)
    piece, shares = _chain.located(chain, places)
    seen = (_chain.poses(chain[piece], shares)[0] - points[long]) / chords[long]
    return bool(np.any(abs(seen.imag * chords[long]) > 2 * (stretch.tolerance + sags[long])))
