"""Solves against closed forms. Problems share integrands, because each one is a compilation."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

from diffopt import Status
from diffopt.models import variational
from diffopt.plots import variational as plots

T = np.linspace(0, 1, 101)
PAPER_METHODS = ["steepest", "hypodifferential"]


def jerk(t, x, v, a, j, spring):
    return j**2 + spring * x**2


def solve_jerk(start, end, spring=0.0, **options):
    return variational.solve(jerk, start, end, args=spring, **options)


def mixture(t, x, v, w):
    return (
        w["kinetic"] * v**2
        + w["spring"] * x**2
        + w["chain"] * x * jnp.sqrt(1 + v**2)
        + w["wall"] * jnp.cosh(20 * w["wall"] * v)
        + w["drift"] * v
        + w["constant"]
        + w["jump"] * jnp.sign(t - 0.3) * v
        + w["cusp"] * jnp.sqrt(jnp.abs(t))
    )


def solve_mixture(start, end, options=None, **weights):
    names = "kinetic", "spring", "chain", "wall", "drift", "constant", "jump", "cusp"
    weights = {name: float(weights.get(name, 0)) for name in names}
    return variational.solve(mixture, (start,), (end,), args=weights, **(options or {}))


def wave(t):
    return 3 * t + jnp.sin(5 * t)


def published_start(t):
    """Its third derivative is the paper's 600 t^3 - 900 t^2 + 360 t - 30."""
    return t**2 / 2 + 5 * t**3 * (t - 1) ** 3


def quintic(t):
    return 10 * t**3 - 15 * t**4 + 6 * t**5


def assert_matches(solution, exact, t=T, atol=1e-9):
    assert solution.success, solution.message
    np.testing.assert_allclose(solution(t), exact, rtol=0, atol=atol)


def solve_published(**options):
    return solve_jerk((0, 0, 1), (0.5, 1, 1), guess=published_start, history=True, **options)


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_the_published_example_takes_one_step(method):
    solution = solve_published(method=method)
    assert_matches(solution, T**2 / 2, atol=1e-13)
    assert solution.nit == 1
    steps = solution.history
    np.testing.assert_allclose(steps.fun, [128.571, 0], atol=5e-4)
    np.testing.assert_allclose(steps.violation, 0, atol=1e-12)
    assert steps.diagnostics["gradient_norm"][1] == pytest.approx(22.678, abs=5e-4)
    assert steps.diagnostics["step"][1] == pytest.approx(0.5, abs=1e-12)


def test_the_published_norm_needs_the_root_that_section_8_omits():
    def published_gradient(t):
        return 1200 * t**3 - 1800 * t**2 + 720 * t - 60

    unmoved = solve_jerk((0, 0, 1), (0.5, 1, 1), guess=published_start, max_steps=0)
    assert unmoved.status is Status.STEP_LIMIT
    np.testing.assert_allclose(unmoved.residual_at(T), published_gradient(T), atol=1e-9)
    as_printed = quad(lambda t: published_gradient(t) ** 2, 0, 1)[0]
    assert as_printed == pytest.approx(514.286, abs=1e-3)
    assert unmoved.residual == pytest.approx(as_printed**0.5)
    assert round(float(unmoved.residual), 1) == 22.7


@pytest.mark.parametrize("guess", [None, wave])
def test_minimum_jerk_quintic(guess):
    solution = solve_jerk((0, 0, 0), (1, 0, 0), guess=guess)
    assert_matches(solution, quintic(T))
    np.testing.assert_allclose(solution(T, 3), 60 - 360 * T + 360 * T**2, atol=1e-8)
    assert solution.fun == pytest.approx(720, rel=1e-12)


@pytest.mark.parametrize(("length", "height"), [(1e-3, 1e-6), (1e3, 1.0), (1.0, 1e8)])
def test_units_do_not_matter(length, height):
    interval = 5 * length, 6 * length
    solution = solve_jerk((0, 0, 0), (height, 0, 0), interval=interval, guess=wave)
    assert_matches(solution, height * quintic(T), (5 + T) * length, atol=1e-7 * height)


