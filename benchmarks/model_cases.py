"""Each model that is compiled, as a function of one number between 0.1 and 0.5."""

import jax
import jax.numpy as jnp

import diffopt
from diffopt.models import curves, nozzle, periodic, regular, variational


def cubic(value):
    return curves.fit_cubic((0, 0, value, 0), (1, 0, 0, 0)).curve.length


def quadratic(value):
    return curves.fit_quadratic((0, 0, 0), (1, 0.3, 0), (0.7, value)).curve.length


def nozzle_force(value):
    return nozzle.simulate(jnp.full(4, -value / 10), cells=16).force


def regular_fit(value):
    matrix = jnp.sin(value * jnp.arange(6, dtype=value.dtype) ** 2).reshape(2, 3)
    start = 0 * matrix[:, 0], 0 * matrix[0]
    return diffopt.minimize(
        regular.objective, start, diffopt.solvers.RAlgorithm(), args=(matrix, 1.5)
    ).fun


def ideal_images(value):
    basis, profile = periodic.polynomial_basis((8, 8), 1), jnp.ones((2, 3), value.dtype)
    fields = jnp.full((4, len(basis)), value)
    images = periodic.stripes(fields[:3], profile, basis)
    images += periodic.product(fields, profile, profile, basis)
    images += periodic.lattice(fields, jnp.ones((2, 3, 2), value.dtype), basis)
    return diffopt.losses.l1(images)


def path(value):
    return variational.solve(lambda t, x, v: x**2 + v**2, (value,))(1.0)


MODELS = {
    "cubic": cubic,
    "quadratic": quadratic,
    "nozzle": jax.value_and_grad(nozzle_force),
    "regular": regular_fit,
    "periodic": jax.value_and_grad(ideal_images),
    "variational": path,
}
