"""Train a small Equinox network for the least worst error. The model itself is x0."""

import equinox as eqx
import jax
import jax.numpy as jnp

import diffopt

jax.config.update("jax_enable_x64", True)
inputs = jnp.linspace(-3, 3, 60)


def worst_error(model, targets):
    return jnp.max(jnp.abs(jax.vmap(model)(inputs) - targets))


model = eqx.nn.MLP("scalar", "scalar", 4, depth=1, activation=jnp.tanh, key=jax.random.key(0))
result = diffopt.minimize(worst_error, model, args=(jnp.sin(inputs),), max_steps=2000)
print(f"worst error {worst_error(model, jnp.sin(inputs)):.3f} before, {result.fun:.1e} after")
print(f"the trained model gives {result.x(jnp.array(1.0)):.4f} for sin(1) = {jnp.sin(1.0):.4f}")
