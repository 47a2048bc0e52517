import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffopt
from diffopt import plots


def bowl(x):
    return 3 + jnp.sum(jnp.cosh(x))


def test_convergence_draws_the_gap_against_evaluations():
    result = diffopt.minimize(bowl, [1.0, 2.0], history=True, max_steps=5)
    (line,) = plots.convergence(result, optimum=5).axes[0].lines
    assert list(line.get_xdata()) == list(result.history.nfev)
    assert line.get_ydata()[0] == pytest.approx(np.cosh(1) + np.cosh(2) - 2)
    assert "step limit" in line.get_label()


def test_taylor_draws_a_remainder_of_slope_two():
    figure = plots.taylor(diffopt.check_gradient(bowl, [1.0, 2.0]))
    steps, remainders = figure.axes[0].lines[1].get_data()
    assert_allclose(
        np.diff(np.log(remainders[-5:-1])) / np.diff(np.log(steps[-5:-1])), 2, atol=0.02
    )


def test_what_cannot_be_drawn_says_why():
    with pytest.raises(ValueError, match="history=True"):
        plots.convergence(diffopt.minimize(bowl, [1.0, 2.0], max_steps=0))
    with pytest.raises(ValueError, match="SlidingMode"):
        plots.phase_plane(diffopt.minimize(bowl, [1.0, 2.0], history=True, max_steps=5))
    with pytest.raises(ValueError, match="kink"):
        plots.taylor(diffopt.check_gradient(jnp.abs, 0.0))
