"""A variational problem on a mesh of pieces, as a sparse problem for `minimize`.

Each piece has its own initial values, and equations join it to the next. So every function of the
problem is a sum of terms that each see a few unknowns.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from diffopt._base.inputs import as_scalar
from diffopt._problem.result import Result
from diffopt._solve.minimize import minimize
from diffopt._tracing.closure import Closure
from diffopt.models.variational import _basis
from diffopt.models.variational._functional import Functional
from diffopt.models.variational._pieces import Pieces, applied
from diffopt.solvers._parts.solver import Solver

_ORIGIN = 3.0
"""The unknown of a coefficient that is 0. Solvers judge each unknown by its own size."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    functional: Functional
    side_integrands: tuple[Closure, ...]
    side_values: Array
    side_multipliers: Array
    """Estimates. A solver's own start at 0, which hides the curvature of Dido's problem."""
    ineq: Closure | None
    free_time: bool = dataclasses.field(metadata={"static": True})

    def integrands(self, t: Array, jet: Array) -> Array:
        """F, and then the integrand of each integral constraint, at one time."""
        hint = "It gets one time; sum over the components of x, as with jnp.sum(v**2)."
        functions = self.functional.integrand, *self.side_integrands
        values = [function(t, jet.reshape(-1, *self.functional.shape)) for function in functions]
        return jnp.stack([as_scalar(v, "An integrand", hint).astype(jet.dtype) for v in values])

    def limits(self, t: Array, jet: Array) -> Array:
        values = [] if self.ineq is None else self.ineq(t, jet.reshape(-1, *self.functional.shape))
        entries = [jnp.ravel(leaf).astype(jet.dtype) for leaf in jax.tree.leaves(values)]
        return jnp.concatenate([jnp.zeros(0, jet.dtype), *entries])


class Mesh(NamedTuple):
    knots: Any
    length: Any
    """Of the interval, when the unknown stretch of time is 1."""
    units: Any
    """Of each coefficient, so that the unknowns are near 1 on pieces of every width."""
    is_used: Any
    """0 for the terms that a piece with a constant highest derivative lacks, and otherwise 1."""


def at_all_nodes(function: Callable[[Array, Array], Array], times: Array, jets: Array) -> Array:
    """[piece, node, entry], from times [piece, node] and jets [derivative, piece, node, ...]."""
    return jax.vmap(jax.vmap(function, (0, 1)), (0, 1))(times, jets)


