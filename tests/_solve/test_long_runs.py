"""Limits, Ctrl-C, and saving a solve to go on with it."""

import signal
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffopt import Status, load_checkpoint, minimize, save_checkpoint
from diffopt._solve import driver, progress, taping
from diffopt.models import curves
from diffopt.solvers import BFGS, LBFGS, FixedStep, RAlgorithm

X0 = np.array([-1.2, 1.0])


def valley(x, width=100.0):
    return width * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2


def outside_disc(x):
    return x @ x - 1


def assert_same(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.mark.parametrize(
    "options",
    [
        {"history": True},
        {"solver": LBFGS(memory=5)},
        {"solver": RAlgorithm(), "ineq": outside_disc, "bounds": (-2, 2)},
    ],
    ids=["history", "LBFGS", "constrained"],
)
def test_a_resumed_solve_equals_an_uninterrupted_one(options, tmp_path):
    part = minimize(valley, X0, max_steps=40 if "solver" in options else 3, **options)
    assert part.status is Status.STEP_LIMIT
    save_checkpoint(part.checkpoint, tmp_path / "run")
    resumed = minimize(valley, X0, resume=load_checkpoint(tmp_path / "run"), **options)
    assert resumed.success
    assert resumed.checkpoint is None
    assert_same(resumed, minimize(valley, X0, **options))


def test_the_loop_carries_no_history_as_long_as_max_steps(caplog):
    creep = FixedStep(1e-3)
    minimize(jnp.square, 1.0, creep, history=True, max_steps=10)
    with jax.log_compiles():
        history = minimize(jnp.square, 1.0, creep, history=True, max_steps=5000).history
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(history.x, 0.998 ** np.arange(5001), rtol=1e-11)


STORED = {
    "r-algorithm": {},
    "bfgs": {"solver": BFGS()},
    "lbfgs": {"solver": LBFGS(memory=5)},
    "constrained": {"ineq": outside_disc, "bounds": (-2, 2)},
}


@pytest.mark.parametrize("version", [1, 2, 3, 4])
@pytest.mark.parametrize("name", STORED)
def test_files_of_every_format_version_resume(name, version):
    checkpoint = load_checkpoint(
        Path(__file__).parents[1] / f"data/checkpoint-{version}-{name}.npz"
    )
    result = minimize(valley, X0, resume=checkpoint, **STORED[name])
    assert (checkpoint.nit, result.status) == (20, Status.CONVERGED)
    # On the parabola, the disc ends where x^2 + x^4 = 1.
    least = (1 - ((5**0.5 - 1) / 2) ** 0.5) ** 2 if name == "constrained" else 0
    assert result.fun == pytest.approx(least, abs=1e-8)


@pytest.mark.parametrize("name", STORED)
def test_a_file_keeps_the_names_of_its_format(name, tmp_path):
    options = {"solver": RAlgorithm()} | STORED[name]
    save_checkpoint(minimize(valley, X0, max_steps=20, **options).checkpoint, tmp_path / "run")
    released = Path(__file__).parents[1] / f"data/checkpoint-4-{name}.npz"
    with np.load(tmp_path / "run") as new, np.load(released) as old:
        assert set(new) >= set(old)


def test_a_file_of_the_interior_point_method_resumes():
    checkpoint = load_checkpoint(Path(__file__).parents[1] / "data/checkpoint-5-interior-point.npz")
    result = minimize(valley, X0, resume=checkpoint, **STORED["constrained"])
    assert (checkpoint.nit, result.certified) == (5, True)
    assert result.fun == pytest.approx((1 - ((5**0.5 - 1) / 2) ** 0.5) ** 2, abs=1e-8)


def test_a_file_of_lbfgs_that_had_left_its_bounds_resumes():
    checkpoint = load_checkpoint(Path(__file__).parents[1] / "data/checkpoint-3-lbfgs-bounds.npz")
    result = minimize(valley, X0, LBFGS(memory=5), bounds=(-2, 0.5), resume=checkpoint)
    assert (result.success, result.fun) == (True, pytest.approx(0.25, abs=1e-8))


def test_a_file_with_no_room_for_updates_resumes():
    checkpoint = load_checkpoint(Path(__file__).parents[1] / "data/checkpoint-3-r-algorithm-64.npz")
    result = minimize(
        lambda x: jnp.sum(1.05 ** jnp.arange(64.0) * abs(x - 1)), np.zeros(64), resume=checkpoint
    )
    assert (checkpoint.nit, result.success) == (50, True)
    np.testing.assert_allclose(result.x, 1, atol=1e-8)


def test_a_file_with_updates_held_back_resumes():
    checkpoint = load_checkpoint(Path(__file__).parents[1] / "data/checkpoint-3-large-bfgs.npz")
    curvatures = np.resize(np.arange(1.0, 40), 320)
    result = minimize(
        lambda x: curvatures @ (x - 1) ** 2, np.zeros(320), BFGS(), resume=checkpoint, max_steps=90
    )
    assert checkpoint.nit == 3
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_ctrl_c_returns_the_best_point_so_far(monkeypatch):
    monkeypatch.setattr(taping, "_WORK_OF_A_STRETCH", 0)  # or the first would be the last
    monkeypatch.setattr(driver, "_STRETCH_SECONDS", 0)
    monkeypatch.setattr(
        progress.ProgressBar, "update", lambda *_: signal.raise_signal(signal.SIGINT)
    )
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        part = minimize(valley, X0, progress=True)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert (part.status, bool(part.success)) == (Status.INTERRUPTED, False)
    assert part.fun < valley(X0)
    assert_same(minimize(valley, X0, resume=part.checkpoint), minimize(valley, X0))


def test_a_time_limit_ends_a_solve_that_would_go_on():
    result = minimize(valley, X0, FixedStep(1e-12), max_steps=2**31, time_limit=0.05)
    assert result.status is Status.TIME_LIMIT
    assert result.checkpoint.nit == result.nit
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda x0: minimize(valley, x0, time_limit=1))(X0)


