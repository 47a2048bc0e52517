"""A plane curve whose curvature is a polynomial in its arc length."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from diffopt import safe
from diffopt._base.control import is_traced
from diffopt._base.inputs import working_dtype
from diffopt._base.linalg import epsilon
from diffopt._base.tolerances import FEASIBLE, NEARBY
from diffopt.models.curves import _polynomial
from diffopt.models.curves._nearest import Nearest, nearest_shares
from diffopt.models.curves._numbers import as_limit, as_numbers
from diffopt.models.curves._quadrature import displacement


def compiled_for_each(method: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a method of one array or none, and map it over a batch such as `vmap` returns."""

    @jax.jit
    def mapped(self: Any, *arrays: Array) -> Any:
        if self.length.ndim == 0:
            return method(self, *arrays)
        return jax.vmap(lambda member: mapped(member, *arrays))(self)

    @functools.wraps(method)
    def converted(self: Any, *values: Any, **named: Any) -> Any:
        given = *values, *named.values()
        return mapped(self, *(jnp.asarray(value, self.length.dtype) for value in given))

    return converted


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Curve:
    """A curve given by its curvature k(s), for arc lengths s from 0 to `length`.

    Methods take arrays of any shape, and continue the curve for an s beyond its ends. For a batch
    of curves from `vmap`, the batch's axes lead in each result.

    Args:
        coefficients: of k(s), highest power first; one to four of them. Positive turns left.
        length: the arc length.
        start: (x, y, angle), with the angle in radians from the x axis.

    >>> import math
    >>> quarter_circle = Curve([1.0], math.pi / 2)
    >>> print(quarter_circle.point(math.pi / 2).round(9))
    [1. 1.]
    """

    coefficients: Array
    length: Array
    start: Array

    def __init__(self, coefficients: Any, length: ArrayLike, start: Any = (0, 0, 0)) -> None:
        dtype = working_dtype(coefficients, length, start)
        coefficients = as_numbers(coefficients, "coefficients", "a vector", (None,), dtype)
        if not 1 <= coefficients.size <= 4:
            raise ValueError(f"A curve has 1 to 4 coefficients, not {coefficients.size}")
        length = as_limit(as_numbers(length, "length", "one number", (), dtype), "length", dtype)
        start = as_numbers(start, "start", "(x, y, angle)", (3,), dtype)
        _fill(self, [jnp.asarray(field, dtype) for field in (coefficients, length, start)])

    @compiled_for_each
    def point(self, s: ArrayLike) -> Array:
        """(x, y) in a last axis. Exact to rounding while |k| s stays under 20,000, then NaN."""
        s = jnp.asarray(s)
        points = jax.vmap(lambda t: self.start[:2] + self._offset(t))(s.ravel() / self.length)
        return points.reshape(*s.shape, 2)

    @compiled_for_each
    def angle(self, s: ArrayLike) -> Array:
        """The tangent's angle in radians. It is continuous, so it can pass a full turn."""
        return _polynomial.evaluate(self._phase, jnp.asarray(s) / self.length)

    @compiled_for_each
    def curvature(self, s: ArrayLike) -> Array:
        return _polynomial.evaluate(self.coefficients, jnp.asarray(s))

    @compiled_for_each
    def curvature_derivative(self, s: ArrayLike) -> Array:
        """dk/ds."""
        return _polynomial.evaluate(_polynomial.derivative(self.coefficients), jnp.asarray(s))

    @compiled_for_each
    def nearest(self, query: ArrayLike) -> Nearest:
        """The nearest point to each (x, y) in the last axis of `query`."""
        query = jnp.asarray(query)
        if query.shape[-1:] != (2,):
            raise ValueError(f"query must be (x, y) or rows of them, but has shape {query.shape}")
        offsets = query.reshape(-1, 2) - self.start[None, :2]
        shares = nearest_shares(self._phase, offsets / self.length)
        found = jax.vmap(self._offset)(shares)
        return Nearest(
            s=(shares * self.length).reshape(query.shape[:-1]),
            point=(found + self.start[None, :2]).reshape(query.shape),
            distance=safe.norm(found - offsets, axis=1).reshape(query.shape[:-1]),
        )

    @property
    def max_curvature(self) -> Array:
        """The largest |k|."""
        return self._max_curvature()

    @property
    def inflections(self) -> Array:
        """The arc lengths at which k changes sign, in order.

        Under `jit` and in a batch there are always three, filled up with NaN.
        """
        return without_filling(self._inflections())

    @property
    def is_s_shaped(self) -> Array:
        """Whether there is exactly one inflection."""
        return jnp.count_nonzero(~jnp.isnan(self._inflections()), axis=-1) == 1

    @property
    def _phase(self) -> Array:
        return _polynomial.phase_of(self.coefficients, self.length, self.start[2])

    @property
    def _turning_rate(self) -> Array:
        return _polynomial.stretched(self.coefficients, self.length)

    def _offset(self, share: Array) -> Array:
        return self.length * displacement(self._phase, share)

    @compiled_for_each
    def _max_curvature(self) -> Array:
        return _polynomial.largest_size(self._turning_rate) / self.length

    @compiled_for_each
    def _inflections(self) -> Array:
        return _polynomial.sign_changes(self._turning_rate, self._negligible_rate, self.length)

    @property
    def _negligible_rate(self) -> Array:
        """An end that is meant to have k = 0 has it only to the accuracy of the fit."""
        eps = epsilon(self.length)
        return eps**NEARBY * _polynomial.largest_size(self._turning_rate) + eps**FEASIBLE


def without_filling(values: Array) -> Array:
    """A known vector without its NaN entries; anything else as it is."""
    if is_traced(values) or values.ndim > 1:
        return values
    known = np.asarray(values)
    return jnp.asarray(known[~np.isnan(known)])


def unchecked_curve(*fields: Any) -> Curve:
    """JAX rebuilds pytrees from batches and placeholders, which `Curve(...)` would refuse."""
    return _fill(object.__new__(Curve), fields)


def _fill(curve: Curve, fields: Any) -> Curve:
    vars(curve).update(zip(_FIELDS, fields, strict=True))
    return curve


_FIELDS = [field.name for field in dataclasses.fields(Curve)]
jax.tree_util.register_pytree_with_keys(
    Curve,
    lambda curve: ([(jax.tree_util.GetAttrKey(n), getattr(curve, n)) for n in _FIELDS], None),
    lambda _, fields: unchecked_curve(*fields),
)
