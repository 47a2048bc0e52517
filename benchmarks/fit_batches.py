"""A fit of a million points, and 10,000 small fits beside SciPy's loop and Optimistix."""

import functools
import resource
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import diffopt
from benchmarks.timing import measure
from diffopt._base.display import table
from diffopt._files.measurements import read_measurements

TRUTH, START = np.array([3.0, 1.2, 0.5]), np.array([1.0, 0.3, 0.1])


def residual(x, t, y, xp=jnp):
    return x[0] * xp.exp(-x[1] * t) + x[2] - y


def jacobian(x, t, *_):
    decay = np.exp(-x[1] * t)
    return np.stack([decay, -x[0] * t * decay, np.ones_like(t)], axis=1)


def measurements(*shape):
    t = np.linspace(0, 5, shape[-1])
    return t, residual(TRUTH, t, 0, np) + 0.05 * np.random.default_rng(0).normal(size=shape)


def one_large_fit():
    data = measurements(10**6)
    timing = measure(lambda: diffopt.least_squares(residual, START, args=data), repeats=2)
    unit = 2**20 if sys.platform == "darwin" else 2**10
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    print(f"A million points: {timing.value.status}, {timing.warm:.2f} s, {memory:.0f} MiB")


def one_large_file():
    """From the text to the parameters, beside NumPy and SciPy."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "decay.csv")
        np.savetxt(
            path, np.transpose(measurements(10**6 + 1)), "%.8g", ",", header="t,y", comments=""
        )

        def ours():
            data = read_measurements(path, None, None, None)
            return diffopt.least_squares(residual, START, args=(data.t, data.y)).x

        def peers():
            t, y = np.loadtxt(path, delimiter=",", skiprows=1, unpack=True)
            return scipy.optimize.curve_fit(lambda t, *x: residual(x, t, 0, np), t, y, START)[0]

        timing, peer = measure(ours, 2), measure(peers, 2)
    np.testing.assert_allclose(timing.value, peer.value, rtol=1e-6)
    print(
        f"A file of a million rows: {timing.warm:.2f} s, and {timing.compile:.2f} s more at first; "
        f"loadtxt and curve_fit {peer.warm:.2f} s"
    )


def many_small_fits():
    t, batch = measurements(10_000, 40)

    def ours(y):
        fit = diffopt.least_squares(residual, START, args=(t, y))
        return fit.x, fit.success, fit.stderr

    def by_optimistix(y):
        method = optimistix.LevenbergMarquardt(1e-8, 1e-8)
        found = optimistix.least_squares(
            lambda x, y: residual(x, t, y), method, START, y, throw=False
        )
        return found.value, found.result == optimistix.RESULTS.successful

    def by_scipy(batch):
        fits = [
            scipy.optimize.least_squares(residual, START, jacobian, args=(t, y, np)) for y in batch
        ]
        return np.array([fit.x for fit in fits]), [fit.success for fit in fits]

    timings = {
        "diffopt": measure(functools.partial(jax.jit(jax.vmap(ours)), batch)),
        "Optimistix": measure(functools.partial(jax.jit(jax.vmap(by_optimistix)), batch)),
        "SciPy": measure(lambda: by_scipy(batch), repeats=0),
    }
    rows = []
    for name, (value, warm, compiling) in timings.items():
        distance = np.max(np.abs(value[0] - timings["SciPy"].value[0]))
        times = f"{warm:.3f}", f"{compiling:.1f}"
        rows.append([name, str(np.sum(value[1])), f"{distance:.0e}", *times])
    print(table(["method", "successes", "from SciPy's x", "s", "compile s"], rows))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    one_large_fit()  # first, so that the peak memory is its own
    one_large_file()
    many_small_fits()
