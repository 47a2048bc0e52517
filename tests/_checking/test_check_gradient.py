import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffopt import assert_gradient, check_gradient, safe


def wavy(x):
    return jnp.sum(jnp.sin(3 * x) * jnp.exp(x / 4))


def wavy_gradient(x):
    return np.exp(x / 4) * (3 * np.cos(3 * x) + np.sin(3 * x) / 4)


def with_backward(fun, gradient):
    wrapped = jax.custom_vjp(fun)
    wrapped.defvjp(lambda x: (fun(x), x), lambda x, weight: (weight * gradient(x),))
    return wrapped


SMOOTH = {
    "ordinary": (wavy, wavy_gradient, [0.3, -1.2, 0.0]),
    "gradient of 1e-12": (lambda x: 1e-12 * x @ x, lambda x: 2e-12 * x, [1.0, 2.0]),
    "gradient of 1e12": (lambda x: 1e12 * x @ x, lambda x: 2e12 * x, [1.0, 2.0]),
    "x of 1e8": (lambda x: jnp.sum(x**3), lambda x: 3 * x**2, [1e8, -3e8]),
    "fine detail at 1e8": (lambda x: jnp.sum(jnp.sin(x)), jnp.cos, [1e8, 1.0]),
    "x of 1e-9": (lambda x: jnp.sum(jnp.log(x)), lambda x: 1 / x, [1e-9, 3e-9]),
    "x that is nearly 0": (lambda x: jnp.sum(jnp.exp(x)), jnp.exp, [1e-17, 1e-300]),
    "offset of 1e6": (lambda x: 1e6 + x @ x, lambda x: 2 * x, [1.0, 2.0]),
    "hidden cancellation": (lambda x: jnp.sum(jnp.cosh(x) - 1), jnp.sinh, [1e-3, 2e-3]),
    "narrow peak": (
        lambda x: jnp.exp(-1e8 * (x - 1) ** 2),
        lambda x: -2e8 * (x - 1) * jnp.exp(-1e8 * (x - 1) ** 2),
        1.00005,
    ),
    "beside a kink": (
        lambda x: jnp.sum(5 * x + jnp.abs(x - 1)),
        lambda x: 5 + jnp.sign(x - 1),
        [1 + 1e-6],
    ),
    "large": (wavy, wavy_gradient, np.linspace(-2, 2, 5000)),
}


@pytest.mark.parametrize(("fun", "gradient", "x"), SMOOTH.values(), ids=SMOOTH)
def test_passes_the_right_formula_and_catches_wrong_ones(fun, gradient, x):
    right = check_gradient(fun, x, gradient)
    assert right.ok, right
    assert not right.kink
    for factor in (2, 1.001, -1, 0):
        report = check_gradient(fun, x, lambda x, factor=factor: factor * gradient(x))
        failed = {(c.derivative, c.reference) for c in report.comparisons if not c.ok}
        assert failed == {("analytic", "differences"), ("analytic", "reverse mode")}, report


def test_catches_a_tiny_wrong_entry_beside_a_large_right_one():
    report = check_gradient(lambda x: x[0] + 1e-12 * x[1], [1.0, 1.0], lambda x: [1.0, 2e-12])
    assert not report.ok
    assert report.worst.entry == "df/dx[1]"


def test_passes_at_a_minimum_where_the_gradient_is_all_rounding():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(40, 4)), rng.normal(size=40)
    x = np.linalg.lstsq(a, b)[0]
    report = check_gradient(
        lambda x: jnp.sum((a @ x - b) ** 2), x, lambda x: 2 * (a.T @ a @ x - a.T @ b)
    )
    assert report.ok, report
    assert "another point" in str(report)


@pytest.mark.parametrize("size", [3, 400])
def test_float32(size):
    x = np.linspace(-1, 1, size, dtype=np.float32)
    assert_gradient(wavy, x, wavy_gradient)
    assert not check_gradient(wavy, x, lambda x: 1.05 * wavy_gradient(x)).ok


def test_names_the_worst_entry_by_its_path():
    x = {"w": np.arange(6.0).reshape(2, 3), "b": 2.0}

    def gradient(p):
        return {"w": (2 * p["b"] * p["w"]).at[1, 2].add(0.5), "b": jnp.sum(p["w"] ** 2)}

    report = check_gradient(lambda p: p["b"] * jnp.sum(p["w"] ** 2), x, gradient)
    assert report.worst.entry == "df/dx['w'][1, 2]"
    assert report.worst.value == 20.5
    assert report.worst.expected == pytest.approx(20)
    assert "df/dx['w'][1, 2]" in str(report)


def test_finds_one_wrong_entry_of_a_large_custom_derivative():
    fun = with_backward(lambda x: x @ x, lambda x: (2 * x).at[1234].multiply(1.5))
    report = check_gradient(fun, np.linspace(1, 2, 3000))
    assert not report.ok
    assert report.worst.entry == "df/dx[1234]"
    assert "no forward mode" in str(report)


def test_a_loop_without_reverse_mode_is_checked_in_forward_mode():
    def eighth_power(x):
        return jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] ** 2), (0, x))[1]

    assert_gradient(eighth_power, 1.1, lambda x: 8 * x**7)
    assert not check_gradient(eighth_power, 1.1, lambda x: 7 * x**7).ok


