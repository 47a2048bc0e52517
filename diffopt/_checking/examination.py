"""Which derivatives are compared along which directions, and with what tolerance."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from diffopt._base.tolerances import COARSE
from diffopt._checking.differences import SAFETY, Differences, Range, allowed_range, differences
from diffopt._checking.doubts import CAUSES, Doubt, doubts
from diffopt._checking.report import Comparison, GradientReport, TaylorTest, excess_of
from diffopt._checking.subject import Subject
from diffopt._problem.result import NAN_GRADIENT_ADVICE

_MAX_COORDINATES = 32
_RANDOM_DIRECTIONS = 6
_SUSPECTS = 6
_MAX_NAMED = 5
_ANALYTIC, _REVERSE, _FORWARD = "analytic", "reverse mode", "forward mode"


class Examination:
    """One gradient check. Slopes are indexed [row, direction], and Jacobians [row, entry of x]."""

    def __init__(
        self,
        subject: Subject,
        formula: Callable[..., Any] | None,
        rtol: float,
        rng: np.random.Generator,
    ) -> None:
        self.subject, self.rtol, self.rng = subject, rtol, rng
        x = subject.x
        self.value = subject.values(np.zeros((1, x.size)), np.zeros((1, 1)))[0, :, 0]
        self.sizes = np.where(x == 0, 1, np.maximum(np.abs(x), 1e-12))
        self.sources: dict[str, Callable[[np.ndarray], Any]] = {_REVERSE: subject.reverse}
        if formula is not None:
            self.sources[_ANALYTIC] = functools.partial(subject.analytic, formula)
        found = {name: source(x) for name, source in self.sources.items()}
        self.jacobians = {name: matrix for name, matrix in found.items() if matrix is not None}

    def report(self) -> GradientReport:
        if not np.isfinite(self.subject.x).all():
            return GradientReport((), None, False, ("x contains NaN or inf.",))
        if not np.isfinite(self.value).all():
            return GradientReport((), None, False, ("The function is NaN or inf at x.",))
        mixed = self._mixed_directions()
        entries = self._entries_to_difference(mixed)
        directions = np.vstack([*map(self._coordinate, entries), mixed])
        slopes = {name: _along(matrix, directions) for name, matrix in self.jacobians.items()}
        if (forward := self.subject.forward(directions)) is not None:
            slopes[_FORWARD] = forward
        if not slopes:
            raise TypeError("JAX cannot differentiate the function, and no analytic was given")

        found = differences(self.subject, directions, self.value, self._noise)
        allowed = self._allowed(found, directions, len(entries))
        kink = bool(allowed.bend.any())
        against = "one-sided slopes" if kink else "differences"
        along = functools.partial(self._compare_along, entries)
        slack = allowed.slack.copy()
        if len(entries) == self.sizes.size and not kink:
            slack[:, len(entries) :] = np.inf  # the entries already say everything
        comparisons = [
            along(name, against, slope, allowed.nearest(slope), slack)
            for name, slope in slopes.items()
        ]
        if _FORWARD in slopes and _REVERSE in slopes:
            slack = np.where(allowed.bend, np.inf, self._mode_slack(found, directions))
            comparisons.append(along(_FORWARD, _REVERSE, slopes[_FORWARD], slopes[_REVERSE], slack))
        if _ANALYTIC in slopes and _REVERSE in slopes:
            comparisons.append(self._compare_entries(entries, allowed))
        tested = slopes.get(_ANALYTIC, next(iter(slopes.values())))
        taylor = None if kink else _taylor_test(found, tested, allowed, self._noise)
        unverified = self._unverified(entries, found, directions, slopes)
        notes = self._notes(slopes, allowed) + _reasons(unverified)
        return GradientReport(tuple(comparisons), taylor, kink, notes, tuple(unverified))

    def _unverified(
        self, entries: list[int], found: Differences, directions: np.ndarray, slopes: dict[str, Any]
    ) -> dict[str, Doubt]:
        """A small x is judged by its entries. A large one is by its mixed directions, and its
        entries only say where the trouble is."""
        claimed, count = np.max(np.abs(list(slopes.values())), axis=0), len(entries)
        allowed = self._allowed(found, directions, len(directions))
        causes = doubts(found, allowed, claimed, self._noise, self.subject.eps)
        named = {}
        for row, (single, mixed) in enumerate(zip(*np.hsplit(causes, [count]), strict=True)):
            if count < self.sizes.size and not mixed.any():
                continue
            for column in np.flatnonzero(single):
                named[self._entry_name(row, entries[column])] = Doubt(single[column])
            if count < self.sizes.size and not single.any():
                named[self._mixed_name(row)] = Doubt(mixed.max())
        return named

    @functools.cached_property
    def _noise(self) -> np.ndarray:
        """The rounding error in each row of the function: its own, and that which x passes on."""
        jacobian = next(iter(self.jacobians.values()), np.zeros(self.sizes.size))
        passed_on = _finite(np.abs(jacobian)) @ np.abs(self.subject.x)
        return 2 * self.subject.eps * (np.abs(self.value) + passed_on)

    @functools.cached_property
    def _entry_slack(self) -> np.ndarray:
        """How far two exact formulas for the Jacobian may differ by rounding."""
        if not self.jacobians:
            return np.zeros((self.value.size, self.subject.x.size))
        name, matrix = next(iter(self.jacobians.items()))
        size, eps = _finite(np.abs(matrix)), self.subject.eps
        # Near a minimum the entries are small differences of terms whose size a nudge of x shows.
        wobble = np.zeros_like(size)
        for nudge in 32 * eps * self.sizes * self.rng.uniform(-2, 2, (2, self.sizes.size)):
            near, far = (self.sources[name](self.subject.x + k * nudge) for k in (1, 2))
            wobble += _finite(np.abs(far - near))
        return self.rtol * size + wobble + SAFETY * eps * size.max(axis=1, keepdims=True)

    def _mode_slack(self, found: Differences, directions: np.ndarray) -> np.ndarray:
        """How far the two modes may differ. A gradient that jumps about is no excuse."""
        sizes = _along(_finite(np.abs(self.jacobians[_REVERSE])), np.abs(directions))
        secants = _finite(np.abs(found.rises[-1]) / found.steps[-1])
        scale = np.maximum(sizes, secants).max(axis=1) + np.abs(self.value)
        most = self.rtol * sizes + self.subject.eps**COARSE * scale[:, None]
        return np.minimum(_along(self._entry_slack, np.abs(directions)), most)

    def _coordinate(self, entry: int) -> np.ndarray:
        return np.where(np.arange(self.sizes.size) == entry, self.sizes, 0)

    def _mixed_directions(self) -> np.ndarray:
        """Random ones, after one that moves all entries alike and so keeps a tie tied."""
        x = self.subject.x
        typical = min(np.sqrt(np.mean(x**2)), 1) or 1
        shape = (2 if x.size <= _MAX_COORDINATES else _RANDOM_DIRECTIONS, x.size)
        random = self.rng.choice([-1, 1], shape) * self.rng.uniform(0.5, 1, shape)
        return np.vstack([np.full(x.size, typical), random * np.maximum(np.abs(x), typical)])

    def _entries_to_difference(self, mixed: np.ndarray) -> list[int]:
        """All of a small x; of a large one, those under suspicion."""
        if self.sizes.size <= _MAX_COORDINATES:
            return list(range(self.sizes.size))
        suspects = {int((~np.isfinite(m)).any(axis=0).argmax()) for m in self.jacobians.values()}
        if len(self.jacobians) == 2:
            excess = excess_of(
                self.jacobians[_ANALYTIC], self.jacobians[_REVERSE], self._entry_slack
            )
            suspects |= set(np.argsort(-excess.max(axis=0))[:_SUSPECTS].tolist())
        if self.jacobians:
            suspects |= self._bisect(next(iter(self.jacobians.values())), mixed[-1])
        return sorted(suspects)

    def _bisect(self, jacobian: np.ndarray, direction: np.ndarray) -> set[int]:
        """An entry that makes the slope along `direction` wrong, or hides it by a jump or noise."""
        low, high = 0, direction.size
        index = np.arange(direction.size)
        while high - low > 1:
            middle = (low + high) // 2
            halves = np.array(
                [(low <= index) & (index < middle), (middle <= index) & (index < high)]
            )
            parts = halves * direction
            found = differences(self.subject, parts, self.value, self._noise)
            allowed, slopes = self._allowed(found, parts, 0), _along(jacobian, parts)
            excess = excess_of(slopes, allowed.nearest(slopes), allowed.slack)
            causes = doubts(found, allowed, np.abs(slopes), self._noise, self.subject.eps)
            left, right = np.where(np.isin(causes, (Doubt.JUMP, Doubt.NOISE)), 2, excess).max(
                axis=0
            )
            if max(left, right) <= 1:
                return set()
            low, high = (low, middle) if left >= right else (middle, high)
        return {low}

    def _allowed(self, found: Differences, directions: np.ndarray, coordinates: int) -> Range:
        allowed = allowed_range(found, self.rtol)
        slack = allowed.slack + _along(self._entry_slack, np.abs(directions)) * (
            np.count_nonzero(directions, axis=1) == 1
        )
        # Convex and concave kinks can cancel along a mixed direction, as in |a| - |b|.
        bend = allowed.bend
        can_cancel = (bend > 0).any(axis=1, keepdims=True) & (bend < 0).any(axis=1, keepdims=True)
        length = np.abs(directions).max(axis=1)
        steepest = (np.abs(bend) / length).sum(axis=1, keepdims=True)
        slack[:, coordinates:] += (can_cancel * steepest * length)[:, coordinates:]
        return allowed._replace(slack=slack)

    def _compare_along(
        self, entries: list[int], derivative: str, reference: str, *arrays: np.ndarray
    ) -> Comparison:
        """`arrays` are the slopes, the expected slopes and their tolerances."""
        excess = excess_of(*arrays)
        named = excess[:, : len(entries)]
        if named.size and (named.max() > 1 or excess.max() <= 1):
            row, column = np.unravel_index(named.argmax(), named.shape)
            entry, unit = self._entry_name(row, entries[column]), self.sizes[entries[column]]
        else:
            row, column = np.unravel_index(excess.argmax(), excess.shape)
            entry, unit = self._mixed_name(row), 1
        numbers = (float(array[row, column] / unit) for array in arrays)
        return Comparison(derivative, reference, bool(excess.max() <= 1), entry, *numbers)

    def _compare_entries(self, entries: list[int], allowed: Range) -> Comparison:
        """The formula against reverse mode, at every entry that is known to have no kink."""
        may_differ = np.repeat(allowed.bend.any(axis=1, keepdims=True), self.sizes.size, axis=1)
        may_differ[:, entries] = allowed.bend[:, : len(entries)] != 0
        slack = np.where(may_differ, np.inf, self._entry_slack)
        arrays = self.jacobians[_ANALYTIC], self.jacobians[_REVERSE], slack
        excess = excess_of(*arrays)
        row, column = np.unravel_index(excess.argmax(), excess.shape)
        numbers = (float(array[row, column]) for array in arrays)
        entry = self._entry_name(row, column)
        return Comparison(_ANALYTIC, _REVERSE, bool(excess.max() <= 1), entry, *numbers)

    def _entry_name(self, row: Any, column: Any) -> str:
        return (
            f"d{self.subject.row_name(int(row))}/d{self.subject.inputs.path_of(int(column), 'x')}"
        )

    def _mixed_name(self, row: Any) -> str:
        return f"{self.subject.row_name(int(row))} along a mixed direction"

    def _notes(self, slopes: dict[str, np.ndarray], allowed: Range) -> tuple[str, ...]:
        notes = [
            f"The function has no {mode}." for mode in (_FORWARD, _REVERSE) if mode not in slopes
        ]
        if any(not np.isfinite(s).all() for name, s in slopes.items() if name != _ANALYTIC):
            notes.append(NAN_GRADIENT_ADVICE)
        if allowed.bend.any():
            notes.append("x is on a kink, so any slope between the one-sided ones passes.")
        if (allowed.slack >= np.maximum(np.abs(allowed.low), np.abs(allowed.high))).all():
            notes.append("Differences cannot tell any slope from 0 here. Check another point too.")
        return tuple(notes)


def _reasons(unverified: dict[str, Doubt]) -> tuple[str, ...]:
    lines = []
    for doubt, cause in CAUSES.items():
        if names := [name for name, found in unverified.items() if found is doubt]:
            more = f" and {len(names) - _MAX_NAMED} more" * (len(names) > _MAX_NAMED)
            lines.append(
                f"Differences cannot verify {', '.join(names[:_MAX_NAMED])}{more}: {cause}"
            )
    return tuple(lines)


def _finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0)


def _along(jacobian: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Slopes along the directions. A NaN spoils only those that move its entry."""
    spoilt = ~np.isfinite(jacobian) @ (directions != 0).T
    return np.where(spoilt, np.nan, _finite(jacobian) @ directions.T)


