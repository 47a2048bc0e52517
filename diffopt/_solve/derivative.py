"""The derivatives of a solution, as linear maps that the host computes from its KKT system."""

import dataclasses
import functools
import hashlib
import threading
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._base.control import as_data, is_traced
from diffopt._base.tolerances import COARSE
from diffopt._interior.finish import End
from diffopt._interior.narrow_data import has_lost_digits
from diffopt._interior.sensitivity import Arguments, Irregularity, Sensitivity
from diffopt._interior.settings import Settings
from diffopt._interior.solve import Solve
from diffopt._lifted.patterns import TooLargeError
from diffopt._problem.task import Functions, Task
from diffopt._solve.members import Members, chosen, chunks, count_of
from diffopt._tracing.cache import Recent
from diffopt._tracing.closure import closure
from diffopt._tracing.host_call import host_call
from diffopt._tracing.linear_map import linear_map
from diffopt._tracing.separation import separated

REASONS = {
    Irregularity.NOT_UNIQUE: "the minimiser is not unique, so the derivatives of x and aux are NaN",
    Irregularity.ON_THE_EDGE: (
        "a kink or constraint is just about to become active or inactive, so there are only "
        "one-sided derivatives"
    ),
    Irregularity.DEPENDENT: (
        "the active kinks and constraints are not independent, as with repeated data or a "
        "constraint that is given twice"
    ),
    Irregularity.HIDDEN_KINK: (
        "the interior-point method could not confirm a smooth piece at x. It probably lies on a "
        "kink or a jump that is not read; diffopt.explain lists those"
    ),
}
_MAX_STEPS = 200
_STARTS = Settings(first_barrier=1e-4), Settings()
"""The first stays with the minimum that it starts from, and the second is surer to end."""
_systems, _lock = Recent(1), threading.Lock()
"""One derivative makes several calls to the host, which need the same factors."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """All that stays fixed as a solution is differentiated."""

    task: Task
    """Its functions take x and the data that vary."""
    x: Array
    bounds_vary: bool = dataclasses.field(metadata={"static": True})
    takes_one_side: bool = dataclasses.field(metadata={"static": True})
    """Whether a one-sided derivative will do."""


class Changes(NamedTuple):
    x: Array
    fun: Array
    multipliers: Array


def separate(task: Task, varies: Task, x: Array, takes_one_side: bool) -> tuple[Solution, Any]:
    """The solution, and the function from a task to one vector of all that varies: the data,
    the lower bounds and the upper ones."""
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    functions = [f for f in task.functions[:2] if f is not None]
    flags = [f.numbers for f in varies.functions[:2] if f is not None]
    parts = [separated(f, 1 + k, flags[k], like) for k, f in enumerate(functions)]

    def data(task: Task) -> list[Array]:
        return [part.data(f.numbers) for part, f in zip(parts, task.functions, strict=False) if f]

    ends = np.cumsum([0] + [one.size for one in jax.eval_shape(data, task)])

    def rest(k: int, numbers: list[Any], x: Array, data: Array) -> Any:
        return parts[k].rest(numbers, x, data[ends[k] : ends[k + 1]])

    flat = jax.ShapeDtypeStruct((int(ends[-1]),), x.dtype)
    rests = (
        closure(functools.partial(rest, k), f.numbers, like, flat) for k, f in enumerate(functions)
    )
    fixed = dataclasses.replace(task, functions=Functions(*rests), bounds=None, has_aux=False)
    solution = jax.lax.stop_gradient(Solution(fixed, x, any(varies.bounds or ()), takes_one_side))
    sides = [np.full(x.shape, side, x.dtype) for side in (-np.inf, np.inf)]
    return solution, lambda task: jnp.concatenate([*data(task), *(task.bounds or sides)])


def changes_of(solution: Solution, given: Array, change: Array) -> Changes:
    """`given` is that vector. What has no derivative is NaN."""
    size, shifts = solution.x.size, sum(solution.task.constraint_counts)
    whole = jnp.pad(change, (0, size + shifts))
    response = _linear(_hessian_times, (solution, given), whole)[given.size :]
    return Changes(response[:size], jnp.sum(_gradient(solution, given) * change), response[size:])


def irregularity_of(solution: Solution, given: Array) -> Irregularity:
    """Outside compiled code."""
    with jax.core.eval_context(), _lock:
        arguments = jax.device_get((solution, given))
        return Irregularity(
            _examined(arguments, jax.tree.map(lambda _: False, arguments))[0].irregularity[0]
        )


def nan_if_refused(solution: Solution, given: Array, success: Array) -> Array:
    """1, or NaN for a solve that has failed. Compiled code cannot raise, so this warns of each
    refusal."""
    one = jax.ShapeDtypeStruct((), solution.x.dtype)
    if not is_traced((solution, given, success)):
        return jnp.ones((), one.dtype)
    return host_call(_warned, one, ((solution, given), success))


def _warned(arguments: Any, are_rows: Any) -> np.ndarray:
    success = np.broadcast_to(arguments[1], count_of(arguments, are_rows))
    with _lock:
        found = [one.irregularity for one in _examined(arguments[0], are_rows[0])]
    reasons = [REASONS[one] for one in np.unique(np.concatenate(found) * success) if one]
    for reason in reasons + ["it has failed"] * (not success.all()):
        warnings.warn(f"A derivative of a solve is NaN: {reason}.", RuntimeWarning, stacklevel=2)
    return np.where(success, 1, np.nan)


def _linear(function: Any, fixed: Any, vector: Array) -> Array:
    """A symmetric map."""
    return linear_map(function, function, fixed, vector)


@jax.custom_jvp
def _gradient(solution: Solution, given: Array) -> Array:
    return host_call(_on_host, given, ((solution, given), ()))


@_gradient.defjvp
def _gradient_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (solution, given), change = primals, tangents[1]
    whole = jnp.pad(change, (0, solution.x.size + sum(solution.task.constraint_counts)))
    return _gradient(*primals), _linear(_hessian_times, primals, whole)[: given.size]


@jax.custom_jvp
def _hessian_times(fixed: tuple[Solution, Array], vector: Array) -> Array:
    return host_call(_on_host, vector, (fixed, (vector,)))


@_hessian_times.defjvp
def _hessian_times_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (fixed, vector), change = primals, tangents[0][1]
    third = _linear(_third_times, primals, jnp.pad(change, (0, vector.size - change.size)))
    return _hessian_times(*primals), _linear(_hessian_times, fixed, tangents[1]) + third


@jax.custom_jvp
def _third_times(primals: Any, vector: Array) -> Array:
    return host_call(_on_host, vector, (primals[0], (primals[1], vector)))


@_third_times.defjvp
def _(*_: Any) -> Any:
    raise TypeError("A minimiser has derivatives up to the second, and its value up to the third")


class _Examined(NamedTuple):
    members: slice
    sensitivity: Sensitivity | None
    irregularity: np.ndarray


@np.errstate(all="ignore")
def _on_host(arguments: Any, are_rows: Any) -> np.ndarray:
    """The gradient of the least value, or its Hessian or third derivative times the vectors."""
    ((solution, given), vectors), count = arguments, count_of(arguments, are_rows)
    is_batch, size = any(jax.tree.leaves(are_rows[0])), solution.x.shape[-1]
    vectors = [
        np.broadcast_to(vector, (count, vector.shape[-1])).astype(float) for vector in vectors
    ]
    cuts, answers = given.shape[-1] + size * np.arange(-2, 2), []
    worst = Irregularity.NOT_UNIQUE if not vectors else Irregularity.NONE
    with _lock:
        for members, system, irregularity in _examined(arguments[0], are_rows[0]):
            is_sound = (irregularity == Irregularity.NONE) | (irregularity == worst)
            for rows in [members] if is_batch else [slice(k, k + 1) for k in range(count)]:
                own = [Arguments(*np.split(vector[rows], cuts, 1)) for vector in vectors]
                found = np.full((len(is_sound), (vectors or [given])[0].shape[-1]), np.nan)
                if system is not None and is_sound.any():
                    orders: Any = system.gradient, system.hessian_times, system.third_times
                    found[is_sound] = np.hstack(orders[len(own)](*own))[is_sound, : found.shape[1]]
                for vector in vectors:  # reverse mode sends zeros for results that it does not use
                    found[~vector[rows].any(axis=1)] = 0
                answers.append(found)
    return np.concatenate(answers)


@np.errstate(all="ignore")
def _examined(arguments: tuple[Solution, np.ndarray], are_rows: Any) -> list[_Examined]:
    (leaves, structure), digest = jax.tree.flatten(arguments), hashlib.sha256()
    for leaf in leaves:
        digest.update(np.ascontiguousarray(as_data(leaf)))
    key = structure, *jax.tree.leaves(are_rows), digest.digest()
    if (found := _systems.get(key)) is None:
        found = []
        for chunk in chunks(arguments[0].task, count_of(arguments, are_rows)):
            found += _examined_together(arguments, are_rows, chunk)
        _systems.put(key, found)
    return found


def _examined_together(arguments: Any, are_rows: Any, chunk: slice) -> list[_Examined]:
    count = chunk.stop - chunk.start
    solution, given = chosen(arguments, are_rows, chunk if count > 1 else chunk.start)
    x, given = (np.broadcast_to(a, (count, a.shape[-1])).astype(float) for a in (solution.x, given))
    data, lower, upper = (
        part.copy() for part in np.split(given, given.shape[1] - x.shape[1] * np.array([2, 1]), 1)
    )
    members = Members.of(solution.task, are_rows[0].task if count > 1 else None, count)
    eps = float(np.finfo(members.dtype).eps)
    try:
        problem = members._replace(lower=lower, upper=upper).read(data)
        # With its data among the columns it is not seen to be convex, and would not coarsen itself.
        coarse = [(problem.coarsened(), _STARTS[0])] if problem.graph.has_narrow_data else []
        for own, settings in [(problem, settings) for settings in _STARTS] + coarse:
            solve = Solve(own, x, settings, np.full(count, np.inf))
            first = solve.record.best
            solve.run(_MAX_STEPS)
            is_solved = solve.end == End.SOLVED
            if (is_solved := is_solved & ~has_lost_digits(own, first, solve.record.best)).all():
                break
        system = (
            Sensitivity(solve.method, solution.bounds_vary)
            if is_solved.any() and solve.is_whole
            else None
        )
    except TooLargeError:
        if count == 1:
            raise
        system = None
    if system is None and count > 1:
        return [
            one
            for k in range(chunk.start, chunk.stop)
            for one in _examined_together(arguments, are_rows, slice(k, k + 1))
        ]
    if system is None:
        return [_Examined(chunk, None, np.array([Irregularity.HIDDEN_KINK]))]
    found, record = system.irregularity.copy(), solve.record
    is_near = abs(system.x - x).max(axis=1) <= eps**COARSE * abs(x).max(axis=1)
    is_level = (
        abs(record.best.fun - first.fun)
        <= record.verdict.noise / eps**COARSE + eps**0.5 * record.verdict.terms
    )
    found[~is_solved | ~(is_level | is_near)] = Irregularity.HIDDEN_KINK
    found[(found == Irregularity.ON_THE_EDGE) & solution.takes_one_side] = Irregularity.NONE
    return [_Examined(chunk, system, found)]
