"""The step rules against their definitions, and the stopping test that they share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffopt
from diffopt import Status
from diffopt.solvers import AdaptiveStep, FixedStep, SteepestDescent

SCALES = np.array([1.0, 3.0, 8.0])
START = np.array([2.0, -1.0, 0.5])


def bowl(x):
    return jnp.sum(SCALES * (1 - jnp.cos(x))), x[0]


def by_the_paper(steps, growth, damping):
    """Rules (5) to (7) as printed, with b2 = 0.3 and a first step of length 0.5."""

    def evaluate(x):
        return np.sum(SCALES * (1 - np.cos(x))), SCALES * np.sin(x)

    path, norm = [START], np.linalg.norm
    value, gradient = evaluate(START)
    b = 0.5 / norm(gradient)
    for _ in range(steps):
        while evaluate(x := path[-1] - b * gradient)[0] >= value:
            b *= 0.3
        old, (value, gradient) = gradient, evaluate(x)
        if damping is None or norm(gradient) < norm(old):
            b *= growth(None, x[0]) if callable(growth) else growth
        else:
            b *= norm(old) / (damping * norm(gradient))
        path.append(x)
    return np.array(path)


@pytest.mark.parametrize(
    ("growth", "damping"),
    [(1.5, None), (1.5, 1.05), (lambda state, aux: jnp.where(aux < 1, 1.0, 1.6), 1.05)],
    ids=["rule 5", "rule 6", "rule 7"],
)
def test_adaptive_steps_follow_the_paper(growth, damping):
    solver = AdaptiveStep(growth=growth, damping=damping, initial_step=0.5)
    result = diffopt.minimize(bowl, START, solver, has_aux=True, max_steps=25, history=True)
    np.testing.assert_allclose(result.history.x, by_the_paper(25, growth, damping), atol=1e-10)


def test_the_growth_function_sees_the_users_pytree():
    solver = AdaptiveStep(growth=lambda state, _: jnp.where(state.x["a"] > 1, 1.0, 2.0))
    result = diffopt.minimize(lambda p: (p["a"] - 3) ** 2, {"a": 0.0}, solver, history=True)
    sizes, reached = result.history.diagnostics["step_size"], result.history.x["a"]
    np.testing.assert_allclose(sizes[2:10] / sizes[1:9], np.where(reached[1:9] > 1, 1, 2))


@pytest.mark.parametrize("step_size", [0.1, lambda k: 0.4 / (1 + k.astype(float))])
def test_fixed_and_scheduled_steps_follow_their_closed_form(step_size):
    result = diffopt.minimize(lambda x: x**2, 1.0, FixedStep(step_size), max_steps=10)
    sizes = step_size(np.arange(10)) if callable(step_size) else np.full(10, step_size)
    assert result.x == pytest.approx(np.prod(1 - 2 * sizes))


def test_a_fixed_step_that_diverges_stops_with_the_start():
    result = diffopt.minimize(lambda x: x**2, 1.0, FixedStep(2.0))
    assert result.status == Status.STALLED
    assert result.x == 1
    assert result.nfev < 100


def test_steepest_descent_attains_kantorovichs_rate():
    result = diffopt.minimize(
        lambda x: x[0] ** 2 + 9 * x[1] ** 2, [9.0, 1.0], SteepestDescent(), max_steps=10
    )
    assert result.fun == pytest.approx(90 * 0.8**20, rel=1e-2)


def test_with_quadrature_weights_the_steps_do_not_depend_on_the_grid():
    def values(x):
        weights = np.gradient(x) * np.r_[0.5, np.ones(x.size - 2), 0.5]
        solver = AdaptiveStep(weights=weights, initial_step=0.1)
        misfit = lambda u: jnp.sum(weights * (1 + 3 * x) * (u + np.sin(6 * x)) ** 2)  # noqa: E731
        options = {"bounds": (None, 0), "max_steps": 8, "history": True}
        return diffopt.minimize(misfit, 0 * x, solver, **options).history.fun

    np.testing.assert_allclose(
        values(np.linspace(0, 1, 200)), values(np.linspace(0, 1, 3000) ** 3), 2e-3
    )


@pytest.mark.parametrize(
    "solver", [AdaptiveStep(initial_step=50), FixedStep(10), SteepestDescent()]
)
def test_a_trial_where_the_model_fails_is_rejected(solver):
    result = diffopt.minimize(lambda x: x / 10 - jnp.log(x) / 100, 5.0, solver, max_steps=12)
    assert 0 < result.x < 5
    assert np.isfinite(result.fun)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize(
    ("fun", "x0", "bounds", "minimiser"),
    [
        (lambda x: rosenbrock(x) + 1e6, [-1.2, 1], None, [1, 1]),
        (rosenbrock, [0, 0], (-1, 0.5), [0.5, 0.25]),
        (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], None, [0, 1]),
        (lambda x: -(x**2), 0.0, (0, 1), 1),
        (lambda x: (x[0] - 1) ** 2 + 1e-12 * (x[1] - 2) ** 2, [0, 0], None, [1, 2]),
        (lambda x: jnp.sum((x - 1) ** 4), [0, 3], None, [1, 1]),
        (lambda x: (x @ x - 1) ** 2, [3, 4], None, [0.6, 0.8]),
        (lambda x: x * x - 2 * x + 1, -3.0, None, 1),
    ],
    ids=["offset", "bound", "saddle", "hilltop", "valley", "flat", "ring", "cancellation"],
)
def test_the_defaults_converge(fun, x0, bounds, minimiser):
    result = diffopt.minimize(fun, x0, AdaptiveStep(), bounds=bounds)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), minimiser, atol=1e-6)


@pytest.mark.parametrize(
    ("fun", "x0", "solver"),
    [
        (lambda x: (x[0] - x[1]) ** 2 + 1e-9 * (x[0] + x[1]) ** 2, [0, 5], AdaptiveStep(xtol=1e-4)),
        (lambda x: x**3, 0.0, AdaptiveStep()),
        (lambda x: jax.lax.stop_gradient(x @ x), [1, 2], AdaptiveStep()),
        (jnp.sqrt, 1.0, AdaptiveStep()),
        (lambda x: x, 0.0, AdaptiveStep(damping=1.5)),
        (lambda x: 1e6 * jnp.abs(x[0] - x[1]) + (x[0] + x[1]) ** 2, [1, 2], SteepestDescent()),
        (lambda x: x**2, 1.0, FixedStep(1e-20)),
    ],
    ids=["valley", "inflection", "wrong gradient", "edge", "spent", "kink", "tiny step"],
)
def test_short_steps_are_not_taken_for_a_minimum(fun, x0, solver):
    assert not diffopt.minimize(fun, x0, solver, max_steps=5000).success


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: AdaptiveStep(growth=0.9), ValueError, "growth must be at least 1"),
        (lambda: AdaptiveStep(shrink=1), ValueError, "shrink"),
        (lambda: AdaptiveStep(damping=0.5), ValueError, "damping"),
        (lambda: AdaptiveStep(weights=[1, 0, 1]), ValueError, "positive"),
        (lambda: AdaptiveStep(weights="L2"), TypeError, "weights"),
        (lambda: AdaptiveStep(weights=[1, 1]), ValueError, "2 entries, but x has 3"),
        (lambda: AdaptiveStep(growth=lambda state, _: state.x), ValueError, "one number"),
        (lambda: FixedStep(-1), ValueError, "step_size"),
    ],
)
def test_bad_options_are_named(make, error, words):
    with pytest.raises(error, match=words):
        diffopt.minimize(bowl, START, make(), has_aux=True)
