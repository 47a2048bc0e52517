import jax
import numpy as np
import pytest

import diffopt
from diffopt import losses

RESIDUAL = np.array([[0.5, -1.0], [30.0, 0.0]])


def test_values_follow_the_formulas():
    match = 1 - (1 - np.exp(-(RESIDUAL**2) / (2 * 2.0**2))) * (1 - 0.2)  # (6.1)
    assert losses.l1(RESIDUAL) == 31.5
    assert losses.l2(RESIDUAL) == 901.25
    assert losses.trimmed(RESIDUAL, outliers=0.25) == 1.25
    assert losses.capped(RESIDUAL, sigma=2, outliers=0.2) == pytest.approx(1.25 - 8 * np.log(0.2))
    assert losses.mixture(RESIDUAL, sigma=2, outliers=0.2) == pytest.approx(-np.log(match).sum())


def test_misprint_6_2_is_a_likelihood_so_its_minimum_is_the_worst_fit():
    def printed(residual):
        return np.log(1 - (1 - np.exp(-(residual**2) / 2)) * 0.9)

    assert printed(5.0) < printed(0.0)
    assert losses.mixture(5.0) == pytest.approx(-printed(5.0))
    assert losses.mixture(0.0) == 0


@pytest.mark.parametrize("name", losses.__all__)
def test_each_keeps_the_dtype_takes_integers_and_is_flat_at_zero(name):
    loss = getattr(losses, name)
    assert jax.jit(loss)(RESIDUAL.astype(np.float32)).dtype == np.float32
    assert loss([1, -2, 3]) == loss([1.0, -2.0, 3.0])
    assert not jax.grad(loss)(np.zeros(3)).any()
    assert np.isnan(loss(np.append(np.ones(30), np.nan)))


def test_the_trimmed_count_survives_rounding():
    assert losses.trimmed(np.ones(100), outliers=0.29) == 71


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        (losses.mixture, {"sigma": 0}),
        (losses.capped, {"outliers": 0}),
        (losses.trimmed, {"outliers": 1}),
    ],
)
def test_bad_options_are_named(loss, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        loss(RESIDUAL, **options)


def test_a_fit_by_l1_can_be_differentiated():
    def median(data):
        return diffopt.minimize(lambda x, data: losses.l1(x - data), 0.0, args=(data,)).x

    np.testing.assert_allclose(jax.grad(median)(np.array([5.0, 1.0, 2.0])), [0, 0, 1], atol=1e-9)
