"""`optimize`: climb from several starts, then verify on a finer grid and refine."""

import dataclasses
import functools
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from diffopt._base.control import is_traced
from diffopt._base.options import require_count
from diffopt.models.nozzle import _checks
from diffopt.models.nozzle._cannon import DEFAULT_CANNON, Cannon
from diffopt.models.nozzle._design import VERIFY_RATIO, Design, Maximum
from diffopt.models.nozzle._easing import eased
from diffopt.models.nozzle._limits import Limits, to_shape, to_unknowns
from diffopt.models.nozzle._local_search import Climber, Stage
from diffopt.models.nozzle._shape import radii
from diffopt.models.nozzle._simulate import DEFAULT_CELLS, simulate
from diffopt.solvers._lbfgs import LBFGS
from diffopt.solvers._parts.solver import Solver, require_solver

_SAME_WALL = 0.01
"""Walls whose radii differ by less, in root mean square over the barrel's, are one maximum."""
_SLIDE = 1.1
"""A slide moves the wall at x to x^power, in nozzle lengths, with this power or its inverse.
On few segments it goes further, since less than one would lead back."""
_MAX_SLIDES = 3
_SMALL_LOSS = 0.005
"""The share of the force that easing a wall may cost without another search."""
_EXPLORING, _FINISHING = Stage(40, 4e-3, 3e5), Stage(80, 5e-4, 3e6)

_shape_of = jax.jit(to_shape)


