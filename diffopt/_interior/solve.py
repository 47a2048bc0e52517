"""A whole solve: the barrier method, and where that jams a phase that restores feasibility."""

import enum
from typing import Any, NamedTuple

import numpy as np

from diffopt._interior.finish import Candidate, judged
from diffopt._interior.method import End, Method, Report
from diffopt._interior.settings import Settings, blas_threads_for
from diffopt._lifted.patterns import Vector
from diffopt._lifted.problem import Problem

_CLEARLY = 100
"""In multiples of the noise."""


class Phase(enum.IntEnum):
    FIRST = 0
    RESTORING = 1
    """The largest violation is made least, whatever becomes of the objective."""
    AGAIN = 2


class Record(NamedTuple):
    """How far each member has come."""

    best: Candidate
    end: Vector
    """Of the phase."""
    nit: Vector
    nfev: Vector
    noise: Vector
    terms: Vector
    stationarity: Vector
    """These three are of the last step; see `Report`."""
    phase: Vector
    start: np.ndarray
    """The x at which the phase began. It decides which kinks are lifted."""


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
        x, none = (
            np.clip(x, self.problem.lower, self.problem.upper),
            np.zeros(self.problem.constraints.shape),
        )
        best, blanks = judged(self.problem, x, none, none), np.zeros((3, len(x)))
        self.restore(Record(best, 0 * nit, nit, nfev + 1, *blanks, np.array(Phase.FIRST), x))

    def restore(self, record: Record) -> None:
        """At the beginning of its phase."""
        self.record, problem = record, self.problem
        if record.phase == Phase.RESTORING:
            problem = Problem(
                problem.graph.with_least_violation(), problem.lower, problem.upper, problem.data
            )
        vars(self).pop("method", None)  # its memory is needed
        self.method = Method(problem, record.start, self._settings)

    def leave_out(self, members: Vector) -> None:
        self.record = self.record._replace(end=np.where(members, End.STALLED, self.record.end))

    @property
    def is_whole(self) -> bool:
        """Whether `method` has the last iterate of every member that has not failed."""
        return self.record.phase == Phase.FIRST or (
            self.problem.members == 1 and self.record.phase == Phase.AGAIN
        )

    @property
    def goes_on(self) -> Vector:
        return (self.record.end == End.NOT_YET) | (self.record.end == End.NEXT_PHASE)

    @np.errstate(all="ignore")
    def step(self, max_steps: int) -> Report:
        """A member that has ended its phase waits for the others."""
        record, may_step = self.record, self.record.nit < max_steps
        if not (wanted := (record.end == End.NOT_YET) & may_step).any():
            wanted = (record.end == End.NEXT_PHASE) & may_step
            end = np.where(wanted, End.NOT_YET, record.end)
            self.restore(
                record := record._replace(end=end, phase=record.phase + 1, start=record.best.x)
            )
        with blas_threads_for(self.method.seconds):
            report = self.method.step(wanted)
        report = (
            self._restoring(report) if record.phase == Phase.RESTORING else self._descending(report)
        )
        is_better = report.candidate.is_no_worse(record.best) | (report.end == End.SOLVED)
        self.record = record._replace(
            best=report.candidate.where(wanted & is_better, record.best),
            end=np.where(wanted, report.end, record.end),
            nit=record.nit + (wanted & (report.end != End.NON_FINITE)),
            nfev=record.nfev + wanted * report.evaluations,
            **{
                name: np.where(wanted, getattr(report, name), getattr(record, name))
                for name in ("noise", "terms", "stationarity")
            },
        )
        return report

    def _descending(self, report: Report) -> Report:
        found, best, end = report.candidate, self.record.best, report.end
        runs_off = (found.fun == -np.inf) | (abs(found.x).max(axis=1) > self._horizon)
        end[runs_off & (found.worth < best.worth)] = End.UNBOUNDED
        if self.record.phase == Phase.FIRST:
            is_lost = (end == End.STALLED) | (end == End.NON_FINITE)
            is_outside = (found.violation > 0) & (np.minimum(found.worth, best.worth) == np.inf)
            end[is_outside & (is_lost | report.is_jammed)] = End.NEXT_PHASE
        return report

    def _restoring(self, report: Report) -> Report:
        none, end = np.zeros(self.problem.constraints.shape), report.end
        found = judged(self.problem, report.candidate.x, none, none)
        is_met = found.violation <= _CLEARLY * report.noise * (end != End.NOT_YET)
        end[end == End.SOLVED] = End.INFEASIBLE
        end[is_met] = End.NEXT_PHASE
        return report._replace(candidate=found)
