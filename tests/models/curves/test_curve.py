import jax
import numpy as np
import pytest
from scipy.special import fresnel

from benchmarks.curve_cases import QUADRATICS, reached
from diffopt.models.curves import Curve


def test_a_clothoid_is_the_fresnel_integrals_however_far_it_turns():
    s = np.array([0, 0.5, 3, 40, -2])  # at 40 it has made 400 turns
    np.testing.assert_allclose(
        Curve([np.pi, 0], 40).point(s), np.transpose(fresnel(s)[::-1]), atol=1e-11
    )


def test_random_curves_agree_with_another_quadrature():
    rng = np.random.default_rng(0)
    for size in 10 ** rng.uniform(0, 3.5, 40):
        curve = Curve(size * np.poly(rng.uniform(0, 1, 3)), 1, rng.normal(size=3))
        found = [*curve.point(1), curve.angle(1), curve.curvature(1)]
        np.testing.assert_allclose(found, reached(curve, intervals=2**14), atol=2e-12)


def test_too_much_turning_is_nan_not_wrong():
    assert np.isnan(Curve([1.0], 1e6).point(1e6)).all()


@pytest.mark.parametrize(
    ("coefficients", "expected"),
    [
        (np.poly([0.2, 1, 1.7]), [0.2, 1, 1.7]),
        (np.poly([0, 1, 2]), [1]),  # zeros at the ends
        (np.poly([0.5, 0.5, 1.5]), [1.5]),  # a touch
        (np.poly([1, 1, 1]), [1]),
        (np.poly([-1, 3, 4]), []),
        ([1e-20, 0, 1, -0.5], [0.5]),
        ([0, 0, 0, 2], []),
        ([0, 1e-17, -1e-17, 0], []),  # a straight line with rounding errors
    ],
)
def test_inflections(coefficients, expected):
    curve = Curve(coefficients, 2)
    np.testing.assert_allclose(curve.inflections, expected, atol=2e-5)
    assert curve.is_s_shaped == (len(expected) == 1)


def test_the_published_verdicts_on_s_shape():
    shapes = [Curve(row[-1][:3], row[-1][3]) for row in QUADRATICS]
    assert [bool(curve.is_s_shaped) for curve in shapes] == [1, 1, 0, 1, 0, 1, 0]
    assert shapes[0].inflections[0] == pytest.approx(0.35943, abs=1e-5)


def test_nearest_points_on_a_half_circle():
    near = Curve([0.5], 2 * np.pi, (2, 0, np.pi / 2)).nearest([[3, 3], [0, 1], [5, -4], [-2, -1]])
    np.testing.assert_allclose(near.s, [np.pi / 2, np.pi, 0, 2 * np.pi], atol=1e-12)
    np.testing.assert_allclose(near.distance, [np.sqrt(18) - 2, 1, 5, 1])
    np.testing.assert_allclose(near.point[1], [0, 2], atol=1e-12)


def test_nearest_points_on_looped_curves_beat_dense_samples():
    rng = np.random.default_rng(1)
    for _ in range(6):
        curve = Curve(300 * np.poly(rng.uniform(0, 1, 3)), 1)
        samples = np.asarray(curve.point(np.linspace(0, 1, 5001)))
        queries = samples[rng.integers(5001, size=200)] + rng.normal(0, 0.05, (200, 2))
        sampled = np.linalg.norm(samples - queries[:, None], axis=2).min(axis=1)
        found = np.asarray(curve.nearest(queries).distance)
        assert (found <= sampled + 1e-12).all()
        assert (found >= sampled - 1e-4).all()


def test_a_batch_of_curves_leads_in_every_result():
    circles = jax.vmap(lambda k: Curve([k], 1.0))(np.array([1.0, 2.0, 4.0]))
    assert circles.point(np.zeros((5, 7))).shape == (3, 5, 7, 2)
    np.testing.assert_allclose(circles.angle(0.5), [0.5, 1, 2])
    np.testing.assert_allclose(circles.max_curvature, [1, 2, 4])
    assert np.isnan(circles.inflections).all()


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="1 to 4 coefficients"):
        Curve(np.ones(5), 1)
    with pytest.raises(ValueError, match="length must be above 0"):
        Curve([1], 0)
    with pytest.raises(ValueError, match=r"query must be \(x, y\)"):
        Curve([1], 1).nearest([1, 2, 3])
