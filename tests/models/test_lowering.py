"""Every model that is compiled lowers for CUDA and TPU in float32, with no host callback."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffopt
from diffopt.models import curves, nozzle, periodic, regular, variational


def regular_fit(value):
    start = jnp.zeros(2), jnp.zeros(3)
    return diffopt.minimize(regular.objective, start, args=(jnp.full((2, 3), value), 1.5)).x


def ideal_images(value):
    basis, profile = periodic.polynomial_basis((8, 8), 1), jnp.ones((2, 3))
    fields = jnp.full((4, len(basis)), value)
    images = periodic.stripes(fields[:3], profile, basis)
    images += periodic.product(fields, profile, profile, basis)
    images += periodic.lattice(fields, jnp.ones((2, 3, 2)), basis)
    return diffopt.losses.l1(images)


MODELS = {
    "cubic": lambda value: curves.fit_cubic((0, 0, value, 0), (1, 0, 0, 0)).curve.length,
    "quadratic": lambda value: curves.fit_quadratic((0, 0, 0), (1, 0.3, 0), (0.7, value)).residual,
    "nozzle": jax.value_and_grad(lambda value: nozzle.simulate(jnp.full(4, value), cells=16).force),
    "regular": regular_fit,
    "periodic": jax.value_and_grad(ideal_images),
    "variational": lambda value: variational.solve(lambda t, x, v: x**2 + v**2, (value,))(1.0),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_lowers(model):
    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(model), platforms=["cuda", "tpu"])
        text = export(jax.ShapeDtypeStruct((), np.float32)).mlir_module()
    assert not re.search(r"custom_call @\w*callback|xf64>", text)
