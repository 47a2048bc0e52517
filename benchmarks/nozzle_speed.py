"""What a flow solve and its gradient cost, beside the same scheme in NumPy, and their memory."""

import resource
import sys

import jax
import numpy as np

from benchmarks.nozzle_peers import NumpyFlow
from benchmarks.timing import measure
from diffopt.models import nozzle
from diffopt.models.nozzle._simulate import DEFAULT_CELLS


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    solve = jax.jit(lambda u, cells: nozzle.simulate(u, cells=cells).force, static_argnums=1)
    gradient = jax.jit(jax.value_and_grad(solve), static_argnums=1)
    u = np.asarray(nozzle.cone(0.01))

    for cells, repeats in (DEFAULT_CELLS, 10), (10 * DEFAULT_CELLS, 1):
        flow = measure(lambda cells=cells: solve(u, cells), repeats)
        both = measure(lambda cells=cells: gradient(u, cells), repeats)
        peer = measure(NumpyFlow(u, nozzle.Cannon(), cells).force, min(repeats, 3))
        print(
            f"{cells} cells: flow {1e3 * flow.warm:.1f} ms (compile {flow.compile:.1f} s); "
            f"with gradient {1e3 * both.warm:.1f} ms = {both.warm / flow.warm:.2f} solves "
            f"(compile {both.compile:.1f} s); NumPy {1e3 * peer.warm:.0f} ms = "
            f"{peer.warm / flow.warm:.1f} solves, its force differs by "
            f"{abs(peer.value / flow.value - 1):.0e}"
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"peak memory of the process: {peak / (1e9 if sys.platform == 'darwin' else 1e6):.2f} GB")


if __name__ == "__main__":
    main()
