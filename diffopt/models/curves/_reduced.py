"""The equations with every condition on angles and curvatures built into the unknowns.

The angle is a polynomial in t = s / S that meets those conditions, plus a bubble that leaves them
alone. What remains is to hit the end point, and in a quadratic problem the control's x. A shape is
(bubble height, log S), followed in a quadratic problem by logit(s_p / S), so every shape is valid.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from diffopt.models.curves._polynomial import derivative, evaluate, phase_of, stretched
from diffopt.models.curves._problem import Problem
from diffopt.models.curves._quadrature import Rule, displacement, mean_direction

# These make the bubbles about one radian high.
_CUBIC_BUBBLE = 16.0
_QUADRATIC_BUBBLE = 8.0


def phase(problem: Problem, shape: Array) -> Array:
    first, turn = problem.start[2], problem.end[2] - problem.start[2]
    if problem.control is None:
        # Hermite's cubic plus bubble t^2 (1 - t)^2.
        bubble, length = _CUBIC_BUBBLE * shape[0], jnp.exp(shape[1])
        rate, last_rate = length * problem.start[3], length * problem.end[3]
        cube, square = rate + last_rate - 2 * turn, 3 * turn - 2 * rate - last_rate
        return jnp.stack([bubble, cube - 2 * bubble, square + bubble, rate, first])
    # The parabola through the three angles plus bubble t (1 - t) (t - share).
    bubble, share = _QUADRATIC_BUBBLE * shape[0], jax.nn.sigmoid(shape[2])
    arch = (problem.control[1] - first - turn * share) / (share * (1 - share))
    # Such an arch coils too tightly to span the chord, and would be dear to integrate.
    arch = jnp.where(jnp.abs(arch) <= 24 * jnp.exp(2 * shape[1]) + 100, arch, jnp.nan)
    return jnp.stack([-bubble, bubble * (1 + share) - arch, turn + arch - bubble * share, first])


def misses(problem: Problem, shape: Array, rule: Rule) -> Array:
    angle, length = phase(problem, shape), jnp.exp(shape[1])
    at_end = length * mean_direction(angle, rule) - problem.end[:2]
    if problem.control is None:
        return at_end
    x = length * displacement(angle, jax.nn.sigmoid(shape[2]), rule)[0]
    return jnp.append(at_end, x - problem.control[0])


def unknowns_of(problem: Problem, shape: Array) -> Array:
    """The published unknowns (a, b, c, S) or (a, b, c, S, s_p)."""
    length = jnp.exp(shape[1])
    curvature = stretched(derivative(phase(problem, shape)), 1 / length)
    lengths = [length] if problem.control is None else [length, length * jax.nn.sigmoid(shape[2])]
    return jnp.append(curvature[:3], jnp.stack(lengths))


def shape_of(problem: Problem, guess: Array) -> Array:
    """The shape that is like the curve (a, b, c, S)."""
    length = guess[3]
    angle = phase_of(problem.curvature(guess), length, problem.start[2])
    if problem.control is None:
        return jnp.stack([angle[0] / _CUBIC_BUBBLE, jnp.log(length)])
    shares = (jnp.arange(128, dtype=length.dtype) + 0.5) / 128
    angles = evaluate(angle, shares)
    x = length * jnp.cumsum(jnp.cos(angles)) / shares.size
    share = shares[jnp.argmin(jnp.hypot(x - problem.control[0], angles - problem.control[1]))]
    return jnp.stack([-angle[0] / _QUADRATIC_BUBBLE, jnp.log(length), _logit(share)])


def first_shape(problem: Problem) -> Array:
    """The solution for small angles, adjusted to be exact for a circular arc."""
    half_turn = jnp.clip(jnp.abs(problem.end[2] - problem.start[2]) / 2, 1e-9, math.pi - 1e-3)
    log_arc = jnp.log(half_turn / jnp.sin(half_turn))
    rest = []
    if problem.control is not None:
        rest = [_logit(_control_share(problem, problem.control, jnp.exp(log_arc)))]
    shape = _balanced(problem, jnp.stack([jnp.zeros_like(log_arc), log_arc, *rest]))
    # The mean of cos(angle) is about exp(-variance / 2), and it must be 1 / S.
    angle = phase(problem, shape)
    variance = sum((evaluate(angle, (i + 0.5) / 6) - problem.heading) ** 2 for i in range(6)) / 6
    return _balanced(problem, shape.at[1].max(jnp.minimum(variance / 2, 1)))


def _control_share(problem: Problem, control: Array, arc: Array) -> Array:
    """Where the chord has the control's x or the arc its angle, whichever suits the arc better."""
    turn = problem.end[2] - problem.start[2]
    shares = jnp.stack([control[0] / problem.end[0], (control[1] - problem.start[2]) / turn])
    shares = jnp.where((shares > 0) & (shares < 1), shares, 0.5)
    chords = arc * shares * jnp.sinc(turn * shares / math.tau)
    x = chords * jnp.cos(problem.heading + turn * (shares - 1) / 2)
    return shares[jnp.argmin(jnp.abs(x - control[0]))]


def _balanced(problem: Problem, shape: Array) -> Array:
    """`shape` with the bubble that makes the mean angle the chord's."""
    terms = phase(problem, shape)
    offset = sum(term / (terms.size - i) for i, term in enumerate(terms)) - problem.heading
    if problem.control is None:
        return shape.at[0].add(-offset * 30 / _CUBIC_BUBBLE)
    # With the control half way the bubble has mean 0, and so no hold on the offset.
    mean = _QUADRATIC_BUBBLE * (0.5 - jax.nn.sigmoid(shape[2])) / 6
    return shape.at[0].add(-offset * mean / (mean**2 + 1e-4))


def spread(problem: Problem, across: Array, height: Array, longest: Array) -> Array:
    """A start for a wide search, with a bubble of about `height`.

    `across`, in (0, 1), chooses the length of a cubic and the control's place on a quadratic.
    """
    if problem.control is None:
        shape = _balanced(problem, jnp.stack([jnp.zeros_like(height), across * jnp.log(longest)]))
        return shape.at[0].add(height)
    share = jnp.sin(across * math.pi / 2) ** 2
    shape = jnp.stack([height, jnp.log(longest), _logit(share)])
    reach = jnp.linalg.norm(mean_direction(phase(problem, shape)))
    return shape.at[1].min(-jnp.log(reach))


def _logit(share: Array) -> Array:
    return jnp.log(share / (1 - share))