def test_a_stopped_gradient_is_caught_without_a_formula():
    assert not check_gradient(lambda x: x * jax.lax.stop_gradient(x), 3.0).ok


@pytest.mark.parametrize(("slope", "ok"), [(0.0, True), (-1.0, True), (0.4, True), (1.01, False)])
def test_at_a_kink_any_slope_between_the_one_sided_ones_passes(slope, ok):
    report = check_gradient(jnp.abs, 0.0, lambda x: slope)
    assert report.kink
    assert "kink" in str(report)
    assert report.ok == ok


@pytest.mark.parametrize(
    ("gradient", "ok"), [([0, 1], True), ([0.3, 0.7], True), ([0.6, 0.6], False), ([0, 0], False)]
)
def test_at_a_tie_the_weights_must_add_up_to_one(gradient, ok):
    report = check_gradient(lambda x: jnp.maximum(x[0], x[1]), [2.0, 2.0], lambda x: gradient)
    assert (report.kink, report.ok) == (True, ok)


def test_convex_and_concave_kinks_together():
    assert_gradient(lambda x: jnp.abs(x[0]) - jnp.abs(x[1]), [0.0, 0.0], lambda x: [1.0, 1.0])


def test_many_kinks_in_a_large_input():
    x = np.where(np.arange(200) % 3, np.linspace(1, 2, 200), 0)
    assert check_gradient(lambda x: jnp.sum(jnp.abs(x)), x, np.sign).ok
    assert not check_gradient(lambda x: jnp.sum(jnp.abs(x)), x, lambda x: 3 * np.sign(x)).ok


def test_a_nan_gradient_is_explained_and_the_safe_norm_passes():
    report = check_gradient(jnp.linalg.norm, np.zeros(3))
    assert not report.ok
    assert "diffopt.safe" in str(report)
    assert_gradient(safe.norm, np.zeros(3))


def test_at_the_edge_of_the_domain_one_side_is_enough():
    def fun(x):
        return jnp.where(x >= 0, x + x**2, jnp.nan)

    assert_gradient(fun, 0.0, lambda x: 1.0)
    assert not check_gradient(fun, 0.0, lambda x: 1.1).ok


def test_jacobians():
    def fun(x, scale):
        return scale * jnp.array([x[0] * x[1], jnp.sin(x[1]), x[0]])

    def jacobian(x, scale):
        return scale * np.array([[x[1], x[0]], [0, np.cos(x[1])], [1, 0]])

    assert_gradient(fun, [2.0, 3.0], jacobian, args=(5.0,))
    report = check_gradient(fun, [2.0, 3.0], lambda *a: np.abs(jacobian(*a)), args=(5.0,))
    assert report.worst.entry == "df[1]/dx[1]"
    with pytest.raises(ValueError, match=r"shapes \(3, 2\).*returns \(2, 3\)"):
        check_gradient(fun, [2.0, 3.0], lambda *a: jacobian(*a).T, args=(5.0,))


def test_a_jacobian_with_many_rows():
    t = np.linspace(0, 1, 2000)

    def jacobian(x):
        return np.stack([np.exp(x[1] * t), x[0] * t * np.exp(x[1] * t)], axis=1)

    assert_gradient(lambda x: x[0] * jnp.exp(x[1] * t), [2.0, -1.0], jacobian)
    assert not check_gradient(
        lambda x: x[0] * jnp.exp(x[1] * t), [2.0, -1.0], lambda x: jacobian(x)[::-1]
    ).ok


def test_the_taylor_remainder_has_order_two_only_for_the_right_gradient():
    right = check_gradient(wavy, [0.3, 1.0], wavy_gradient).taylor
    wrong = check_gradient(wavy, [0.3, 1.0], lambda x: 1.01 * wavy_gradient(x)).taylor
    assert (right.ok, wrong.ok) == (True, False)
    assert right.order == pytest.approx(2, abs=0.05)
    assert wrong.order == pytest.approx(1, abs=0.05)


def test_the_assert_form_raises_with_the_table():
    with pytest.raises(AssertionError, match=r"(?s)FAILED.*df/dx.*WRONG"):
        assert_gradient(lambda x: (x**2, "aux"), 1.0, lambda x: x, has_aux=True)


@pytest.mark.parametrize(("fun", "x"), [(jnp.log, -1.0), (jnp.tanh, np.inf)])
def test_nothing_passes_where_nothing_can_be_checked(fun, x):
    report = check_gradient(fun, x)
    assert not report.ok
    assert "NaN or inf" in str(report)


def test_no_false_alarm_at_random_points():
    def fun(x):
        return jnp.sum(jnp.tanh(x) * jnp.roll(x, 1)) + jnp.log1p(x @ x) + jnp.max(x)

    rng = np.random.default_rng(0)
    for seed in range(60):
        x = rng.normal(size=4) * 10 ** rng.uniform(-6, 4, 4)
        assert_gradient(fun, x.astype([np.float32, np.float64][seed % 2]), seed=seed)
