"""Which solver runs, and why."""

from typing import Any

import jax

from diffopt._interior.solve import Solve
from diffopt._problem.checkpoint import Checkpoint
from diffopt._problem.task import Task
from diffopt._tracing.jaxprs import CALLS, name_of, origin_of, programs_in, source_of
from diffopt._tracing.reading.matrices import MATRIX_KINKS
from diffopt._tracing.reading.survey import FAIR_WORK, Survey, survey
from diffopt.solvers._bfgs import BFGS
from diffopt.solvers._exact_penalty import ExactPenalty
from diffopt.solvers._interior_lagrangian import InteriorLagrangian
from diffopt.solvers._interior_point import InteriorPoint
from diffopt.solvers._lbfgs import LBFGS
from diffopt.solvers._parts.projection import within_bounds
from diffopt.solvers._parts.solver import Solver, require_solver
from diffopt.solvers._r_algorithm import RAlgorithm

NEWTON = InteriorPoint()
# The r-algorithm takes about 20 n steps. BFGS takes fewer, but is the first to fail where many
# kinks meet in badly scaled unknowns, and its matrix costs n^2 too.
_R_ALGORITHM_UP_TO = 500
_BFGS_UP_TO = 3000
_FAIR_SECONDS = {True: (3.0, 2e-5), False: (0.2, 2e-6)}
"""For a Newton step, and more for each unknown: with kinks or constraints, and without."""


def _default_for(size: int) -> Solver:
    if size <= _R_ALGORITHM_UP_TO:
        return RAlgorithm()
    return BFGS() if size <= _BFGS_UP_TO else LBFGS()


def solver_for(task: Task, solver: Solver | None, resume: Checkpoint | None = None) -> Solver:
    """The user's solver or the compiled default, wrapped in what it needs for constraints."""
    if solver is None:
        for writer in (
            solver_for(task, method()) for method in (RAlgorithm, BFGS, LBFGS) if resume
        ):
            if resume is not None and resume._solver == repr(writer):
                return writer
        solver = _default_for(task.layout.size)
    require_solver("solver", solver)
    if task.constrained and not solver.handles_constraints:
        solver = ExactPenalty(solver) if solver.handles_kinks else InteriorLagrangian(solver)
    return within_bounds(solver, task.bounds)


def surveyed(task: Task) -> Survey:
    total = Survey()
    for function, results in zip(task.functions, (1, 2), strict=False):
        if function is not None:
            part, varying = function.trace.part, [False] * len(function.numbers) + [True]
            total += survey(part._replace(outvars=part.outvars[:results]), varying)
    return total


def has_matrix_kinks(task: Task, x0: Any) -> bool:
    """Whether nothing else stands against reading it."""
    return bool(surveyed(task).obstacles) and not against_reading(task, x0, MATRIX_KINKS)


def against_reading(task: Task, x0: Any, also_read: tuple[str, ...] = ()) -> str | None:
    """Why the default does not try the interior-point method, as far as the traces tell."""
    if task.functions.grad is not None:
        return "it has a gradient of your own"
    if not _is_on_one_cpu((task, x0)):
        return "it runs on an accelerator or a mesh"
    found = surveyed(task)
    for calls in found.obstacles:
        if name_of(calls[-1]) not in also_read:
            return f"{place_of(calls)} is not read"
    if found.work > FAIR_WORK:
        return (
            f"its {found.operations} operations, with loops unrolled, would take too long to read"
        )
    return None


def place_of(calls: Any) -> str:
    if (name := name_of(calls[-1])) in CALLS:
        name = origin_of(programs_in(calls[-1])[0])[0].lstrip("_")
    return " at ".join(filter(None, [name, source_of(calls)]))


def against_stepping(solve: Solve) -> str | None:
    """Why it is not worth its steps, which only the data tell."""
    lifted = solve.method.lifted
    has_rows = lifted.size > lifted.bounds.stop - lifted.bounds.start
    seconds, (fixed, each) = solve.method.seconds, _FAIR_SECONDS[has_rows]
    if seconds > fixed + each * lifted.free.size:
        return f"a Newton step would take about {seconds:.1g} s"
    return None


def _is_on_one_cpu(tree: Any) -> bool:
    """Of a traced array only the mesh is known."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    known = [array for array in arrays if not isinstance(array, jax.core.Tracer)]
    devices: set[Any] = {device for array in known for device in array.sharding.device_set}
    platforms = [device.platform for device in devices]
    meshes = [
        jax.sharding.get_abstract_mesh(),
        *(jax.typeof(array).sharding.mesh for array in arrays),
    ]
    default = jax.config.jax_default_device or jax.default_backend()
    return (platforms or [getattr(default, "platform", default)]) == ["cpu"] and all(
        mesh.empty for mesh in meshes
    )