@pytest.mark.parametrize("solver", [None, RAlgorithm()], ids=repr)
def test_a_time_limit_that_tracing_uses_up_still_gives_a_step(solver):
    result = minimize(lambda x: valley(x), X0, solver, time_limit=1e-6)
    assert (result.status, result.nit) == (Status.TIME_LIMIT, 1)
    assert result.fun < valley(X0)


@pytest.mark.parametrize(
    ("x0", "options", "words"),
    [
        (X0, {"solver": BFGS()}, "made with RAlgorithm"),
        (np.ones(3), {}, "another problem"),
        (X0, {"args": (99.0,)}, "another objective"),
        (X0, {"max_steps": 3}, "has 5 steps already"),
    ],
)
def test_a_checkpoint_of_something_else_is_refused(x0, options, words):
    checkpoint = minimize(valley, X0, RAlgorithm(), max_steps=5).checkpoint
    with pytest.raises(ValueError, match=words):
        minimize(valley, x0, resume=checkpoint, **options)


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "run.npz"
    save_checkpoint(minimize(valley, X0, max_steps=5).checkpoint, path)
    whole = path.read_bytes()
    for damaged in (b"", b"text", whole[: len(whole) // 2], whole[:180] + b"?" + whole[181:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="not a diffopt checkpoint, or is damaged"):
            load_checkpoint(path)
    np.savez(path, diffopt_checkpoint=1, solver=np.array([{}]))
    with pytest.raises(ValueError, match="not a diffopt checkpoint"):
        load_checkpoint(path)
    np.savez(path, diffopt_checkpoint=7)
    with pytest.raises(ValueError, match="format version 7"):
        load_checkpoint(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(*_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "run.npz"
    save_checkpoint(minimize(valley, X0, max_steps=5).checkpoint, path)
    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(OSError, match="No space left"):
        save_checkpoint(minimize(valley, X0, max_steps=2).checkpoint, path)
    assert load_checkpoint(path).nit == 5
    assert list(tmp_path.iterdir()) == [path]


def test_ctrl_c_ends_a_model_that_calls_the_solver(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(driver.Driver, "advance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        curves.fit_cubic((0, 0, 0, 0), (2, 1, 0, 0), RAlgorithm.classic())
