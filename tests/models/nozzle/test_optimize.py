"""The search, on few segments and coarse grids so that the tests share one compilation."""

import functools
import os
import subprocess
import sys

import numpy as np
import pytest

from diffopt.models import nozzle
from diffopt.solvers import AdaptiveStep

sound = functools.partial(nozzle.optimize, segments=16, cells=24, starts=1, tolerance=0.01)
optimize = functools.partial(sound, min_pressure=-np.inf)


@pytest.mark.slow
def test_by_default_the_wall_does_not_cavitate_and_scipy_has_no_part(monkeypatch):
    monkeypatch.delattr("scipy.optimize.minimize")
    design = sound(max_slope=0.577, starts=2)
    assert design.success
    assert nozzle.simulate(design.u).success
    assert design.force > 7.3e4  # the best cone gives 60 kN
    assert design.without_cavitation is design


@pytest.mark.slow
def test_from_a_pipe_the_force_passes_70_kn_and_holds_on_1280_cells():
    design = optimize()
    assert design.success
    assert np.all(design.u <= 0)
    assert design.searches[0][0] == pytest.approx(19761, abs=1)
    assert 7e4 < design.force < nozzle.Cannon().force_bound
    assert nozzle.simulate(design.u, cells=1280).force == pytest.approx(design.force, rel=0.01)


@pytest.mark.slow
def test_distinct_maxima_are_listed_once_and_the_best_first():
    early, late = np.zeros((2, 16))
    early[3] = late[9] = -100
    design = optimize(starts=[late, early, early])
    assert [maximum.starts for maximum in design.maxima] == [2, 1]
    assert design.force == design.maxima[0].force > design.maxima[1].force
    assert "cavitates" in design.message


def test_more_starts_lose_nothing():
    design = optimize(starts=3)
    assert len(design.maxima) > 1
    assert design.force >= optimize().force


def test_the_limit_on_slope_holds():
    design = optimize(max_slope=0.15)
    slopes = -np.asarray(design.u) * np.asarray(nozzle.radii(design.u))[:-1] / 2
    assert design.success
    assert slopes.max() == pytest.approx(0.15)
    assert design.force > 6e4  # the best cone, of slope 0.087, is allowed


@pytest.mark.parametrize(
    ("name", "radius"), [("min_exit_radius", 0.015), ("max_exit_radius", 0.008)]
)
@pytest.mark.slow
def test_a_limit_on_the_exit_radius_holds(name, radius):
    design = optimize(**{name: radius})
    excess = nozzle.radii(design.u)[-1] / radius - 1
    assert design.success
    assert 0 <= (excess if name == "min_exit_radius" else -excess) < 2e-3
    assert design.force > nozzle.simulate(nozzle.cone(radius, segments=16), cells=96).force


@pytest.mark.slow
def test_limits_on_pressure_hold_on_the_verifying_grid():
    design = optimize(min_pressure=-1e5, max_pressure=6e7)
    flow = nozzle.simulate(design.u, cells=design.maxima[0].cells)
    assert design.success
    assert flow.success
    assert 5.7e7 < flow.max_pressure <= 6e7
    assert design.force > 6e4


def test_a_search_that_stalls_in_tension_returns_to_a_wall_without_it():
    cannon = nozzle.Cannon(piston_mass=10, sound_speed=1482)
    step = np.zeros(16)
    step[1] = -120
    assert not nozzle.simulate(step, cannon, 96).success
    design = optimize(cannon, starts=[step], min_pressure=-1e5, max_steps=40, max_cells=96)
    assert design.maxima[0].within_limits
    assert nozzle.simulate(design.u, cannon, 96).success
    assert (
        design.force
        > 1.2 * nozzle.simulate(nozzle.cone(0.011, cannon, segments=16), cannon, 96).force
    )
    assert all(np.all(np.diff(forces) >= 0) for forces in design.searches)


def test_a_fast_cannon_is_kept_subsonic():
    design = optimize(nozzle.Cannon(initial_speed=300, outflow_time=1e-4))
    assert design.success
    assert 0.8 * 1475 < design.flow.peak_speed <= 0.95 * 1475


@pytest.mark.slow
def test_limits_that_contradict_each_other_are_no_success():
    design = optimize(max_slope=0.01, max_exit_radius=0.01)
    assert not design.success
    assert "contradict" in design.message


def test_a_search_that_is_cut_short_is_no_success():
    design = optimize(max_steps=2)
    assert not design.success
    assert "max_steps" in design.message


@pytest.mark.slow
def test_grids_that_disagree_are_refined_or_reported():
    first = optimize().maxima[0]
    tolerance = 0.7 * abs(first.force / first.search_force - 1)
    stuck = optimize(tolerance=tolerance, max_cells=96)
    assert not stuck.success
    assert "max_cells" in stuck.message
    refined = optimize(tolerance=tolerance, starts=[first.u])
    assert refined.success
    assert refined.maxima[0].cells > 96


def test_a_pipe_that_fails_is_replaced_by_a_start_that_works():
    assert optimize(nozzle.Cannon(column_length=0.2)).success
    with pytest.raises(ValueError, match="piston reached"):
        optimize(nozzle.Cannon(column_length=0.2), starts=[np.zeros(4)])


@pytest.mark.slow
def test_adaptive_steps_end_near_the_defaults_force_without_cavitation():
    design = sound(max_slope=0.577, starts=2, solver=AdaptiveStep())
    assert design.success
    assert design.force == pytest.approx(sound(max_slope=0.577, starts=2).force, rel=0.01)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_the_search_does_not_wait_for_its_own_thread_on_a_single_core():
    program = (
        "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])\n"
        "from diffopt.models import nozzle\n"
        "print(nozzle.optimize(segments=16, cells=24, starts=1, max_steps=5, max_cells=96).force)"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=300)
    assert float(run.stdout) > 19761  # the pipe that it starts from


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"starts": 0}, ValueError, "starts"),
        ({"starts": np.zeros(16)}, TypeError, "list of shapes"),
        ({"starts": [np.ones(16)]}, ValueError, "u <= 0"),
        ({"min_pressure": 1e5}, ValueError, "below 0"),
        ({"max_slope": -1}, ValueError, "max_slope"),
        ({"min_exit_radius": 10}, ValueError, "barrel"),
        ({"max_cells": 50}, ValueError, "max_cells"),
        ({"solver": AdaptiveStep}, TypeError, r"AdaptiveStep\(\)"),
    ],
)
def test_bad_options_are_named(options, error, words):
    with pytest.raises(error, match=words):
        optimize(**options)


@pytest.mark.slow
def test_a_wall_that_does_not_cavitate_stands_beside_the_best():
    design = optimize(max_cells=96)
    gentle = design.without_cavitation
    assert (bool(design.flow.success), bool(gentle.flow.success)) == (False, True)
    assert 60_000 < gentle.force < design.force  # the best cone gives 60 kN
    assert gentle.without_cavitation is gentle


@pytest.mark.slow
def test_without_the_limit_on_u_the_bore_widens_and_gains():
    free = optimize(may_widen=True, max_cells=96, tolerance=0.05)
    assert free.success
    assert np.max(free.u) > 0
    assert free.force > optimize().force
