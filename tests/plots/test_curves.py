import numpy as np
import pytest

from diffopt.models.curves import Curve
from diffopt.plots.curves import profile


def test_the_profile_draws_the_four_series():
    shape, angle, k, dk = profile(Curve([0, 0, 2, -1], 1.5, (1, 2, 0))).axes
    s, degrees = angle.lines[0].get_data()
    np.testing.assert_allclose(degrees, np.degrees(s**2 - s), atol=1e-12)
    np.testing.assert_allclose(k.lines[0].get_ydata(), 2 * s - 1, atol=1e-12)
    np.testing.assert_allclose(dk.lines[0].get_ydata(), 2)
    np.testing.assert_allclose(shape.lines[0].get_xydata()[0], [1, 2])
    np.testing.assert_allclose(k.lines[2].get_xydata(), [[0.5, 0]], atol=1e-12)


def test_it_asks_for_a_curve():
    with pytest.raises(TypeError, match=r"fit\.curve"):
        profile("fit")
