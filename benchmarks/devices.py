"""Each compiled solver and each model on an accelerator, beside the CPU.

    python -m benchmarks.devices [--seconds S] [NAME ...]

A batch that would take a device more than S seconds is not run there. Its time is then scaled up
from that of the largest batch that was, and marked with ~. Results are compared on the members
that both devices ran.
"""

import argparse
import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np

from benchmarks import batch_cases
from benchmarks.model_cases import MODELS
from benchmarks.timing import measure

SIZES = 1, 1000, 100_000
HEADER = "case", "dtype", "members", "CPU s", "compile s"
BESIDE = "device s", "compile s", "times as fast", "largest gap", "same status"


class Outcome(NamedTuple):
    statuses: np.ndarray
    """Zeros for a model, which shows a failure by NaN."""
    values: np.ndarray
    seconds: float
    compile: float | None
    """None if the time is only scaled."""

    def cells(self):
        if self.compile is None:
            return f"~{self.seconds:.3g}", ""
        return f"{self.seconds:.3g}", f"{self.compile:.1f}"


def cases():
    """By name: a member's status and values, and the members for a count and a dtype."""

    def numbers(count, dtype):
        return np.random.default_rng(0).uniform(0.1, 0.5, count).astype(dtype)

    def run_model(model, value):
        return 0, jax.numpy.stack(jax.tree.leaves(model(value)))

    for (name, solver), kind in itertools.product(batch_cases.SOLVERS.items(), ("free", "both")):
        limits = batch_cases.LIMITS[kind]
        member = functools.partial(batch_cases.solve, solver, limits)
        yield f"{name}, constrained" if limits else name, member, batch_cases.targets
    for name, model in MODELS.items():
        yield name, functools.partial(run_model, model), numbers


def outcomes(member, members_of, dtype, device, seconds, sizes=SIZES):
    """One for each size."""
    last = None
    for size in sizes:
        expected = last and last.seconds * size / len(last.values)
        # The time of one member says nothing about a thousand on an accelerator.
        if last and expected > seconds and (device.platform == "cpu" or len(last.values) > 1):
            yield last._replace(seconds=expected, compile=None)
            continue
        with jax.enable_x64(dtype == np.float64), jax.default_device(device):
            members = jax.device_put(members_of(size, dtype), device)
            function, given = (jax.vmap(member), members) if size > 1 else (member, members[0])
            timing = measure(functools.partial(jax.jit(function), given), repeats=1)
        statuses, values = (np.reshape(np.asarray(part), (size, -1)) for part in timing.value)
        yield (last := Outcome(statuses, values, timing.warm, timing.compile))


def agreement(cpu, other):
    """The largest gap as a share of the CPU's largest value, and the share of equal statuses."""
    count = min(len(cpu.values), len(other.values))
    ours, theirs = cpu.values[:count], other.values[:count]
    gaps = np.where(np.isnan(ours) & np.isnan(theirs), 0, np.abs(ours - theirs))
    gap = np.max(gaps / np.nanmax(np.abs(ours), axis=0))
    return gap, np.mean(cpu.statuses[:count] == other.statuses[:count])


def rows(name, member, members_of, accelerator, seconds, sizes=SIZES):
    devices = [jax.devices("cpu")[0], *filter(None, [accelerator])]
    for dtype in np.float32, np.float64:
        runs = [outcomes(member, members_of, dtype, device, seconds, sizes) for device in devices]
        for size, cpu, *others in zip(sizes, *runs, strict=True):
            cells = [name, dtype.__name__, str(size), *cpu.cells()]
            for other in others:
                gap, same = agreement(cpu, other)
                cells += *other.cells(), f"{cpu.seconds / other.seconds:.3g}", f"{gap:.0e}"
                cells.append(f"{same:.1%}")
            yield cells


def show(cells):
    print(f"{cells[0]:30}", *(f"{cell:>13}" for cell in cells[1:]), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the cases whose names begin so")
    parser.add_argument("--seconds", type=float, default=10)
    options = parser.parse_args()
    accelerator = None if jax.default_backend() == "cpu" else jax.devices()[0]
    if accelerator is None:
        print("JAX finds no accelerator, so only the CPU's half runs.")
    else:
        print(f"The device is {accelerator.device_kind}, with JAX {jax.__version__}.")
    show(HEADER + (BESIDE if accelerator else ()))
    for name, *case in cases():
        if name.startswith(tuple(options.names) or ""):
            try:
                for cells in rows(name, *case, accelerator, options.seconds):
                    show(cells)
            except jax.errors.JaxRuntimeError as error:  # as when a batch does not fit
                print(f"{name:30} failed: {str(error).splitlines()[0]}")


if __name__ == "__main__":
    main()