@pytest.mark.parametrize("method", PAPER_METHODS)
@pytest.mark.parametrize("guess", [None, wave], ids=["feasible", "infeasible"])
def test_both_methods_descend_from_any_start(method, guess):
    # The Euler-Poisson equation is x^(6) = 64 x.
    ends = [np.exp(2 * t) * np.array([1, 2, 4]) for t in (0, 1)]
    solution = solve_jerk(*ends, spring=64.0, guess=guess, method=method, history=True)
    assert_matches(solution, np.exp(2 * T))
    assert solution.violation < 1e-11
    met = np.asarray(solution.history.violation) < 1e-10
    assert met[0] == (guess is None)
    assert met[np.argmax(met) :].all()


def test_the_methods_differ_only_off_the_feasible_set():
    def values(guess):
        options = {"spring": 1e5, "guess": guess, "history": True}
        runs = [solve_jerk((0, 0, 0), (1, 0, 0), method=m, **options) for m in PAPER_METHODS]
        return [np.asarray(run.history.fun)[:3] for run in runs]

    np.testing.assert_allclose(*values(None), rtol=1e-12)
    assert not np.allclose(*values(wave), rtol=1e-3)


def test_catenary():
    t = np.linspace(-1, 0.8, 101)
    solution = solve_mixture(np.cosh(-1), np.cosh(0.8), {"interval": (-1, 0.8)}, chain=1)
    assert_matches(solution, np.cosh(t), t)
    assert solution.fun == pytest.approx(0.9 + (np.sinh(1.6) + np.sinh(2)) / 4, rel=1e-12)
    assert solution.residual < 1e-10


def test_a_wholly_free_right_end():
    solution = variational.solve(lambda t, x, v: v**2 + x**2, (1,))
    assert_matches(solution, np.cosh(1 - T) / np.cosh(1))


def test_free_ends_of_three_beams():
    def energy(t, x, slope, bend):
        load = jnp.array([1, jnp.sin(jnp.pi * (t - 1) / 2), 1])
        return jnp.sum(bend**2 / 2 - load * x)

    def cantilever(s):
        return s**2 * (24 - 8 * s + s**2) / 24

    start, end = ([0, 0, None], [0, None, None]), ([None, 0, 0], [None, None, 0])
    solution = variational.solve(energy, start, end, interval=(1, 3))
    s = 2 * T
    exact = [cantilever(s), (2 / np.pi) ** 4 * np.sin(np.pi * s / 2), cantilever(2 - s)]
    assert_matches(solution, np.stack(exact, axis=1), 1 + s)
    assert len(plots.path(solution).legends[0].texts) == 3


def test_order_four_in_a_float32_batch_with_a_wholly_free_end():
    def tracking(t, x, x1, x2, x3, x4, size):
        return (x4 - size * jnp.cos(t)) ** 2 + (x - size * jnp.cos(t)) ** 2

    @jax.jit
    @jax.vmap
    def solve(size):
        solution = variational.solve(tracking, (size, 0, -size, 0), args=size, degree=8)
        return solution, solution(T)

    batch, paths = solve(np.float32([1, -3, np.nan]))
    assert batch.message == "2 converged, 1 non-finite"
    assert paths.dtype == batch.fun.dtype == np.float32
    np.testing.assert_allclose(np.asarray(paths)[:2], np.outer([1, -3], np.cos(T)), atol=1e-5)
    with pytest.raises(ValueError, match="vmap"):
        batch(0.5)


@pytest.mark.parametrize("guess", [None, wave])
@pytest.mark.parametrize(
    "weights",
    [
        {"kinetic": 1e-9, "spring": 1e-9},
        {"kinetic": 1e9, "spring": 1e9},
        {"kinetic": 1, "spring": 1, "constant": 1e9, "drift": 1e4},
    ],
)
def test_the_scale_of_the_integrand_does_not_matter(weights, guess):
    assert_matches(solve_mixture(0, 1, {"guess": guess}, **weights), np.sinh(T) / np.sinh(1))


def test_a_steep_wall_is_not_taken_for_the_minimum():
    assert_matches(solve_mixture(0, 0.1, {"guess": wave}, wall=1), 0.1 * T)


def test_every_path_minimises_a_total_derivative():
    solution = solve_mixture(0, 1, {"guess": wave}, drift=1)
    assert solution.success
    assert solution.fun == pytest.approx(1)


def test_a_boundary_layer_fails_at_a_low_degree_and_is_refined_by_default():
    exact = np.sinh(200 * T) / np.sinh(200)
    coarse = solve_mixture(0, 1, {"degree": 32}, kinetic=1, spring=200**2)
    assert not coarse.success
    assert coarse.under_resolved
    assert "degree 32" in coarse.message
    assert np.abs(np.asarray(coarse(T)) - exact).max() > 1e-6
    refined = solve_mixture(0, 1, kinetic=1, spring=200**2)
    assert_matches(refined, exact)
    assert refined.degree == 96


