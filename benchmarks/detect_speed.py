"""The time and memory of `periodic.detect`, against NumPy's FFT and against the r-algorithm.

python -m benchmarks.detect_speed [size | solvers]
"""

import resource
import sys
from functools import partial

import numpy as np

from benchmarks.scenes import scene
from benchmarks.timing import measure
from diffopt.models import periodic
from diffopt.solvers import RAlgorithm


def size() -> None:
    print("2048 x 2048 | seconds | first call, more | FFT, s | FFTs | defects")
    for pattern, period in (("mesh", 16), ("honeycomb", 60), ("checks", 24), ("plain", 16)):
        image = scene(pattern, shape=(2048, 2048), period=period, area=0.002).image
        fft = measure(partial(np.fft.fft2, image), repeats=3).warm
        run = measure(lambda image=image: len(periodic.detect(image).defects), repeats=3)
        print(
            f"{pattern} | {run.warm:.2f} | {run.compile:.1f} | {fft:.3f} | {run.warm / fft:.0f} | "
            f"{run.value}"
        )
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print(f"peak memory of the process: {peak / 1e9:.2f} GB")


def solvers() -> None:
    image, ideal, truth = scene("honeycomb", shape=(256, 256), period=16, area=0.05)
    print("256 x 256 | seconds | first call, more | error of the ideal | overlap with the defect")
    for name, solver in (("Gauss-Newton", None), ("r-algorithm", RAlgorithm())):
        run = measure(partial(periodic.detect, image, solver=solver), repeats=1)
        error = np.sqrt(np.mean((run.value.ideal - ideal) ** 2))
        overlap = (run.value.mask & truth).sum() / (run.value.mask | truth).sum()
        print(f"{name} | {run.warm:.2f} | {run.compile:.1f} | {error:.4f} | {overlap:.3f}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("size", "solvers"):
        {"size": size, "solvers": solvers}[part]()
