"""NumPy code as an operation of JAX's."""

import jax
import jax.numpy as jnp
import numpy as np

from diffopt._tracing.host_call import host_call


def test_a_job_computes_apart_from_the_code_that_waits_for_it():
    """On the caller's device it may need the very thread that XLA has called it on."""

    def job(x, _):
        return np.array([jnp.sin(x).device is jax.devices()[0]])

    def shares_the_device(x):
        return host_call(job, np.False_, x)

    assert shares_the_device(1.0)
    assert not jax.jit(shares_the_device)(1.0)
