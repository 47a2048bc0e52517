"""Slacks and multipliers in their cones: the half-line for most rows, and the second-order cone for
those of a norm.

The rows of each norm are turned so that the Nesterov-Todd scaling W is diagonal, as it is for the
other rows. A turned block is ((y0 + y1) / sqrt 2, (y0 - y1) / sqrt 2, y2, ...), after a reflection
of (y1, y2, ...). All vectors here are turned, except where it says otherwise.
What is under `jit` is traced once for each shape.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.linalg import positive_or
from diffopt._optimality.epigraphs import inner_margin
from diffopt._optimality.outline import Outline, Site

_CENTRALITY = 1e10


@jax.tree_util.register_pytree_node_class
class Cones:
    """At one pair of slack and multipliers, given unturned. Rows that `counts` omits are 0."""

    def __init__(
        self, outline: Outline, has_barrier: Array, counts: Array, slack: Array, multipliers: Array
    ) -> None:
        self.outline, self.has_barrier, self._counts = outline, has_barrier, counts
        self._mirrors: dict[int, Array] = {}
        ones = jnp.ones_like(slack)
        scaling = jnp.where(has_barrier, jnp.sqrt(slack / multipliers), 1)
        self.scaling = self._in_norms(scaling, self._nesterov_todd, slack, multipliers)
        self.slack = jnp.where(has_barrier, self.turned(slack), 0)
        self.multipliers = self.turned(multipliers)
        self._middle = jnp.where(has_barrier, self.scaling * self.multipliers, 1)
        self._unit = self._in_norms(
            ones, lambda _, y: _mixed(_with_first(1, jnp.zeros_like(y))), ones
        )
        self.degree = jnp.maximum(self.sum(self._unit**2), 1)

    def tree_flatten(self) -> tuple[list[Any], None]:
        return [vars(self)], None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> "Cones":
        cones = cls.__new__(cls)
        vars(cones).update(parts[0])
        return cones

    def sum(self, rows: Array) -> Array:
        return jnp.sum(jnp.where(self.has_barrier, rows, 0))

    def gap(self) -> Array:
        return self.sum(self.slack * self.multipliers)

    def misalignment(self) -> Array:
        """What the products in the norms' cones have across their axes; 0 on the central path."""

        def across(_: Site, slack: Array, multipliers: Array) -> Array:
            return _with_first(0, jnp.abs(_product(_mixed(slack), _mixed(multipliers))))

        return self.sum(self._in_norms(0 * self.slack, across, self.slack, self.multipliers))

    def turned(self, rows: Array) -> Array:
        return self._in_norms(rows, lambda site, y: _mixed(self._reflected(site, y)), rows)

    def view(self, rows: Array) -> Array:
        """The lifted problem's rows as the Newton system has them."""
        return self.turned(lax.select(self._counts, rows, jnp.zeros_like(rows)))

    def unturned(self, rows: Array) -> Array:
        return self._in_norms(rows, lambda site, y: self._reflected(site, _mixed(y)), rows)

    def centring(self, barrier: Array | float, slack: Array, multipliers: Array) -> Array:
        """ds + W^2 dy for a step to the central path, with Mehrotra's term for a predicted step."""
        first, second = slack / self.scaling, multipliers * self.scaling
        product = self._in_norms(first * second, _on_cones(_product), first, second)
        quotient = self._over_middle(barrier * self._unit - product)
        return jnp.where(self.has_barrier, self.scaling * quotient - self.slack, 0)

    def rates(self, slack: Array, multipliers: Array) -> tuple[Array, Array]:
        """For a change of each, the share of the way to the boundary that it takes."""

        def rate(change: Array) -> Array:
            rates = self._in_norms(
                -change / self._middle, lambda _, *y: _rate(*y), self._middle, change
            )
            return jnp.abs(jnp.max(jnp.where(self.has_barrier, rates, 0), initial=0))

        return rate(slack / self.scaling), rate(multipliers * self.scaling)

    def log_slope(self, change: Array) -> Array:
        """The derivative of the sum of `logs` along a change of the slack."""
        return self.sum(self._over_middle(self._unit) * change / self.scaling)

    def logs(self, slack: Array) -> Array:
        """The terms of the barrier for an unturned slack."""
        return self._in_norms(jnp.log(slack), lambda _, y: jnp.log(_size(y))[None] / len(y), slack)

    def near_centre(self, barrier: Array, slack: Array, multipliers: Array) -> Array:
        """Unturned multipliers, kept inside their cones, and on the half-line near those on
        the central path."""

        def inside(_: Site, y: Array) -> Array:
            return _with_first(jnp.maximum(y[0], _length(y[1:]) + inner_margin(y[0])), y)

        clipped = jnp.clip(
            multipliers, barrier / slack / _CENTRALITY, barrier / slack * _CENTRALITY
        )
        return self._in_norms(
            jnp.where(self.has_barrier, clipped, multipliers), inside, multipliers
        )

    def _over_middle(self, rows: Array) -> Array:
        return self._in_norms(rows / self._middle, _on_cones(_quotient), rows, self._middle)

    def _in_norms(self, others: Array, function: Callable[..., Array], *vectors: Array) -> Array:
        """`others`, but with `function(site, *blocks)` in the rows of each lifted norm."""
        for site in self.outline.norms:
            block = function(site, *map(site.of, vectors))
            block = jnp.where(site.of(self.has_barrier), block, site.of(others))
            others = lax.dynamic_update_slice(others, block.ravel(), [site.first_row])
        return others

    def _nesterov_todd(self, site: Site, slack: Array, multipliers: Array) -> Array:
        """The diagonal of W. It also notes the reflection that makes W diagonal."""
        sizes = _size(slack), _size(multipliers)
        s, y = slack / sizes[0][None], multipliers / sizes[1][None]
        twice_gamma = jnp.sqrt(2 + 2 * jnp.maximum(jnp.sum(s * y, axis=0), 1))
        axis, length = s[1:] - y[1:], _length(s[1:] - y[1:])
        sign = jnp.where(axis[0] < 0, -1, 1).astype(slack.dtype)
        mirror = axis / positive_or(length, 1)[None]
        mirror = _with_first(mirror[0] + sign, mirror)
        self._mirrors[site.first_row] = jnp.nan_to_num(mirror / _length(mirror)[None])
        stretch = ((s[0] + y[0] + length) / twice_gamma) ** -sign
        stretches = jnp.concatenate([jnp.stack([stretch, 1 / stretch]), jnp.ones_like(slack[2:])])
        return stretches * jnp.sqrt(sizes[0] / sizes[1])[None]

    def _reflected(self, site: Site, y: Array) -> Array:
        return _reflected(self._mirrors[site.first_row], y)


