"""NIST's Statistical Reference Datasets for nonlinear regression, as files in a folder.

The files are not part of diffopt. Each holds its model as a formula, two starts, and certified
parameters with their standard deviations.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

_NAMES = {name: getattr(jnp, name) for name in ("exp", "log", "sin", "cos", "arctan", "pi")}


class Dataset(NamedTuple):
    name: str
    residual: Callable[..., Any]
    starts: np.ndarray
    parameters: np.ndarray
    errors: np.ndarray
    squares: float

    def digits(self, found: Any) -> float:
        """Of the worst parameter."""
        return -np.log10(max(np.max(np.abs(np.asarray(found) / self.parameters - 1)), 1e-11))


def datasets(folder: str) -> list[Dataset]:
    return [_read(path) for path in sorted(Path(folder).glob("*.dat"))]


def _read(path: Path) -> Dataset:
    text = path.read_text()
    formula = re.search(r"^ *((?:log\[y\]|y) *=.*?)\+ *e *$", text, re.M | re.S)[1]
    formula = " ".join(formula.split()).replace("[", "(").replace("]", ")")
    if not re.fullmatch(rf"(?:{'|'.join(_NAMES)}|[bxy\d .=()*/+-])*", formula):
        raise ValueError(f"{path} has more than arithmetic in its formula")
    code = compile("({1}) - {0}".format(*formula.split("=")), path.name, "eval")
    rows = np.array([line.split() for line in re.findall(r"^ *b\d+ *=(.*)", text, re.M)], float)
    header, *lines = text.rpartition("Data:")[2].splitlines()
    data = dict(zip(header.split(), np.loadtxt(lines).T, strict=True))

    def residual(b):
        return eval(code, _NAMES | data | {f"b{i + 1}": b[i] for i in range(len(rows))})

    squares = float(re.search(r"Residual Sum of Squares: *(\S+)", text)[1])
    return Dataset(path.stem, residual, rows[:, :2].T, rows[:, 2], rows[:, 3], squares)
