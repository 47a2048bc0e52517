"""The ideal images of Zhydkov's chapter 6, as pure JAX functions.

Every smooth field is a combination of basis images, `Q_i = sum_j coefficients[i, j] basis[j]`
(6.5). A basis is any array whose first axis counts its images, so `jnp.concatenate` extends it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from diffopt import losses
from diffopt._base.inputs import as_floats
from diffopt._base.linalg import combination, dot


def stripes(coefficients: ArrayLike, profile: ArrayLike, basis: ArrayLike) -> jax.Array:
    """`L = Q1 + F(Q2) Q3` (6.4): a pattern that repeats in one direction.

    `coefficients` has a row each for the background, the phase in radians and the amplitude.
    `F(t) = sum_h profile[0, h] cos(h t) + profile[1, h] sin(h t)`, with h from 0.
    """
    background, phase, amplitude = _fields(coefficients, basis, count=3)
    return background + _profile(profile, phase) * amplitude


def product(
    coefficients: ArrayLike, first: ArrayLike, second: ArrayLike, basis: ArrayLike
) -> jax.Array:
    """`L = Q1 + F1(Q2) F2(Q3) Q4` (6.6), with two profiles laid out as in `stripes`."""
    background, phase_1, phase_2, amplitude = _fields(coefficients, basis, count=4)
    return background + _profile(first, phase_1) * _profile(second, phase_2) * amplitude


def lattice(coefficients: ArrayLike, series: ArrayLike, basis: ArrayLike) -> jax.Array:
    """`L = Q1 + F(Q2, Q3) Q4`: any pattern that repeats in two directions.

    `series` has shape `(2, 2 M + 1, N + 1)`. For m from -M to M and n from 0 to N,
    `F(s, t) = sum series[0, M + m, n] cos(m s + n t) + series[1, M + m, n] sin(m s + n t)`.
    """
    background, phase_1, phase_2, amplitude = _fields(coefficients, basis, count=4)
    series = jnp.asarray(series, background.dtype)
    if series.ndim != 3 or series.shape[0] != 2 or series.shape[1] % 2 == 0:
        raise ValueError(f"series must have shape (2, 2 M + 1, N + 1); got {series.shape}")
    waves, profiles = _factors(series, phase_1, phase_2)
    return background + jnp.sum(waves * profiles, axis=0) * amplitude


def objective(
    parameters: Sequence[ArrayLike],
    image: ArrayLike,
    basis: ArrayLike,
    loss: Callable[[jax.Array], jax.Array] = losses.l2,
) -> jax.Array:
    """The loss of the image less its ideal, (6.7) and (6.8).

    `parameters` are the arguments of `stripes`, `product` or `lattice`, without the basis.
    """
    model: Any = (
        product if len(parameters) == 3 else stripes if jnp.ndim(parameters[1]) == 2 else lattice
    )
    ideal = model(*parameters, basis)
    return loss(jnp.asarray(image, ideal.dtype) - ideal)


def cell_table(series: jax.Array, steps: int) -> jax.Array:
    """`F` of `lattice` on a grid, with both phases from 0 to 2 pi in so many steps."""
    down, across = _factors(
        series, *2 * [jnp.linspace(0, 2 * jnp.pi, steps + 1, dtype=series.dtype)]
    )
    return dot(down.T, across)


def _factors(series: jax.Array, first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    """By the addition theorems `F` is a sum of products: of a wave in s and a profile in t."""
    (even, odd), (cos, sin) = series, _waves(first, series.shape[1] // 2 + 1)
    profiles = combination(
        jnp.block([[even, odd], [odd, -even]]), jnp.concatenate(_waves(second, series.shape[2]))
    )
    return jnp.concatenate([cos[:0:-1], cos, -sin[:0:-1], sin]), profiles


def _fields(coefficients: ArrayLike, basis: ArrayLike, count: int) -> jax.Array:
    coefficients, basis = as_floats(coefficients), jnp.asarray(basis)
    if basis.ndim < 2 or coefficients.shape != (count, len(basis)):
        raise ValueError(
            f"coefficients must have {count} rows and a column for each basis image; "
            f"got shape {coefficients.shape} for a basis of shape {basis.shape}"
        )
    return combination(coefficients, basis.astype(coefficients.dtype))


def _profile(profile: ArrayLike, phase: jax.Array) -> jax.Array:
    profile = jnp.asarray(profile, phase.dtype)
    if profile.ndim != 2 or len(profile) != 2:
        raise ValueError(f"a profile must have shape (2, harmonics + 1); got {profile.shape}")
    cosines, sines = _waves(phase, profile.shape[1])
    return combination(profile[0], cosines) + combination(profile[1], sines)


def _waves(phase: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """cos(h phase) and sin(h phase) for h below `count`, along a new first axis."""
    cos, sin = jnp.cos(phase), jnp.sin(phase)

    # Turning by the phase again and again is several times cheaper than a cosine for each h.
    def turn(wave: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple, tuple]:
        return (wave[0] * cos - wave[1] * sin, wave[1] * cos + wave[0] * sin), wave

    return jax.lax.scan(turn, (jnp.ones_like(cos), jnp.zeros_like(cos)), length=count)[1]
