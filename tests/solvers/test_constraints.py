import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from diffopt import Status, maximize, minimize
from diffopt.solvers import BFGS, ExactPenalty, InteriorLagrangian, RAlgorithm, SwitchingField

METHODS = [None, ExactPenalty(form="max"), InteriorLagrangian()]


def cost(x):
    return -x[0] - 2 * x[1] - 3 * x[2]


def limits(x):
    return [x[0] - 2, jnp.sum(x) - 4]


@pytest.mark.parametrize("solver", [*METHODS, SwitchingField()], ids=repr)
def test_gerashchenkos_linear_program(solver):
    result = minimize(cost, [3.0, 3.0, 3.0], solver, ineq=limits, bounds=(0, None))
    assert result.success
    assert_allclose(result.x, [0, 0, 4], atol=1e-7)
    assert result.fun == pytest.approx(-12, abs=1e-7)
    assert_allclose(result.multipliers.ineq, [0, 3], atol=1e-4)


def hs71(x, f_scale, c_scale):
    return f_scale * (x[0] * x[3] * jnp.sum(x[:3]) + x[2])


HS71 = {
    "ineq": lambda x, f_scale, c_scale: c_scale * (25 - x[0] * x[1] * x[2] * x[3]),
    "eq": lambda x, f_scale, c_scale: (x @ x - 40) / c_scale,
    "bounds": (1, 5),
}


@pytest.mark.parametrize("solver", METHODS, ids=repr)
@pytest.mark.parametrize("scales", [(1.0, 1.0), (1e9, 1e-7), (1e-9, 1e7)])
def test_hock_schittkowski_71_at_any_scale(solver, scales):
    result = minimize(hs71, [1, 5, 5, 1], solver, args=scales, **HS71)
    assert result.success
    assert_allclose(result.x, [1, 4.7429994, 3.8211503, 1.3794082], atol=1e-6)
    f_scale, c_scale = scales
    assert_allclose(result.multipliers.ineq * c_scale / f_scale, [0.55229366], rtol=1e-4)
    assert_allclose(result.multipliers.eq / c_scale / f_scale, [0.16146857], rtol=1e-4)


def off_circle(x, centre):
    return jnp.sum((x - centre) ** 2)


def on_circle(x, centre):
    return x @ x - 1


@pytest.mark.parametrize("solver", METHODS, ids=repr)
@pytest.mark.parametrize("distance", [3.0, 0.25, 1.0])
def test_an_equalitys_multiplier_takes_either_sign(solver, distance):
    centre = distance * np.array([0.6, 0.8])
    result = minimize(off_circle, [0.0, 0.0], solver, args=(centre,), eq=on_circle)
    assert result.success
    assert_allclose(result.x, [0.6, 0.8], atol=1e-6)
    assert result.violation < 1e-8
    assert_allclose(result.multipliers.eq, [distance - 1], atol=1e-4)


def test_multipliers_at_a_kink_agree_with_a_linear_program():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(3, 8)), rng.normal(size=3)
    exact = scipy.optimize.linprog(np.ones(16), A_eq=np.hstack([a, -a]), b_eq=b)
    result = minimize(lambda x: jnp.sum(jnp.abs(x)), np.zeros(8), eq=lambda x: a @ x - b)
    assert result.fun == pytest.approx(exact.fun, abs=1e-8)
    assert_allclose(result.multipliers.eq, -exact.eqlin.marginals, atol=1e-6)


@pytest.mark.parametrize("solver", [*METHODS, SwitchingField()], ids=repr)
def test_contradictory_constraints_give_the_least_violating_point(solver):
    result = minimize(lambda x: 9 * x, 5.0, solver, ineq=lambda x: [1 - x, x])
    assert result.status is Status.INFEASIBLE
    assert result.message.startswith("infeasible")
    assert (result.x, result.violation) == pytest.approx((0.5, 0.5), abs=1e-6)


def test_an_equality_that_the_bounds_rule_out():
    result = minimize(jnp.sum, [0.0, 0.0], eq=lambda x: x @ x - 9, bounds=(0, 1))
    assert result.status is Status.INFEASIBLE
    assert_allclose(result.x, [1, 1], atol=1e-8)


@pytest.mark.parametrize("kind", ["ineq", "eq"])
def test_an_unbounded_constrained_problem_is_named(kind):
    result = minimize(lambda x: -x[0], [0.0, 1.0], **{kind: lambda x: x[0] - 2 * x[1]})
    assert result.status is Status.UNBOUNDED


def test_an_objective_that_outgrows_any_penalty_is_held():
    result = maximize(jnp.prod, [1.0, 2.0, 3.0], ineq=lambda x: [jnp.sum(x) - 30, -x])
    assert result.success
    assert_allclose(result.x, 10, atol=1e-5)


def entropy(x):
    return jnp.sum(x * jnp.log(x)) - 9 * x[0]


@pytest.mark.parametrize(
    "solver",
    [None, BFGS(), SwitchingField(), SwitchingField(RAlgorithm.classic(2, 1, 0.95))],
    ids=repr,
)
def test_an_objective_that_is_undefined_outside_from_a_start_outside(solver):
    result = minimize(entropy, [-1.0, 3.0], solver, ineq=lambda x: [1e-9 - x, jnp.sum(x) - 1])
    assert result.success
    assert_allclose(result.x, jax.nn.softmax(jnp.array([9.0, 0.0])), atol=1e-6)


def test_the_switching_field_refuses_equalities():
    with pytest.raises(ValueError, match="cannot take eq"):
        minimize(jnp.abs, 1.0, SwitchingField(), eq=lambda x: x - 1)


