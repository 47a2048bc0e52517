import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from diffopt import Status, load_checkpoint, minimize, save_checkpoint
from diffopt.solvers import Optax


def bowl(x):
    return jnp.sum(jnp.array([1.0, 3.0]) * (x - 1) ** 2)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.sgd(0.1), 4),
        optax.MultiSteps(optax.sgd(0.1), 100),
        optax.chain(optax.sgd(0.02), optax.apply_every(5)),
        optax.sgd(lambda count: 0.1 * (count > 50).astype(float)),
    ],
)
def test_a_pause_is_no_stop(optimizer):
    result = minimize(bowl, [0, 0], Optax(optimizer))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-7)


def test_an_optimiser_that_never_moves_stalls():
    assert minimize(bowl, [0, 0], Optax(optax.set_to_zero())).status is Status.STALLED


def test_lookahead_is_refused_by_name():
    with pytest.raises(TypeError, match=r"optax\.lookahead"):
        minimize(bowl, [0, 0], Optax(optax.lookahead(optax.sgd(0.1), 5, 0.5)))


def test_a_random_key_in_the_state_survives_a_checkpoint(tmp_path):
    noisy = Optax(optax.noisy_sgd(0.1, key=0))
    whole = minimize(bowl, np.zeros(2), noisy, max_steps=200)
    assert whole.fun < 1e-3
    save_checkpoint(minimize(bowl, np.zeros(2), noisy, max_steps=9).checkpoint, tmp_path / "run")
    resume = load_checkpoint(tmp_path / "run")
    assert_array_equal(minimize(bowl, np.zeros(2), noisy, max_steps=200, resume=resume).x, whole.x)
