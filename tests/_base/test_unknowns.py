import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from diffopt._base.layout import Layout
from diffopt._base.unknowns import combined, unknowns_in


def test_a_model_keeps_its_counts_rates_and_functions_out_of_the_flat_vector():
    layer = eqx.nn.Linear(2, 1, use_bias=False, key=jax.random.key(0))
    model = eqx.nn.Sequential([layer, eqx.nn.Dropout(0.3), eqx.nn.Lambda(jnp.tanh)])
    unknowns, fixed = unknowns_in({"model": model, "gain": 2, "shift": [3, 4]}, "x0")
    layout = Layout.of(unknowns)
    np.testing.assert_array_equal(layout.ravel(unknowns), [2, *layer.weight[0], 3, 4])

    tree = combined(layout.unravel(jnp.arange(5.0)), fixed)
    first, dropout, last = tree["model"].layers
    assert (first.weight.tolist(), dropout.p, last.fn) == ([[1, 2]], 0.3, jnp.tanh)
    assert (tree["gain"], tree["shift"].tolist()) == (0, [3, 4])
