"""The integral and the end conditions as functions of one vector of unknowns.

The unknowns are the free initial values, then the orthonormal expansion of z, the highest
derivative of x (Tamasyan, (4)). Lengths of that expansion are L2 norms of functions, so the
gradient from autodiff is the expansion of the paper's Q.

A "jet" holds x and its derivatives, indexed [derivative, node, component], in the scaled form
T^(k - order + 1/2) x^(k) for an interval of length T. All then have the unit of the unknowns, and
no matrix depends on the interval.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from diffopt._base.inputs import as_scalar, explain_tracing_errors
from diffopt._base.linalg import dot, largest
from diffopt._tracing.closure import Closure, closure
from diffopt._tracing.tapes.playing import taped
from diffopt.models.variational import _basis

_FEW_COMPONENTS = 4
"""Up to here each has a product of its own, which lets the solver's loop be a single kernel."""
_INITIAL_VALUE_WEIGHT = 1e3
"""The default start meets the right end by moving free initial values rather than by bending."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Functional:
    integrand: Closure
    """Of t and the derivatives."""
    interval: Array
    start: Array
    """Indexed [derivative, component], with 0 where the value is free; so is `end`."""
    end: Array
    free_start: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    """Flat indices into `start`."""
    fixed_end: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    degree: int = dataclasses.field(metadata={"static": True})

    @property
    def order(self) -> int:
        return len(self.start)

    @property
    def width(self) -> int:
        return math.prod(self.shape)

    @property
    def length(self) -> Array:
        return self.interval[1] - self.interval[0]

    @property
    def units(self) -> Array:
        """A column that turns each scaled derivative into the true one."""
        return self.length ** self.constant(self.order - 0.5 - np.arange(self.order + 1))[:, None]

    @property
    def times(self) -> Array:
        nodes, _ = _basis.quadrature(self.order, self.degree)
        return self.interval[0] + self.length * self.constant(nodes)

    @property
    def weights(self) -> Array:
        """Of the nodes; they add up to 1."""
        return self.constant(_basis.quadrature(self.order, self.degree)[1])

    @property
    def unknown_entries(self) -> np.ndarray:
        """Where the unknowns lie among the flattened coefficients."""
        expansion = self.start.size + np.arange((self.degree + 1) * self.width)
        return np.r_[np.array(self.free_start, int), expansion]

    def constant(self, array: np.ndarray) -> Array:
        return jnp.asarray(array, self.start.dtype)

    def placed(self, unknowns: Array) -> Array:
        """The unknowns among the coefficients, indexed [coefficient, component]; the rest is 0."""
        free = len(self.free_start)
        choice = self.constant(np.eye(self.start.size)[:, list(self.free_start)])
        return jnp.concatenate([dot(choice, unknowns[:free]), unknowns[free:]]).reshape(
            -1, self.width
        )

    def coefficients(self, unknowns: Array) -> Array:
        given = jnp.pad(self.start / self.units[:-1], ((0, self.degree + 1), (0, 0)))
        return given + self.placed(unknowns)

    def jet(self, unknowns: Array) -> Array:
        table = _basis.at_nodes(self.order, self.degree)
        rows = self.constant(table.reshape(-1, table.shape[-1]))
        coefficients = self.coefficients(unknowns)
        if self.width > _FEW_COMPONENTS:
            return dot(rows, coefficients).reshape(*table.shape[:2], self.width)
        columns = [dot(rows, column).reshape(table.shape[:2]) for column in coefficients.T]
        return jnp.stack(columns, axis=-1)

    def density(self, t: Array, scaled: Array) -> Array:
        """T F at one node."""
        derivatives = (scaled * self.units).reshape(-1, *self.shape)
        value = self.integrand(t, derivatives)
        hint = "It gets one time; sum over the components of x, as with jnp.sum(v**2)."
        return self.length * as_scalar(value, "The integrand", hint).astype(scaled.dtype)

    def end_matrix(self) -> np.ndarray:
        """From flattened coefficients to the fixed, scaled values at the right end."""
        at_end = _basis.series(self.order, self.degree)[:-1].sum(axis=1)
        return np.kron(at_end, np.eye(self.width))[list(self.fixed_end)]

    def normals(self) -> np.ndarray:
        """The gradients of `misses`: the paper's g_k, each of unit length."""
        rows = self.end_matrix()[:, self.unknown_entries]
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    def free_changes(self) -> np.ndarray:
        """Orthonormal columns that span the changes which keep the right end, by rising degree."""
        normals = self.normals()
        mixed = np.flatnonzero(normals.any(axis=0)).max(initial=-1) + 1
        others = np.eye(normals.shape[1] - mixed)
        first = scipy.linalg.null_space(normals[:, :mixed]) if mixed else np.zeros((0, 0))
        return scipy.linalg.block_diag(first, others)