@functools.cache
def rule(order: int, degree: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights [piece, node], and the table that gives the derivatives there.

    On the two end pieces the nodes crowd to the end, which integrates 1 / sqrt(t) exactly.
    """
    plain, weight = _basis.quadrature(order, degree)
    nodes, weights = np.tile(plain, (count, 1)), np.tile(weight, (count, 1))
    nodes[0], nodes[-1] = plain**2, 1 - plain[::-1] ** 2
    weights[0], weights[-1] = 2 * plain * weight, 2 * plain[::-1] * weight
    values = legendre.legvander(2 * nodes - 1, order + degree)
    return nodes, weights, values @ _basis.series(order, degree)[:, None]


def solve_on_mesh(
    problem: Problem, start: Pieces, is_flat: np.ndarray, solver: Solver, options: dict[str, Any]
) -> tuple[Pieces, Result]:
    is_used = np.ones_like(start.coefficients)
    is_used[is_flat, start.order + 1 :] = 0
    mesh = Mesh(start.knots, np.float64(start.length), _units(start), is_used)
    first = _ORIGIN + is_used * start.coefficients / mesh.units, np.ones(int(problem.free_time))
    ineq = None if problem.ineq is None else _limits
    found = minimize(
        _integral, first, solver, args=(problem, mesh), eq=_joints, ineq=ineq, **options
    )
    coefficients, length = _path(found.x, mesh)
    return start._replace(coefficients=np.asarray(coefficients), length=float(length)), found


def typical_sizes(path: Pieces) -> np.ndarray:
    """[derivative, component]: the mean size, or for x the range; never 0."""
    values = path.within_each(np.linspace(0, 1, 9))
    sizes = np.sum(np.diff(path.knots)[:, None] * np.abs(values).mean(axis=2), axis=1)
    span = np.ptp(values[0], axis=(0, 1))
    # A component that does not move is measured by the others, or by its own value.
    moves = span > 1e-9 * sizes[0]
    still = span[moves].max() if moves.any() else sizes[0].max() or 1.0
    span = np.maximum(span, np.where(span > 1e-9 * still, 1e-6 * sizes[0], still))
    sizes[0] = 0
    return np.maximum(sizes, span / path.length ** np.arange(path.order + 1)[:, None])


def _units(path: Pieces) -> np.ndarray:
    local = np.abs(path.within_each(np.linspace(0, 1, 9))).max(axis=2)
    units = np.maximum(local, typical_sizes(path)[:, None])
    return units[np.minimum(np.arange(path.coefficients.shape[1]), path.order)].swapaxes(0, 1)


def _path(unknowns: Any, mesh: Mesh) -> tuple[Array, Array]:
    scaled, stretch = unknowns
    length = mesh.length * jnp.exp(stretch[0] - 1) if stretch.size else mesh.length
    return (scaled - _ORIGIN) * mesh.units * mesh.is_used, length


def _sampled(function: Any, unknowns: Any, problem: Problem, mesh: Mesh) -> tuple[Array, Array]:
    """The function at the nodes, and their weights."""
    (coefficients, length), functional = _path(unknowns, mesh), problem.functional
    nodes, weights, table = rule(functional.order, functional.degree, len(coefficients))
    durations = length * jnp.diff(mesh.knots)
    times = functional.interval[0] + length * mesh.knots[:-1, None] + durations[:, None] * nodes
    values = at_all_nodes(function, times, applied(table, durations, coefficients))
    return values, durations[:, None] * weights


def _integral(unknowns: Any, problem: Problem, mesh: Mesh) -> Array:
    values, weights = _sampled(problem.integrands, unknowns, problem, mesh)
    unused = jnp.sum((1 - mesh.is_used) * (unknowns[0] - _ORIGIN) ** 2)  # keeps the Hessian regular
    totals = jnp.sum(weights[..., None] * values, (0, 1))
    return (
        totals[0] + jnp.sum(problem.side_multipliers * (totals[1:] - problem.side_values)) + unused
    )


def _limits(unknowns: Any, problem: Problem, mesh: Mesh) -> Array:
    return _sampled(problem.limits, unknowns, problem, mesh)[0].ravel()


def _joints(unknowns: Any, problem: Problem, mesh: Mesh) -> Array:
    """The gaps between pieces, the misses at the two ends, and those of the side integrals."""
    (coefficients, length), functional = _path(unknowns, mesh), problem.functional
    order = functional.order
    at_end = _basis.series(order, functional.degree).sum(axis=1)[:, None, None]
    ends = applied(at_end, length * jnp.diff(mesh.knots), coefficients)[:-1, :, 0].swapaxes(0, 1)
    starts, units = coefficients[:, :order], mesh.units[:, :order]
    fixed_start = np.setdiff1d(np.arange(functional.start.size), functional.free_start)
    misses = [
        ((starts[1:] - ends[:-1]) / units[1:]).ravel(),
        ((starts[0] - functional.start) / units[0]).ravel()[fixed_start],
        ((ends[-1] - functional.end) / units[-1]).ravel()[np.array(functional.fixed_end, int)],
    ]
    if problem.side_integrands:
        values, weights = _sampled(problem.integrands, unknowns, problem, mesh)
        misses.append(jnp.sum(weights[..., None] * values[..., 1:], (0, 1)) - problem.side_values)
    return jnp.concatenate(misses)
