"""`explain`."""

import collections
import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from diffopt._base.display import Block, Displayed, Table
from diffopt._interior.dense import DenseFactors
from diffopt._lifted.operations import MAXIMUM, NORM, Step
from diffopt._lifted.patterns import TooLargeError
from diffopt._lifted.spectra import Spectral
from diffopt._solve import relay, semidefinite
from diffopt._solve.choice import NEWTON, has_matrix_kinks, place_of, surveyed
from diffopt._solve.interior import Interior
from diffopt._solve.members import Members
from diffopt._solve.minimize import Prepared, prepare
from diffopt._tracing.jaxprs import name_of, source_of
from diffopt._tracing.reading import blocks
from diffopt._tracing.reading.marks import known
from diffopt._tracing.reading.survey import FAIR_WORK

_KINDS = {
    "reduce_max": "max",
    "reduce_min": "min",
    "select_n": "where",
    **dict.fromkeys(["lt", "le", "gt", "ge", "eq", "ne"], "comparison"),
    "sqrt": "norm",
}


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation(Displayed):
    """How `minimize` sees a problem. It prints as a table."""

    unknowns: int
    inequalities: int
    equalities: int
    kinks: list[tuple[str, int, str]]
    """The kind, the number of entries and the source line of each."""
    unread: list[tuple[str, str, str]]
    """The operation, what becomes of it, and the source line."""
    convex: bool
    """Whether the rules of composition prove that it is."""
    not_convex_at: str
    """Otherwise the operation and the source line at which the proof stops."""
    solver: str
    """The one that runs first."""
    reason: str

    def _blocks(self) -> list[Block]:
        summary = {"unknowns": str(self.unknowns)}
        if self.inequalities or self.equalities:
            summary["constraints"] = f"{self.inequalities} in ineq, {self.equalities} in eq"
        summary["convex"] = "yes" if self.convex else "not proved"
        if self.not_convex_at:
            summary["convex"] += f": the proof stops at {self.not_convex_at}"
        found: list[Block] = [summary | {"solver": self.solver, "why": self.reason}]
        if self.kinks:
            found += [
                "",
                Table(["kink", "entries", "where"], [[*map(str, row)] for row in self.kinks]),
            ]
        if self.unread:
            found += ["", Table(["not read", "so", "where"], self.unread)]
        return found


def explain(
    fun: Callable[..., Any],
    x0: Any,
    *,
    args: Any = (),
    bounds: tuple[Any, Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    eq: Callable[..., Any] | None = None,
    has_aux: bool = False,
) -> Explanation:
    """Tell what `minimize` reads in a problem, and which solver it will run. Nothing is solved.

    The arguments are those of `minimize`.

    >>> import diffopt, jax.numpy as jnp
    >>> seen = diffopt.explain(lambda x: jnp.sum(jnp.abs(jnp.diff(x))) + x @ x, jnp.ones(5))
    >>> seen.solver, seen.kinks[0][:2]
    ('InteriorPoint()', ('abs', 4))
    """
    options = {"args": args, "bounds": bounds, "ineq": ineq, "eq": eq, "has_aux": has_aux}
    return explained(prepare(fun, x0, None, sign=1, **options))


@np.errstate(all="ignore")
def explained(prepared: Prepared) -> Explanation:
    task, x0, _, plan = prepared
    survey, opening = surveyed(task), relay.opened(task, x0, plan)
    solver, reason, problem = repr(plan.solver), str(opening), None
    unread = [
        (name_of(calls[-1]), "it may hide a kink", source_of(calls)) for calls in survey.obstacles
    ]
    conic = semidefinite.stated(task) if has_matrix_kinks(task, x0) else reason
    if not isinstance(conic, str):
        solver, reason = semidefinite.NAME, "it is convex, and has a matrix kink"
        problem, unread = conic.problem, []
    elif isinstance(opening, Interior):
        solver, reason, problem = repr(NEWTON), _in_words(opening), opening.solve.problem
    elif survey.work <= FAIR_WORK:
        reason = conic
        with contextlib.suppress(TooLargeError, blocks.UnreadableError):  # the reason tells
            problem = Members.of(task).read()
    if not plan.may_choose:
        solver, reason = repr(plan.solver), "you have named it"

    kinks = collections.Counter[tuple[str, str]]()
    listed = {(name, line) for name, _, line in unread}
    for node in problem.graph.nodes if problem else ():
        name, line = known(node.source[-1]) or name_of(node.source[-1]), source_of(node.source)
        if node.operation in (MAXIMUM, NORM):
            kinks["norm" if node.operation is NORM else _KINDS.get(name, name), line] += (
                node.columns.size
            )
        elif isinstance(node.operation, Spectral) and node.operation.name != "slogdet":
            kinks[node.operation.name, line] += 1
        elif isinstance(node.operation, Step):
            unread.append(
                (_KINDS.get(name, name), "a minimum on its switch is not certified", line)
            )
        elif isinstance(node.operation, blocks.Block) and (name, line) not in listed:
            unread.append((name, "JAX gives its derivatives", line))
    is_convex, obstacle = bool(problem and problem.convexity.of_problem[0]), ""
    if problem and not is_convex and (source := problem.proof().obstacle()):
        obstacle = place_of(source)
    return Explanation(
        task.layout.size,
        *task.constraint_counts,
        kinks=[(kind, count, line) for (kind, line), count in kinks.items()],
        unread=[*dict.fromkeys(unread)],
        convex=is_convex,
        not_convex_at=obstacle,
        solver=solver,
        reason=reason,
    )


def _in_words(interior: Interior) -> str:
    method = interior.solve.method
    kind = "dense" if isinstance(method.system.factors, DenseFactors) else "sparse"
    return f"it can be read, and a step factors a {kind} matrix of size {method.lifted.kept}"
