"""Fit the four rates of a predator-prey model to counts with outliers, through diffrax."""

import diffrax
import jax
import jax.numpy as jnp

import diffopt

jax.config.update("jax_enable_x64", True)
times = jnp.linspace(0, 10, 41)


def lotka_volterra(t, counts, rates):
    prey, predators = counts
    return jnp.stack(
        [
            prey * (rates["birth"] - rates["predation"] * predators),
            predators * (rates["growth"] * prey - rates["death"]),
        ]
    )


def populations(rates):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lotka_volterra),
        diffrax.Tsit5(),
        t0=0.0,
        t1=10.0,
        dt0=0.1,
        y0=jnp.array([1.0, 1.0]),
        args=rates,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
        max_steps=1000,
        throw=False,  # wild rates then give inf, from which the solver steps back
    )
    return solution.ys


def misfit(rates, counts):
    return jnp.sum(jnp.abs(populations(rates) - counts))


truth = {"birth": 1.5, "predation": 1.0, "growth": 1.0, "death": 3.0}
counts = populations(truth).at[::10, 0].add(2.0)
guess = {"birth": 1.3, "predation": 0.9, "growth": 0.9, "death": 2.7}
result = diffopt.minimize(misfit, guess, args=(counts,), bounds=(0, None))
print(result.status)
for name, rate in result.x.items():
    print(f"{name:10}{rate:.6f}, truly {truth[name]}")
