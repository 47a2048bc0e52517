"""The point of a curve that is nearest to a query."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.linalg import epsilon
from diffopt._base.tolerances import FINE
from diffopt.models.curves._polynomial import derivative, evaluate
from diffopt.models.curves._quadrature import displacement

_SEGMENTS = 128
_CANDIDATES = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Nearest:
    """The nearest point of a curve to each query."""

    s: Array
    """Its arc length from the start."""
    point: Array
    distance: Array


def nearest_shares(phase: Array, queries: Array) -> Array:
    """For each row, the nearest t on the curve of length 1 that starts at the origin."""

    def following(query: Array, share: Array) -> Array:
        # At an end the nearest point stays put; elsewhere it stays square to the query.
        inside = (share > 0) & (share < 1)
        return lax.custom_root(
            lambda t: jnp.where(inside, _slopes(phase, query, t)[0], t - share),
            share,
            lambda _, t: t,
            lambda slope, change: change / slope(jnp.ones_like(change)),
        )

    return jax.vmap(following)(queries, _search(phase, queries))


def _search(phase: Array, queries: Array) -> Array:
    phase, queries = lax.stop_gradient((phase, queries))
    shares = jnp.linspace(0, 1, _SEGMENTS + 1, dtype=phase.dtype)
    samples = jax.vmap(lambda t: displacement(phase, t))(shares)

    def nearest_share(query: Array) -> Array:
        starts = shares[_dips(jnp.sum((samples - query[None]) ** 2, axis=1))]
        found = jax.vmap(lambda t: _descend(phase, query, t))(starts)
        gaps = jax.vmap(lambda t: displacement(phase, t) - query)(found)
        return found[jnp.argmin(jnp.sum(gaps**2, axis=1))]

    return jax.vmap(nearest_share)(queries)


def _dips(values: Array) -> Array:
    """The indices of the lowest local minima, since a loop passes a query more than once."""
    padded = jnp.pad(values, 1, constant_values=jnp.inf)
    depths = jnp.where((values <= padded[:-2]) & (values < padded[2:]), values, jnp.inf)
    indices = [jnp.argmin(depths)]
    while len(indices) < _CANDIDATES:
        depths = jnp.where(jnp.arange(depths.size) == indices[-1], jnp.inf, depths)
        indices.append(jnp.where(jnp.min(depths) < jnp.inf, jnp.argmin(depths), indices[0]))
    return jnp.stack(indices)


def _slopes(phase: Array, query: Array, t: Array) -> tuple[Array, Array]:
    """The first and second derivative of half the squared distance."""
    x, y = displacement(phase, t) - query
    angle = evaluate(phase, t)
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return x * cos + y * sin, 1 + evaluate(derivative(phase), t) * (y * cos - x * sin)


def _descend(phase: Array, query: Array, start: Array) -> Array:
    """Newton's method between the samples beside `start`, with bisection where it strays."""

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        t, low, high, steps, _ = carry
        slope, bend = _slopes(phase, query, t)
        low, high = jnp.where(slope < 0, t, low), jnp.where(slope < 0, high, t)
        trial = t - slope / bend
        trial = jnp.where((bend > 0) & (trial >= low) & (trial <= high), trial, (low + high) / 2)
        return trial, low, high, steps + 1, (jnp.abs(trial - t) > epsilon(t) ** FINE) & (steps < 40)

    low, high = jnp.maximum(start - 1 / _SEGMENTS, 0), jnp.minimum(start + 1 / _SEGMENTS, 1)
    carry: tuple[Array, ...] = start, low, high, jnp.int32(0), jnp.bool_(True)
    return lax.while_loop(lambda carry: carry[-1], step, carry)[0]