@jax.jit
def _reflected(mirror: Array, y: Array) -> Array:
    rest = y[1:] - 2 * mirror * jnp.sum(mirror * y[1:], axis=0, keepdims=True)
    return jnp.concatenate([y[:1], rest])


@jax.jit
def _mixed(y: Array) -> Array:
    """It is its own inverse."""
    return jnp.concatenate([jnp.stack([y[0] + y[1], y[0] - y[1]]) * 0.5**0.5, y[2:]])


def _with_first(row: Array | float, y: Array) -> Array:
    """`y.at[0].set(row)`, which is far slower to trace."""
    return jnp.concatenate([jnp.full_like(y[:1], row), y[1:]])


def _on_cones(function: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    return lambda _, a, b: _mixed(function(_mixed(a), _mixed(b)))


@jax.jit
def _length(y: Array) -> Array:
    return jnp.sqrt(jnp.sum(y**2, axis=0))


@jax.jit
def _size(y: Array) -> Array:
    """The root of the determinant, y0^2 - |y1|^2."""
    length = _length(y[1:])
    return jnp.sqrt(jnp.maximum(y[0] - length, inner_margin(y[0]) / 8) * (y[0] + length))


@jax.jit
def _product(a: Array, b: Array) -> Array:
    """Jordan's."""
    return jnp.concatenate([jnp.sum(a * b, axis=0, keepdims=True), a[:1] * b[1:] + b[:1] * a[1:]])


@jax.jit
def _quotient(a: Array, b: Array) -> Array:
    first = ((a[0] * b[0] - jnp.sum(a[1:] * b[1:], axis=0)) / _size(b) ** 2)[None]
    return jnp.concatenate([first, (a[1:] - first * b[1:]) / b[:1]])


@jax.jit
def _rate(point: Array, change: Array) -> Array:
    size = _size(_mixed(point))[None]
    p, d = _mixed(point) / size, _mixed(change) / size
    along = p[:1] * d[:1] - jnp.sum(p[1:] * d[1:], axis=0, keepdims=True)
    return _length(d[1:] - (along + d[:1]) / (p[:1] + 1) * p[1:])[None] - along
