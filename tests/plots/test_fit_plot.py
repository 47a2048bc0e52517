import numpy as np
import scipy.stats

from diffopt import least_squares, plots


def test_the_band_of_a_straight_line_is_the_textbook_one():
    t, y = np.arange(5.0), np.array([0.1, 0.9, 2.2, 2.8, 4.1])
    fit = least_squares(lambda x: x[0] + x[1] * t - y, [0, 0])
    axes = plots.fit(fit, lambda x, t: x[0] + x[1] * t, t, y).axes[0]
    across, up = axes.collections[0].get_paths()[0].vertices.T
    line = scipy.stats.linregress(t, y)
    half = scipy.stats.t.ppf(0.975, 3) * line.stderr * np.sqrt(np.var(t) + (across - 2) ** 2)
    np.testing.assert_allclose(np.abs(up - line.intercept - line.slope * across), half, rtol=1e-8)
