"""A whole solve: the barrier method, begun again where it jams or finds a way on.

Where it jams at the constraints, a phase that restores feasibility comes between. That makes the
largest violation least, whatever becomes of the objective.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from diffopt._interior.candidates import Candidate, candidate_at
from diffopt._interior.finish import End, Verdict
from diffopt._interior.method import Method, Report
from diffopt._interior.narrow_data import Ending, better_of, follows_rounding
from diffopt._interior.settings import (
    Settings,
    blas_threads_for,
    by_member,
    positive_or,
    rows_of,
    with_rows,
)
from diffopt._lifted.patterns import Vector
from diffopt._lifted.problem import Problem

_JAMMED_STEPS = 5
_CLEARLY = 1000
"""In multiples of the noise."""
_LARGE, _FEW_LEFT = 5_000, 1 / 3
"""Entries from which a step costs more than its Python, and a share of the members."""


class Record(NamedTuple):
    """How far each member has come."""

    best: Candidate
    verdict: Verdict
    """That of its last step."""
    nit: Vector
    nfev: Vector
    was_restored: Vector
    left_at: Vector
    """The last value from which it went on, though the equations held."""
    is_restoring: Vector
    start: np.ndarray
    """The x at which the method began. It decides which kinks are lifted."""
    eased: np.ndarray
    """What is taken off each constraint, where they conflict only by the rounding of their data."""


class Solve:
    def __init__(
        self, problem: Problem, x: np.ndarray, settings: Settings, horizon: Vector
    ) -> None:
        """A value that still falls where x is beyond `horizon` is unbounded."""
        self.problem, self._settings, self._horizon = problem, settings, horizon
        self.begin_at(x, np.zeros((2, len(x)), int))

    def begin_at(self, x: np.ndarray, counts: Any = None) -> None:
        """By default the counts go on."""
        nit, nfev = (self.record.nit, self.record.nfev) if counts is None else counts
        best = candidate_at(self.problem, np.clip(x, self.problem.lower, self.problem.upper))
        zero, never = np.zeros(len(x)), np.full(len(x), np.inf)
        verdict = Verdict(0 * nit, zero, zero, zero, never, zero, best.x)
        phase = np.array(False), best.x, np.zeros(best.multipliers.shape)
        self._origin, self._fine, self._is_coarse = best, (best, verdict), False
        self.restore(Record(best, verdict, nit, nfev + 1, nit < 0, never, *phase))

    def restore(self, record: Record) -> None:
        """With the method at its start."""
        self.record, problem = record, self.problem
        if self._is_coarse:
            problem = problem.coarsened()
        if record.is_restoring:
            problem = problem.with_graph(problem.graph.with_least_violation())
        elif record.eased.any():
            problem = problem.with_graph(problem.graph.eased_by(record.eased))
        vars(self).pop("method", None)  # its memory is needed
        self.method = Method(problem, record.start, self._settings)

    @property
    def end(self) -> Vector:
        return self.record.verdict.end

    @property
    def goes_on(self) -> Vector:
        return (self.end == End.NOT_YET) | (self.end >= End.TO_RESTORE)

    @property
    def is_whole(self) -> bool:
        """Whether `method` has the last iterate of every member."""
        has_restarted = self.record.was_restored | (self.record.left_at < np.inf) | self._is_coarse
        return not self.record.is_restoring and (
            self.problem.members == 1 or not has_restarted.any()
        )

    def set_end(self, members: Vector, end: End) -> None:
        verdict = self.record.verdict._replace(end=np.where(members, end, self.end))
        self.record = self.record._replace(verdict=verdict)

    def run(self, max_steps: int) -> None:
        while (self.goes_on & (self.record.nit < max_steps)).any():
            self.step(max_steps)

    def run_thinning_out(self, max_steps: int) -> None:
        """As `run`, but the last members of a large batch go on as a batch of their own. `method`
        then lacks their iterates."""
        is_large = self.method.system.terms.rows.numbers.size > _LARGE
        while (left := self.goes_on & (self.record.nit < max_steps)).any():
            if is_large and left.mean() <= _FEW_LEFT:
                (rest := self._only(left)).run_thinning_out(max_steps)
                self.record = with_rows(self.record, left, rest.record)
            else:
                self.step(max_steps)

    @np.errstate(all="ignore")
    def _only(self, members: Vector) -> "Solve":
        rest, own = copy.copy(self), (self._horizon, self._origin, self._fine, self.record)
        rest.problem = self.problem.only(members)
        rest._horizon, rest._origin, rest._fine, record = rows_of(own, members)
        rest.restore(record)
        state, fresh = self.method.state_of(members), rest.method.state
        # Alone, a member may be proved convex and lift other kinks. Then they begin again.
        if (state.z.size, state.slack.size) == (fresh.z.size, fresh.slack.size):
            rest.method.restore(state)
        return rest

    @np.errstate(all="ignore")
    def step(self, max_steps: int) -> Report:
        """A member that is to begin again waits for the others."""
        may_step = self.record.nit < max_steps
        if not (wanted := may_step & (self.end == End.NOT_YET)).any():
            phase = self.end[may_step & self.goes_on].min()
            self.set_end(wanted := may_step & (self.end == phase), End.NOT_YET)
            self._is_coarse |= phase == End.TO_COARSEN
            restores, start = np.array(phase == End.TO_RESTORE), self.record.verdict.onward
            self.restore(self.record._replace(is_restoring=restores, start=start))
        with blas_threads_for(self.method.seconds):
            report = self.method.step(wanted)
        report = self._restoring(report) if self.record.is_restoring else self._descending(report)
        record, found = self.record, report.candidate
        end = np.where(wanted, report.verdict.end, self.end)
        best = found.where(
            wanted & (found.is_no_worse(record.best) | (end == End.SOLVED)), record.best
        )
        verdict = Verdict(*by_member(wanted, report.verdict, record.verdict))
        verdict.onward[end == End.TO_RESTORE] = best.x[end == End.TO_RESTORE]
        self.record = record._replace(
            best=best,
            verdict=verdict,
            nit=record.nit + (wanted & (end != End.NON_FINITE)),
            nfev=record.nfev + wanted * report.evaluations,
            was_restored=record.was_restored | (end == End.TO_RESTORE),
            left_at=np.where(
                wanted & (end == End.TO_DESCEND) & ~record.is_restoring, found.worth, record.left_at
            ),
        )
        if self.problem.graph.has_narrow_data and not record.is_restoring:
            self._heed_narrow_data(wanted)
        return report

    def _heed_narrow_data(self, stepped: Vector) -> None:
        record = self.record
        own = record.best, record.verdict
        if self._is_coarse:
            if (has_ended := stepped & ~self.goes_on).any():
                depth = positive_or(self.method.depth, abs(self._origin.fun))
                better = better_of(self.problem, self._fine, own, depth)
                best, verdict = _chosen(has_ended, better, own)
                self.record = record._replace(best=best, verdict=verdict)
        elif (is_off := stepped & follows_rounding(self.problem, self._origin, own)).any():
            end = np.full_like(self.end, End.TO_COARSEN)
            anew = self._origin, record.verdict._replace(end=end, onward=self._origin.x)
            self._fine, (best, verdict) = (
                _chosen(is_off, own, self._fine),
                _chosen(is_off, anew, own),
            )
            self.record = record._replace(
                best=best,
                verdict=verdict,
                was_restored=record.was_restored & ~is_off,
                left_at=np.where(is_off, np.inf, record.left_at),
            )

    def _descending(self, report: Report) -> Report:
        record, found, (end, noise, *_) = self.record, report.candidate, report.verdict
        # Back at the value that it left, it has shown that the way on was none.
        end[(end == End.TO_DESCEND) & (found.worth >= record.left_at - noise)] = End.SOLVED
        end[(end == End.SOLVED) & (found.worth > record.best.worth + noise)] = End.STALLED
        runs_off = (found.fun == -np.inf) | (abs(found.x).max(axis=1) > self._horizon)
        end[runs_off & (found.worth < record.best.worth)] = End.UNBOUNDED
        is_lost = (
            (end == End.STALLED)
            | (end == End.NON_FINITE)
            | (self.method.state.progress.jammed >= _JAMMED_STEPS)
        )
        is_outside = (found.violation > 0) & (np.minimum(found.worth, record.best.worth) == np.inf)
        end[is_lost & is_outside & ~record.was_restored] = End.TO_RESTORE
        return report

    def _restoring(self, report: Report) -> Report:
        problem, (end, noise, terms, *_) = self.problem, report.verdict
        found, has_ended = candidate_at(problem, report.candidate.x), end != End.NOT_YET
        is_met = found.violation <= _CLEARLY * noise * has_ended
        if (
            is_rounding := has_ended & ~is_met & (found.violation <= problem.graph.rounding * terms)
        ).any():
            constraints = problem.outputs(problem.values(found.x).columns).constraints
            is_eased = is_rounding[:, None] & (problem.violations(constraints) > 0)
            eased = np.where(is_eased, constraints, self.record.eased)
            self.record, is_met = self.record._replace(eased=eased), is_met | is_rounding
        end[end == End.TO_DESCEND] = End.STALLED
        end[end == End.SOLVED] = End.INFEASIBLE
        end[is_met] = End.TO_DESCEND
        return report._replace(candidate=found)


def _chosen(members: Vector, new: Ending, old: Ending) -> Ending:
    return new[0].where(members, old[0]), Verdict(*by_member(members, new[1], old[1]))
