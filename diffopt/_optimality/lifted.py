"""The lifted problem: smooth, in z = (x, t), with one t for each entry of each kink.

Its rows are those that keep each t above its kink, then `ineq`, `eq` and the bounds. Where the
objective rises with t it has the minima of the user's problem, and its multipliers are the weights
of a subgradient. Where it falls with t, as with -abs, the kink is frozen: the winning row is an
equation, and the others are left out.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.layout import flatten
from diffopt._base.linalg import dot, padded, positive_or
from diffopt._optimality.epigraphs import Kink, Maximum, Norm
from diffopt._optimality.outline import Outline, Site
from diffopt._problem.problem import Problem
from diffopt._tracing.lifting import with_kinks_replaced
from diffopt._tracing.steady import steady

_FIRST_MARGIN = 0.1


class Placed(NamedTuple):
    z: Array
    value: Array
    slack: Array
    wins: Array
    """Whether the row is the largest of its kink, or belongs to none."""
    infeasibility: Array
    """For each constraint, its value plus its slack."""


class Lifted:
    def __init__(self, problem: Problem, x: Any) -> None:
        if problem._source is None:
            raise TypeError("InteriorPoint reads the program that minimize traces; call that")
        self._functions, self.bounds = problem._source.functions, problem.bounds
        outline = problem._source.codes[0].noted("outline", lambda: self._survey(x))
        self.outline = dataclasses.replace(outline, has_bounds=self.bounds is not None)

    def _survey(self, x: Any) -> Outline:
        sites: list[Site] = []

        def note(pieces: Array, is_norm: bool) -> Array:
            before, shape = Outline(x.size, tuple(sites[-1:])), pieces.shape
            shape = shape[0] + is_norm, shape[1]
            sites.append(Site(before.kink_rows, before.entries, shape, is_norm))
            return pieces[0]

        _, ineq, eq = jax.eval_shape(lambda x: with_kinks_replaced(self._functions, x, note), x)
        return Outline(x.size, tuple(sites), ineq.size, eq.size)

    def _walk(self, x: Array, visit: Callable[[Kink, Site], Any]) -> tuple[Array, Array, Any]:
        """The objective and the constraints, where `visit` gives each kink's t and anything else.
        The third result makes a flat vector of one of those things."""
        found: list[Any] = []

        def replace(pieces: Array, is_norm: bool) -> Array:
            found.append(
                visit(Norm(pieces) if is_norm else Maximum(pieces), self.outline.sites[len(found)])
            )
            return found[-1][0]

        value, *constraints = with_kinks_replaced(self._functions, x, replace)
        return (
            value,
            flatten(constraints, x.dtype),
            lambda i: flatten([f[i] for f in found], x.dtype),
        )

    def plain(self, x: Array) -> Any:
        """The functions, without the comparisons that guard a norm at 0."""

        def visit(kink: Kink, _: Site) -> Any:
            return ((lax.stop_gradient(kink) if isinstance(kink, Norm) else kink).value(),)

        return self._walk(x, visit)[:2]

    def pinned(self, x: Array) -> Array:
        """An x between equal bounds is that bound, and no unknown."""
        if self.bounds is None:
            return x
        return lax.select(self.bounds[0] == self.bounds[1], self.bounds[0], x)

    def value_and_rows(self, z: Array, has_barrier: Array) -> tuple[Array, Array]:
        return self._value_and_rows(z[: self.outline.size], z[self.outline.size :], has_barrier)

    def _value_and_rows(self, x: Array, t: Array, has_barrier: Array) -> tuple[Array, Array]:
        x = self.pinned(x)
        outside = [] if self.bounds is None else [self.bounds[0] - x, x - self.bounds[1]]

        def visit(kink: Kink, site: Site) -> Any:
            own = t[site.entries]
            return own, kink.rows(own, site.of(has_barrier)[0])

        value, constraints, part = self._walk(x, visit)
        return value, flatten([part(1), constraints, outside], x.dtype)

    def lagrangian_gradient(
        self, has_barrier: Array, view: Callable[[Array], Array]
    ) -> Callable[[Array], Array]:
        """As a function of (z, multipliers), where the multipliers are those of `view(rows)`."""

        def viewed(x: Array, t: Array) -> tuple[Array, Array]:
            value, rows = self._value_and_rows(x, t, has_barrier)
            return value, view(rows)

        def gradient(point: Array) -> Array:
            size, unknowns = self.outline.size, self.outline.unknowns
            (value, rows), pull_back = jax.vjp(steady(viewed), point[:size], point[size:unknowns])
            return flatten([pull_back((jnp.ones_like(value), point[unknowns:])), rows], point.dtype)

        return gradient

    def place(self, x: Array, slack: Array) -> Placed:
        """The t that leave about this slack at x, whatever the pieces' curvature has done to it.

        A slack of 0 marks a row without a barrier.
        """
        value, constraints, part = self._walk(x, lambda kink, site: kink.placed(site.of(slack)))
        outline = self.outline
        own = infeasibility = slack[outline.constraints]
        if own.size:
            own = jnp.where(own > 0, jnp.maximum(own, -constraints), 0)
            is_void = jnp.isneginf(constraints) & ~outline.is_equality
            infeasibility = jnp.where(is_void, 0, constraints + own)
        return Placed(
            flatten([x, part(0)], x.dtype),
            value,
            flatten([part(1), own, slack[outline.constraints.stop :]], x.dtype),
            ~padded(part(2) == 0, outline.rows),
            infeasibility,
        )

    def first_guess(self, x: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """With each t a little above its kink, and these multipliers of the constraints: the kinks'
        slack, the Lagrangian's slope by each row's t, and the row's share in that."""

        def visit(lifts: Array, kink: Kink, site: Site) -> Any:
            t, rows, shares = _a_little_above(lax.stop_gradient(kink))
            change = jnp.where(shares != 0, shares * (kink.rows(t) - rows), 0).sum(axis=0)
            return t + lifts[site.entries] + change, -rows, shares

        def lagrangian(lifts: Array) -> tuple[Array, Any]:
            value, constraints, part = self._walk(x, functools.partial(visit, lifts))
            return value + dot(multipliers, constraints), (part(1), part(2))

        if not self.outline.sites:
            return x[:0], x[:0], x[:0]
        weights, (slack, shares) = jax.grad(lagrangian, has_aux=True)(
            jnp.zeros(self.outline.entries, x.dtype)
        )
        return slack, self.outline.spread(weights)[: self.outline.kink_rows], shares


@jax.jit
def _a_little_above(kink: Kink) -> tuple[Array, Array, Array]:
    """Such a t, with the rows and their shares there."""
    sizes = jnp.where(jnp.isfinite(kink.pieces), jnp.abs(kink.pieces), 0).max(axis=0)
    t = kink.value() + _FIRST_MARGIN * positive_or(jnp.mean(sizes), 1)
    return t, kink.rows(t), kink.shares(t)