def test_a_stiff_term_does_not_hide_a_low_degree():
    solution = solve_jerk((1, -100, 100**2), (0, 0, 0), spring=100.0**6, degree=32)
    assert np.abs(np.asarray(solution(T, 3)) / 100**3 + np.exp(-100 * T)).max() > 1e-5
    assert solution.under_resolved


@pytest.mark.parametrize("rough", ["jump", "cusp"])
def test_a_corner_or_an_inaccurate_integral_is_under_resolved(rough):
    solution = solve_mixture(0, 1, {"degree": 32}, kinetic=1, **{rough: 1})
    assert solution.status is Status.STALLED
    assert solution.under_resolved


def test_an_extremal_past_a_conjugate_point_is_no_minimum():
    assert solve_mixture(0, 0, kinetic=1, spring=-(3.1**2)).success
    saddle = solve_mixture(0, 0, kinetic=1, spring=-(3.2**2))
    assert not saddle.success
    assert "no minimum" in saddle.message


def test_failures_are_named():
    assert solve_mixture(0.3, 0.3, chain=1).status is Status.UNBOUNDED
    for guess in (None, wave):
        assert solve_mixture(0, 1, {"guess": guess}, kinetic=np.nan).status is Status.NON_FINITE
    assert solve_mixture(1, 1.2, {"max_steps": 1}, chain=1).status is Status.STEP_LIMIT
    assert not solve_mixture(1, 1.2, {"tol": 1e-20}, chain=1).success


def test_a_solution_serves_as_a_guess():
    rough = solve_mixture(1, 1.2, {"max_steps": 2}, chain=1)
    again = solve_mixture(1, 1.2, {"guess": rough, "max_steps": 0}, chain=1)
    np.testing.assert_allclose(again(T), rough(T), atol=1e-13)


def test_a_path_is_evaluated_only_where_it_exists():
    solution = solve_jerk((0, 0, 0), (1, 0, 0))
    with pytest.raises(ValueError, match="interval from 0 to 1"):
        solution(1.01)
    with pytest.raises(ValueError, match="derivative must be from 0 to 3"):
        solution(0.5, 4)


def test_pictures_show_the_solution():
    solution = solve_jerk((0, 0, 0), (1, 0, 0), guess=wave, method="steepest", history=True)
    figure = plots.path(solution)
    t, x = figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(x, quintic(t), atol=1e-9)
    assert [axes.get_ylabel() for axes in figure.axes] == ["x", "x'", "x''", "x'''", "residual"]
    figure = plots.convergence(solution)
    assert figure.axes[0].lines[0].get_ydata()[-1] == pytest.approx(720)
    figure.savefig(io.BytesIO(), format="png")
    with pytest.raises(ValueError, match="history=True"):
        plots.convergence(solve_jerk((0, 0, 0), (1, 0, 0)))


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"integrand": 3}, TypeError, "integrand must be a function"),
        ({"integrand": lambda t, x, v: jnp.stack([x, v])}, ValueError, "must return a scalar"),
        ({"integrand": lambda t, x, v: np.sqrt(v)}, TypeError, "jax.numpy"),
        ({"start": (0, 0), "end": (1, 1)}, TypeError, "has order 2"),
        ({"end": (1, 0)}, ValueError, "1 and 2 entries"),
        ({"start": ()}, ValueError, "empty"),
        ({"start": ([0, 0],), "end": ([1, 1, 1],)}, ValueError, "share one shape"),
        ({"end": (np.nan,)}, ValueError, "Write None"),
        ({"end": ("free",)}, TypeError, "real numbers"),
        ({"interval": (1, 1)}, ValueError, "a < b"),
        ({"guess": np.zeros(5)}, TypeError, "guess must be a function"),
        ({"guess": lambda t: jnp.stack([t, t])}, ValueError, "shape"),
        ({"method": "newton"}, ValueError, "'steepest'"),
        ({"degree": 0}, ValueError, "degree must be from 1"),
        ({"tol": -1.0}, ValueError, "tol"),
    ],
)
def test_mistakes_are_named(change, error, words):
    def kinetic(t, x, v):
        return v**2

    with pytest.raises(error, match=words):
        variational.solve(**{"integrand": kinetic, "start": (0,), "end": (1,)} | change)
