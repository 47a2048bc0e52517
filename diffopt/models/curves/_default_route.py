"""The default route: Newton's method from one good start, then from many, then the r-algorithm."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from diffopt._base.control import select
from diffopt._base.linalg import largest
from diffopt._problem.status import Status
from diffopt._solve.minimize import minimize
from diffopt.models.curves import _reduced
from diffopt.models.curves._batching import repair_if
from diffopt.models.curves._newton import judged, newton
from diffopt.models.curves._polynomial import derivative, largest_size
from diffopt.models.curves._problem import Attempt, Problem
from diffopt.models.curves._quadrature import ACCURATE, Rule
from diffopt.solvers import RAlgorithm, SwitchingField

_QUICK, _QUICK_CHECK = Rule(20, adaptive=False), Rule(32, adaptive=False)
_SEARCHED_LENGTH = 12.0
_SEARCHED_HEIGHTS = (-10.0, -6.0, -3.5, -2.0, -0.7, 0.7, 2.0, 3.5, 6.0, 10.0)
_SEARCHED_ACROSS = 12
_GROUP = 24
_MAX_TURNING_RATE = 500.0
# Newton's method confirms the result, so the plain r-algorithm will do, and it compiles sooner.
_FALLBACK = SwitchingField(RAlgorithm.classic(dilation=2, initial_step=0.5, step_shrink=0.95))


def solve(problem: Problem, guess: Array | None) -> Attempt:
    """`guess` is (a, b, c, S)."""
    attempt, unsettled = _from_first_shape(problem, guess)
    attempt = repair_if(unsettled, _from_many_shapes, problem, attempt)
    return repair_if(_is_open(attempt), _by_r_algorithm, problem, attempt)


@jax.jit
def _is_open(attempt: Attempt) -> Array:
    return attempt.status == Status.INFEASIBLE.value


@jax.jit
def _from_first_shape(problem: Problem, guess: Array | None) -> tuple[Attempt, Array]:
    """The attempt, and whether a wider search could better it."""
    first = _reduced.first_shape(problem)
    shape = newton(problem, first, _QUICK, max_steps=8)
    attempt = judged(problem, shape, _QUICK_CHECK)
    # A solution far from its start is one of several, and perhaps not the shortest.
    unsettled = _is_open(attempt) | (largest(shape - first) > 1)
    if guess is None:
        return attempt, unsettled
    guided = judged(problem, newton(problem, _reduced.shape_of(problem, guess), ACCURATE, 20))
    is_like_guess = guided.solved & (jnp.abs(guided.unknowns[3] / guess[3] - 1) <= 0.25)
    return select(is_like_guess, guided, attempt), unsettled & ~is_like_guess


@jax.jit
def _from_many_shapes(problem: Problem, attempt: Attempt) -> Attempt:
    """Try a grid of starts, a group at a time, until a group holds a solution."""
    groups = _ranked_starts(problem).reshape(-1, _GROUP, 2 if problem.control is None else 3)
    longest = jnp.maximum(_SEARCHED_LENGTH, jnp.exp(groups[0, 0, 1]))

    def from_start(start: Array) -> Attempt:
        return judged(problem, newton(problem, start, ACCURATE, 20, longest))

    def try_group(carry: tuple[Array, Attempt]) -> tuple[Array, Attempt]:
        tried, best = carry
        found = jax.vmap(from_start)(groups[tried])
        found = jax.tree.map(lambda rows, row: jnp.append(rows, row[None], axis=0), found, best)
        return tried + 1, _best_of(problem, found)

    def goes_on(carry: tuple[Array, Attempt]) -> Array:
        tried, best = carry
        return (tried == 0) | (~best.solved & (tried < len(groups)))

    return lax.while_loop(goes_on, try_group, (jnp.int32(0), attempt))[1]


def _ranked_starts(problem: Problem) -> Array:
    dtype = problem.start.dtype
    longest = jnp.clip(problem.max_length, 1, _SEARCHED_LENGTH)
    across = (jnp.arange(_SEARCHED_ACROSS, dtype=dtype) + 0.5) / _SEARCHED_ACROSS
    grid = [axis.ravel() for axis in jnp.meshgrid(across, jnp.array(_SEARCHED_HEIGHTS, dtype))]
    starts = jax.vmap(lambda a, h: _reduced.spread(problem, a, h, longest))(*grid)
    misses = jax.vmap(lambda start: _reduced.misses(problem, start, _QUICK_CHECK))(starts)
    # Short starts come early, since a short solution is wanted.
    demerit = (jnp.linalg.norm(misses, axis=1) + 0.5) * jnp.exp(starts[:, 1] / 2)
    return jnp.vstack([_reduced.first_shape(problem), starts[jnp.argsort(demerit)[:-1]]])


def _best_of(problem: Problem, found: Attempt) -> Attempt:
    """The shortest solution, or else the nearest miss."""
    excess = jnp.max(jax.vmap(problem.excess)(found.unknowns), axis=1, initial=0)
    miss = jnp.nan_to_num(found.residual + excess, nan=jnp.inf)
    shortest = jnp.argmin(jnp.where(found.solved, found.unknowns[:, 3], jnp.inf))
    best = jnp.where(jnp.any(found.solved), shortest, jnp.argmin(miss))
    return jax.tree.map(lambda rows: rows[best], found)


@jax.jit
def _by_r_algorithm(problem: Problem, attempt: Attempt) -> Attempt:
    """The least sum of absolute misses within the limits, which needs no regular Jacobian."""
    start = _reduced.shape_of(problem, attempt.unknowns[:4])
    start = jnp.where(jnp.all(jnp.isfinite(start)), start, _reduced.first_shape(problem))
    shape = minimize(_misfit, start, _FALLBACK, args=(problem,), ineq=_limits, max_steps=400).x
    polished = judged(problem, newton(problem, shape, ACCURATE, 20))
    return select(polished.solved, polished, judged(problem, shape))


def _misfit(shape: Array, problem: Problem) -> Array:
    return jnp.sum(jnp.abs(_reduced.misses(problem, shape, ACCURATE)))


def _limits(shape: Array, problem: Problem) -> tuple[Array, Array]:
    turning_rate = largest_size(derivative(_reduced.phase(problem, shape)))
    excess = problem.excess(_reduced.unknowns_of(problem, shape))
    return excess, turning_rate / _MAX_TURNING_RATE - 1