def _taylor_test(
    found: Differences, slopes: np.ndarray, allowed: Range, noise: np.ndarray
) -> TaylorTest:
    """Along the last direction, which is random, for the row that does worst there."""
    row = excess_of(slopes, allowed.nearest(slopes), allowed.slack)[:, -1].argmax()
    steps, rises = found.steps[:, 0, -1], found.rises[:, row, -1]
    remainders = np.abs(rises - steps * slopes[row, -1])
    slack = allowed.slack[row, -1] + SAFETY * found.ahead.error[row, -1]
    rounding = np.fmax(10 * noise[row], (found.ahead.error * found.ahead.step)[row, -1])
    is_explained = remainders <= slack * steps
    is_clear = np.isfinite(remainders) & ~is_explained & (remainders > 10 * rounding)
    # Below the last step that the slope explains, what is left is rounding.
    is_clear[: np.flatnonzero(is_explained).max(initial=0)] = False
    shortest = np.flatnonzero(is_clear)[:3]
    order = np.inf if np.isfinite(slopes[row, -1]) else np.nan
    if shortest.size > 1:
        order = np.polyfit(np.log(steps[shortest]), np.log(remainders[shortest]), 1)[0]
    ok = bool(order > 1.5 or is_explained.any())
    return TaylorTest(steps, np.abs(rises), remainders, float(order), ok)
