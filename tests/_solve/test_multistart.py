import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from diffopt import Status, multistart


def himmelblau(x, tilt):
    return jnp.abs(x[0] ** 2 + x[1] - 11) + jnp.abs(x[0] + x[1] ** 2 - 7) + tilt * x[0]


def test_finds_and_groups_himmelblaus_four_minima():
    starts = np.random.default_rng(0).uniform(-5, 5, (40, 2))
    starts[7] = np.nan
    found = multistart(himmelblau, starts, args=(0.01,))
    published = [[-3.779310, -3.283186], [-2.805118, 3.131312], [3, 2], [3.584428, -1.848126]]
    assert_allclose([minimum.x for minimum in found.distinct], published, atol=2e-6)
    assert sum(found.counts) == 39
    assert found.best.fun == np.nanmin(found.results.fun)
    assert len(found.results) == 40
    assert found.results[7].status is Status.NON_FINITE
    assert str(found).startswith("40 starts: 39 converged, 1 non-finite; 4 distinct")


def test_a_list_of_pytrees_under_jit_with_bounds():
    def best(lower):
        starts = [{"a": 0.5}, {"a": -0.5}]
        return multistart(lambda x: -(x["a"] ** 2), starts, bounds=(lower, 1)).best.x["a"]

    assert jax.jit(best)(-3.0) == pytest.approx(-3)


@pytest.mark.parametrize("starts", [1.0, {"a": np.zeros(2), "b": np.zeros(3)}])
def test_starts_need_rows(starts):
    with pytest.raises(ValueError, match="one member a row"):
        multistart(jnp.sum, starts)