def test_a_linear_objective_that_starts_on_a_bound_reaches_the_corner():
    result = minimize(lambda x: x[0] - x[1], [0.0, 0.0], bounds=([0, 0], [1, 2]))
    assert result.success
    assert_allclose(result.x, [0, 2], atol=1e-11)
    assert result.stationarity < 1e-12


def test_nothing_is_called_outside_the_bounds():
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sum(jnp.sqrt(x + 1e-3)) + x[0] * (x[0] - 9)

    result = minimize(fun, [-5.0, 0.5], bounds=(0, 1))
    jax.effects_barrier()
    assert_allclose(result.x, [1, 0], atol=1e-11)
    assert 0 <= np.min(seen) <= np.max(seen) <= 1


def test_an_objective_that_is_undefined_on_its_bound():
    result = minimize(
        lambda x: jnp.sum(jnp.array([1e3, 1.0]) * x - jnp.log(x)), [5.0, 5.0], bounds=(0, None)
    )
    assert result.success
    assert_allclose(result.x, [1e-3, 1], rtol=1e-6)


def test_bounds_from_a_start_that_is_far_steeper_than_the_minimum():
    def fun(x):
        return jnp.sum(jnp.exp(x)) + jnp.sum(
            (x - jnp.roll(x, 1) - jnp.array([3.0, -3.0, 0.0])) ** 2
        )

    exact = scipy.optimize.minimize(
        fun, np.ones(3), jac=jax.grad(fun), bounds=[(0, 99)] * 3, tol=1e-14
    )
    for shift in np.linspace(0, 9, 10):
        result = minimize(fun, np.array([60.0, 55.0, 58.0]) - shift, RAlgorithm(), bounds=(0, 99))
        assert result.success
        assert_allclose(result.x, exact.x, atol=1e-6)


def test_bounds_follow_a_pytree_and_may_pin_an_unknown():
    x0 = {"a": np.zeros(2), "b": 0.0, "c": 0.0}
    bounds = ({"a": [-1, -2], "b": None, "c": 4}, {"a": 9, "b": None, "c": 4})
    result = minimize(lambda x: jnp.sum(x["a"]) + jnp.abs(x["b"] + x["c"]), x0, bounds=bounds)
    assert_allclose(np.hstack(jax.tree.leaves(result.x)), [-1, -2, -4, 4], atol=1e-9)


@pytest.mark.slow
def test_constraints_under_vmap_in_float32():
    def solve(radius):
        return minimize(jnp.sum, jnp.zeros(2, jnp.float32), ineq=lambda x: x @ x - radius)

    results = jax.vmap(solve)(jnp.array([2.0, 8.0, -1.0], jnp.float32))
    assert [r.status for r in results] == [Status.CONVERGED, Status.CONVERGED, Status.INFEASIBLE]
    assert results.x.dtype == np.float32
    assert_allclose(results.x, [[-1, -1], [-2, -2], [0, 0]], atol=3e-3)


def can_surface(x, volume):
    return 2 * np.pi * x[0] * (x[0] + x[1])


def can_shortfall(x, volume):
    return volume - np.pi * x[0] ** 2 * x[1]


@pytest.mark.parametrize(("kind", "dtype"), [("eq", np.float64), ("ineq", np.float32)])
@pytest.mark.parametrize("volume", [330, 330e-6])
def test_a_constraint_that_is_flat_at_zero_is_no_trap(kind, dtype, volume):
    options = {kind: can_shortfall, "bounds": (0, None), "args": (dtype(volume),)}
    radius, unit = (volume / 2 / np.pi) ** (1 / 3), 1 if volume > 1 else 0.1
    for start in [(10, 10), *np.random.default_rng(0).integers(1, 11, (20, 2))]:
        result = minimize(can_surface, dtype(start) * dtype(unit), **options)
        assert result.success
        assert float(result.fun) == pytest.approx(6 * np.pi * radius**2, rel=1e-3)


def test_himmelblaus_problem_20():
    """The cheapest blend of 12 components in two phases; Sterlin gives 0.055658."""
    costs = np.tile([0.0693, 0.0577, 0.05, 0.2, 0.26, 0.55, 0.06, 0.1, 0.12, 0.18, 0.1, 0.09], 2)
    masses, pressures, densities = np.array(
        [
            (44.094, 123.7, 31.244),
            (58.12, 31.7, 36.12),
            (58.12, 45.7, 34.784),
            (137.4, 14.7, 92.7),
            (120.9, 84.7, 82.7),
            (170.9, 27.7, 91.6),
            (62.501, 49.7, 56.708),
            (84.94, 7.1, 82.7),
            (133.425, 2.1, 80.8),
            (82.507, 17.7, 64.517),
            (46.07, 0.85, 49.4),
            (60.097, 0.64, 49.1),
        ]
    ).T

    def balances(x):
        liquid, vapour = x[:12] / masses, x[12:] / masses
        volume = jnp.sum(x[:12] / densities) + 0.7302 * 530 * 14.7 / 40 * vapour.sum()
        shares = vapour / vapour.sum() - pressures / 40 * liquid / liquid.sum()
        return shares, x.sum() - 1, volume - 1.671

    def limits(x):
        shares = (x[:12] + x[12:]).reshape(2, 6)[:, :3] / x.sum()
        return shares - np.array([[0.1, 0.3, 0.4], [0.3, 0.6, 0.3]])

    options = {"eq": balances, "ineq": limits, "bounds": (0, None)}
    result = minimize(lambda x: costs @ x, np.full(24, 0.04), InteriorLagrangian(), **options)
    assert result.success
    assert result.fun == pytest.approx(0.055658, abs=1e-7)