class Sizes(NamedTuple):
    """What rounding is judged against."""

    value: Array
    """The integral of |F|."""
    derivatives: Array
    """The largest coefficient of x' and higher derivatives."""


def integral(unknowns: Array, functional: Functional) -> tuple[Array, Sizes]:
    """The integral of F, (6)."""
    values = jax.vmap(functional.density, (0, 1))(functional.times, functional.jet(unknowns))
    sizes = Sizes(
        dot(functional.weights, jnp.abs(values)), largest(functional.coefficients(unknowns)[1:])
    )
    return dot(functional.weights, values), sizes


def misses(unknowns: Array, functional: Functional) -> Array:
    """The signed distance of the unknowns from each condition at the right end, (13)."""
    matrix = functional.end_matrix()
    lengths = np.linalg.norm(matrix[:, functional.unknown_entries], axis=1)
    reached = dot(functional.constant(matrix), functional.coefficients(unknowns).ravel())
    choice = functional.constant(np.eye(functional.end.size)[list(functional.fixed_end)])
    wanted = dot(choice, (functional.end / functional.units[:-1]).ravel())
    return (reached - wanted) / functional.constant(lengths)


def starting_unknowns(functional: Functional, guess: Callable[[Array], Any] | None) -> Array:
    """Those of the guess; without one, of the admissible path whose z is shortest."""
    with explain_tracing_errors("guess"):
        t = jax.ShapeDtypeStruct((), functional.start.dtype)
        path = None if guess is None else closure(lambda guess, t: jnp.asarray(guess(t)), guess, t)
    return _starting_unknowns(functional, path)


@taped
def _starting_unknowns(functional: Functional, guess: Closure | None) -> Array:
    if guess is not None:
        return coefficients_of(guess, functional, "guess").ravel()[functional.unknown_entries]
    ease = np.where(functional.unknown_entries < functional.start.size, _INITIAL_VALUE_WEIGHT, 1)
    inverse = ease[:, None] * np.linalg.pinv(functional.normals() * ease)
    zero = functional.constant(np.zeros(ease.size))
    return -dot(functional.constant(inverse), misses(zero, functional))


def coefficients_of(path: Callable[[Array], Any], functional: Functional, name: str) -> Array:
    """The initial values of a user's path, and the expansion of its highest derivative."""

    def position(t: Array) -> Array:
        with explain_tracing_errors(name):
            x = jnp.asarray(path(t)).astype(t.dtype)
        if x.shape != functional.shape:
            raise ValueError(
                f"{name}(t) must have the shape {functional.shape} of the values in start and end, "
                f"not {x.shape}"
            )
        return x.ravel()

    derivatives: list[Callable[[Array], Array]] = [position]
    for _ in range(functional.order):
        derivatives.append(functools.partial(_rate, derivatives[-1]))
    initial = jnp.stack([derivative(functional.interval[0]) for derivative in derivatives[:-1]])
    highest = jax.vmap(derivatives[-1])(functional.times)
    basis = _basis.at_nodes(functional.order, functional.degree)[-1, :, functional.order :]
    expansion = dot(functional.constant(basis.T), functional.weights[:, None] * highest)
    return jnp.concatenate([initial / functional.units[:-1], expansion / functional.units[-1:]])


def _rate(function: Callable[[Array], Array], t: Array) -> Array:
    return jax.jvp(function, (t,), (jnp.ones_like(t),))[1]