def optimize(
    cannon: Cannon = DEFAULT_CANNON,
    *,
    segments: int = 64,
    starts: int | Any = 8,
    max_slope: float | None = None,
    min_exit_radius: float | None = None,
    max_exit_radius: float | None = None,
    min_pressure: float | None = None,
    max_pressure: float | None = None,
    may_widen: bool = False,
    solver: Solver | None = None,
    max_steps: int = 1000,
    cells: int = 64,
    max_cells: int = 2048,
    tolerance: float = 0.002,
    progress: bool = False,
) -> Design:
    """Find the shape whose jet has the largest mean force.

    Each start is climbed on `cells` cells, and each distinct maximum is simulated on four times as
    many. The best is climbed again, on grids twice as fine each time, until the two forces agree
    and the limits hold on the finer grid. The jet is kept under 95% of the sound speed. It runs
    outside `jit`.

    Args:
        cannon: The physical constants.
        segments: Pieces of the nozzle, on each of which u is constant.
        starts: How many shapes to start from: the straight pipe, then contractions at different
            places; the best is then also slid along. Or a list of shapes u, on any segments.
        max_slope: Of the wall, |d radius / dx|.
        min_exit_radius: m.
        max_exit_radius: m.
        min_pressure: Anywhere at any time, Pa; by default `cannon.cavitation_pressure`. With
            `-math.inf` water bears any tension, as in the paper.
        max_pressure: Pa.
        may_widen: Whether to drop the limit u <= 0, as the paper does in one run.
        solver: One of `diffopt.solvers`; by default `LBFGS`.
        max_steps: For each local search.
        cells: The first grid of the search.
        max_cells: The finest grid for verifying.
        tolerance: The relative difference of forces at which two grids agree.
        progress: Whether to show a progress bar, if standard error is a terminal.

    Raises:
        ValueError: If the model holds at no start.
    """
    given = dict(locals())
    from tqdm.auto import tqdm

    if is_traced(cannon):
        raise TypeError("nozzle.optimize chooses grids as it goes; call it outside jit and vmap")
    cannon = jax.tree.map(float, _checks.cannon(cannon))
    segments = require_count("segments", segments, 1, 4096)
    finest = _checks.CELLS_RANGE[1]
    cells = require_count("cells", cells, _checks.CELLS_RANGE[0], finest // VERIFY_RATIO)
    max_cells = require_count("max_cells", max_cells, VERIFY_RATIO * cells, finest)
    max_steps = require_count("max_steps", max_steps, 1, 10**6)
    _checks.positive("tolerance", tolerance)
    if solver is not None:
        require_solver("solver", solver)
    limits = Limits.checked(
        cannon,
        bool(may_widen),
        max_slope=max_slope,
        min_exit_radius=min_exit_radius,
        max_exit_radius=max_exit_radius,
        min_pressure=cannon.cavitation_pressure if min_pressure is None else min_pressure,
        max_pressure=max_pressure,
    )
    shapes = _start_shapes(starts, cannon, limits)

    with tqdm(desc="nozzle", unit=" flow solves", disable=None if progress else True) as bar:
        search = _Search(
            Climber(cannon, limits, solver or LBFGS(), max_steps, bar.update), tolerance
        )
        found: list[_Candidate] = []
        for number, start in enumerate(search.usable(shapes, segments, cells), 1):
            bar.set_postfix_str(f"start {number} of {len(shapes)}")
            found = _merged(found, search.climb(start, cells), cannon)
        if not found:
            raise ValueError(f"The model holds at no start. {search.faults[0]}")
        if isinstance(starts, numbers.Number) and len(shapes) > 1:
            bar.set_postfix_str("sliding the best")
            found = search.slide(found, cells)
        bar.set_postfix_str("verifying")
        # Refining may lower the leader's force, and the next then takes its turn.
        while not (found := sorted(found, key=_rank))[0].refined:
            found = _merged(found[1:], search.refine(found[0], max_cells), cannon)
    maxima = tuple(candidate.maximum for candidate in found)
    given["min_pressure"] = None
    again = functools.partial(optimize, **given)
    return Design(maxima, tuple(search.forces), again)


class _Candidate(NamedTuple):
    maximum: Maximum
    unknowns: np.ndarray
    coarse_excesses: np.ndarray
    fine_excesses: np.ndarray
    refined: bool = False


@dataclasses.dataclass(frozen=True)
class _Search:
    climber: Climber
    tolerance: float
    forces: list[np.ndarray] = dataclasses.field(default_factory=list)
    faults: list[str] = dataclasses.field(default_factory=list)

    def usable(self, shapes: list[list[np.ndarray]], segments: int, cells: int) -> Iterator[Any]:
        """Of each start's variants, the first at which the model holds."""
        cannon = self.climber.cannon
        bounds = self.climber.limits.bounds(cannon, segments)
        for variants in shapes:
            for u in variants:
                unknowns = np.clip(to_unknowns(u, cannon, segments), *bounds)
                flow = simulate(_shape_of(unknowns, cannon), cannon, cells)
                if np.isfinite(float(flow.force)):
                    yield unknowns
                    break
                self.faults.append(flow.message)

    def climb(self, start: np.ndarray, cells: int, stage: Stage = _EXPLORING) -> _Candidate:
        (near, within), converged, forces = self.climber.climb(start, cells, stage)
        self.forces.append(forces)
        ends = [within] if near is within else [within, self.eased(near, cells)]
        return min((self.verify(end, cells, converged) for end in ends), key=_rank)

    def eased(self, unknowns: np.ndarray, *grids: int) -> np.ndarray:
        """By the steps of its radius, since mixtures of those keep the exit as it is."""
        cannon, limits = self.climber.cannon, self.climber.limits
        margins, own = (
            limits.margins(cannon) / 2,
            np.asarray(radii(_shape_of(unknowns, cannon), cannon)),
        )

        def unknowns_of(steps: np.ndarray) -> np.ndarray:
            log_areas = 2 * np.log(own[0] + np.r_[0, np.cumsum(steps)])
            u = np.diff(log_areas) * steps.size / cannon.nozzle_length
            return np.clip(to_unknowns(u, cannon, u.size), *limits.bounds(cannon, u.size))

        def is_allowed(steps: np.ndarray) -> bool:
            u = _shape_of(unknowns_of(steps), cannon)
            return all(
                np.isfinite(flow.force) and np.max(limits.excesses(u, cannon, flow) + margins) <= 0
                for flow in (simulate(u, cannon, n) for n in grids)
            )

        return unknowns_of(eased(np.diff(own), is_allowed))

    def verify(self, unknowns: np.ndarray, cells: int, converged: bool) -> _Candidate:
        cannon, limits = self.climber.cannon, self.climber.limits
        u = _shape_of(unknowns, cannon)
        coarse, fine = (simulate(u, cannon, n) for n in (cells, VERIFY_RATIO * cells))
        excesses = [np.asarray(limits.excesses(u, cannon, flow), float) for flow in (coarse, fine)]
        maximum = Maximum(
            u=u,
            flow=fine,
            cells=VERIFY_RATIO * cells,
            search_force=float(coarse.force),
            converged=converged,
            grids_agree=bool(abs(fine.force / coarse.force - 1) <= self.tolerance),
            within_limits=bool(np.all(excesses[1] <= 0)),
            starts=1,
        )
        return _Candidate(maximum, unknowns, excesses[0], excesses[1])

    def slide(self, found: list[_Candidate], cells: int) -> list[_Candidate]:
        """Start again with the best wall's contractions moved along, for as long as that gains.

        A sharp step cannot move by small changes of u, so each of its places is a maximum.
        """
        cannon = self.climber.cannon
        by_a_segment = 1 + np.e / found[0].unknowns.size
        for power in max(_SLIDE, by_a_segment) ** np.array([-1.0, 1]):
            for _ in range(_MAX_SLIDES):
                best = min(found, key=_rank)
                x = np.linspace(0, 1, best.unknowns.size + 1)
                log_area = np.interp(x**power, x, 2 * np.log(radii(best.maximum.u, cannon)))
                u = np.diff(log_area) / (x[1] * cannon.nozzle_length)
                for start in self.usable([[u]], u.size, cells):
                    found = _merged(found, self.climb(start, cells), cannon)
                if min(found, key=_rank).maximum.u is best.maximum.u:
                    break
        return found

    def refine(self, candidate: _Candidate, max_cells: int) -> _Candidate:
        """Climb again until the finer grid confirms the force and the limits, or cannot."""
        starts, cells = candidate.maximum.starts, candidate.maximum.cells // VERIFY_RATIO
        # A wall that must not cavitate is also to pass a plain `simulate`.
        plain = [DEFAULT_CELLS] * (
            self.climber.limits.min_pressure >= self.climber.cannon.cavitation_pressure
        )
        ends = list[_Candidate]()
        while VERIFY_RATIO * cells <= max_cells:
            found = self.climb(candidate.unknowns, cells, _FINISHING)
            unknowns = self.eased(found.unknowns, *plain, VERIFY_RATIO * cells)
            candidate = self.verify(unknowns, cells, found.maximum.converged)._replace(refined=True)
            ends.append(candidate)
            # A finer grid sees more of the ripples that easing has paid for.
            is_dear = candidate.maximum.force < (1 - _SMALL_LOSS) * found.maximum.force
            is_final = candidate.maximum.grids_agree and (len(ends) > 1 or not is_dear)
            if is_final or not candidate.maximum.within_limits:
                break
            cells *= 2
        best = min(ends, key=_rank)
        return best._replace(maximum=dataclasses.replace(best.maximum, starts=starts))


def _rank(candidate: _Candidate) -> tuple[float, bool, float]:
    """Within the limits first, then confirmed or yet to be refined, then by force."""
    maximum = candidate.maximum
    excesses = candidate.fine_excesses if candidate.refined else candidate.coarse_excesses
    force = maximum.force if np.isfinite(maximum.force) else maximum.search_force
    return max(np.max(excesses), 0), candidate.refined and not maximum.grids_agree, -force


def _merged(found: list[_Candidate], new: _Candidate, cannon: Cannon) -> list[_Candidate]:
    """`found` with `new` added, or in place of a worse candidate that has the same wall."""
    wall = np.asarray(radii(new.maximum.u, cannon))
    for index, old in enumerate(found):
        distance = np.sqrt(np.mean((np.asarray(radii(old.maximum.u, cannon)) - wall) ** 2))
        if distance < _SAME_WALL * cannon.barrel_radius:
            kept = min(new, old, key=_rank)
            starts = old.maximum.starts + new.maximum.starts
            kept = kept._replace(maximum=dataclasses.replace(kept.maximum, starts=starts))
            return [*found[:index], kept, *found[index + 1 :]]
    return [*found, new]


def _start_shapes(starts: Any, cannon: Cannon, limits: Limits) -> list[list[np.ndarray]]:
    """For each start, shapes to try in turn until the model holds."""
    if isinstance(starts, numbers.Number):
        count = require_count("starts", starts, 1, 1000)
        x = (np.arange(256) + 0.5) / 256
        shapes = [[np.zeros(1), *_ladder(np.ones(1), cannon)]]
        for place in (np.arange(count - 1) + 0.5) / max(count - 1, 1):
            shapes.append(_ladder(np.exp(-(((x - place) / 0.03) ** 2)), cannon))
        return shapes
    if not hasattr(starts, "__len__") or len(starts) == 0 or np.ndim(starts[0]) != 1:
        raise TypeError("starts must be a count, or a list of shapes u such as [nozzle.cone(0.02)]")
    given = [np.asarray(_checks.shape(u, cannon), float) for u in starts]
    if not limits.may_widen and any(np.any(u > 0) for u in given):
        raise ValueError("a start widens somewhere; each must have u <= 0, unless may_widen is set")
    return [[u] for u in given]


def _ladder(profile: np.ndarray, cannon: Cannon) -> list[np.ndarray]:
    """Shapes with this profile of -u, over which ln(area) falls by more or less."""
    unit = -profile / (np.mean(profile) * cannon.nozzle_length)
    return [fall * unit for fall in (1.5, 0.75, 2.5, 0.25, 4.0)]
