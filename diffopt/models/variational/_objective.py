"""The integral as a function of numbers, and its gradient from hand-derived partial derivatives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._base.linalg import dot
from diffopt._tracing.program import compiled
from diffopt.models.variational import _basis
from diffopt.models.variational._formula import gradient_expansion
from diffopt.models.variational._functional import Functional, integral
from diffopt.models.variational._statement import functional_of


def objective(
    values: Array, integrand: Callable[..., Any], start: Any, interval: Any = (0, 1), *args: Any
) -> Array:
    """The integral along the path with these initial values and this highest derivative.

    Args:
        values: a row for each Gauss node of the interval, with the highest derivative there times
            the root of the node's weight. So their length is an L2 norm.
        integrand: as in `solve`.
        start: as in `solve`, with no free value. The right end is free.
        interval: as in `solve`.
        *args: further arguments of the integrand.
    """
    functional = _stated(values, integrand, start, interval, args)
    rotation = functional.constant(_basis.to_nodes(functional.degree))
    return integral(dot(rotation.T, values).ravel(), functional)[0]


def gradient(
    values: Array, partials: Callable[..., Any], start: Any, interval: Any = (0, 1), *args: Any
) -> np.ndarray:
    """That of `objective` by Tamasyan's (47), in NumPy. `partials` is as in `check_gradient`."""
    functional = _stated(values, partials, start, interval, args)
    rotation = _basis.to_nodes(functional.degree)
    expansion = gradient_expansion(
        lambda times, derivatives: np.asarray(_slopes(functional, times, derivatives)),
        np.asarray(functional.start, float),
        rotation.T @ np.reshape(np.asarray(values), (len(values), -1)),
        np.asarray(functional.interval, float),
    )
    return (rotation @ expansion).reshape(np.shape(values))


def _stated(values: Array, function: Any, start: Any, interval: Any, args: Any) -> Functional:
    functional = functional_of(function, start, None, interval, args, len(values) - 1)
    if functional.free_start:
        raise ValueError("start must give every initial value, and hold no None")
    return functional


@compiled
def _slopes(functional: Functional, times: Array, derivatives: Array) -> Array:
    shape, count = functional.shape, functional.order + 1

    def at(t: Array, jet: Array) -> Array:
        given = functional.integrand(t, jet.reshape(-1, *shape))
        if not isinstance(given, tuple | list) or len(given) != count:
            raise ValueError(f"partials must return a tuple of {count}: by x, by x', and so on")
        return jnp.stack([jnp.broadcast_to(jnp.asarray(p, t.dtype), shape).ravel() for p in given])

    return jax.vmap(at)(times, derivatives)
