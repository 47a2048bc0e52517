"""Prints, as JSON, what sharded solves give on all the devices that this process can see.

With arguments PORT and INDEX it is one of two processes joined over loopback.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import diffopt
from diffopt.models import curves, regular


def wells(x):
    return jnp.sum(jnp.abs(x**2 - 1) + x / 4)


def steep(x):
    return jnp.sum(1.1 ** np.arange(x.size) * jnp.abs(x - np.arange(x.size, dtype=float)))


def curve_length(angle):
    return curves.fit_cubic((0, 0, angle, 0), (1, 0, 0, 0)).curve.length


def image_misfit(image):
    return diffopt.minimize(regular.objective, (jnp.zeros(3), jnp.zeros(3)), args=(image,)).fun


def results(mesh):
    starts = np.random.default_rng(0).uniform(-2, 2, (7, 2))
    solver = diffopt.solvers.RAlgorithm(mesh=mesh)
    part = diffopt.minimize(steep, np.zeros(12), solver, max_steps=3)
    matrix = part.checkpoint._arrays["state.method.space.metric.matrix"]
    whole = diffopt.minimize(steep, np.zeros(12), solver)
    found = {
        "multistart": diffopt.multistart(wells, starts, mesh=mesh).results.x,
        "curves": diffopt.batch_map(curve_length, np.linspace(-1, 1, 9), mesh=mesh),
        "images": diffopt.batch_map(
            image_misfit, np.sin(np.arange(45.0)).reshape(5, 3, 3), mesh=mesh
        ),
        "three steps": part.x,
        "solve": whole.x,
        "status": whole.status,
        "rows on a device": len(jnp.asarray(matrix).addressable_shards[0].data),
    }
    return {name: np.asarray(value).tolist() for name, value in found.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(
            address,
            2,
            int(sys.argv[2]),
            coordinator_bind_address=address,
            initialization_timeout=120,
        )
    print(json.dumps(results(jax.make_mesh((jax.device_count(),), ("any",)))))
