"""Checkpoints on disk: a NumPy .npz archive of plain arrays, with no pickle."""

import functools
import io
import os
import zipfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from diffopt._files.output import write_bytes
from diffopt._problem.checkpoint import Checkpoint
from diffopt.solvers._parts.metric import updates_held

_VERSION = 6
_STATE = "state/"
# Parts of a field's path in the code, and as files have them.
_STORED_AS = {
    "._original.": "._standing.",
    "_standing.penalty": "_standing.surcharge",
    "best.penalty": "best.surcharge",
    "stage.scaling": "stage.gauge",
    "stage.grad_norm": "stage.pull",
    "stage.start": "stage.anchor",
    "stage.max_distance": "stage.leash",
    "stage.restoring": "stage.searching",
    ".failed_tests": ".surveys",
}
_READ_AS = [(_STATE, ""), *((stored, own) for own, stored in reversed(_STORED_AS.items()))]


def save_checkpoint(checkpoint: Checkpoint | None, path: str | os.PathLike[str]) -> None:
    """Write `result.checkpoint`. If writing fails, an older file at `path` stays whole."""
    if checkpoint is None:
        raise ValueError("There is no checkpoint: the solve has finished, or ran under jit or vmap")
    if not isinstance(checkpoint, Checkpoint):
        raise TypeError(f"Pass result.checkpoint, not {type(checkpoint).__name__}")
    arrays = {_STATE + _renamed(n, _STORED_AS.items()): a for n, a in checkpoint._arrays.items()}
    arrays |= {"diffopt_checkpoint": np.array(_VERSION), "solver": np.array(checkpoint._solver)}
    archive = io.BytesIO()
    np.savez(archive, **arrays)
    write_bytes(Path(path), archive.getvalue())


def load_checkpoint(path: str | os.PathLike[str]) -> Checkpoint:
    """Read a file that `save_checkpoint` wrote, for `minimize(..., resume=...)`."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                version = int(archive["diffopt_checkpoint"])
                if version <= _VERSION:
                    names = [name for name in archive.files if name.startswith(_STATE)]
                    arrays = {_renamed(name, _READ_AS): archive[name] for name in names}
                    return Checkpoint(str(archive["solver"]), _migrated(arrays, version))
        except (
            zipfile.BadZipFile,
            KeyError,
            ValueError,
            TypeError,
            EOFError,
            RuntimeError,
        ) as error:
            raise ValueError(f"{path} is not a diffopt checkpoint, or is damaged") from error
    raise ValueError(f"{path} has format version {version}; it needs a newer diffopt")


def _renamed(name: str, pairs: Iterable[tuple[str, str]]) -> str:
    return functools.reduce(lambda name, pair: name.replace(*pair), pairs, name)


def _migrated(arrays: dict[str, np.ndarray], version: int) -> dict[str, np.ndarray]:
    if version < 2:  # a solver that works in rounds had no units for the unknowns
        for solver in [n.removesuffix("round.idle") for n in arrays if n.endswith(".round.idle")]:
            arrays[f"{solver}units"] = np.ones_like(arrays[f"{solver}point.x"])
    if version < 3:
        arrays["origin"] = np.zeros_like(arrays["best_x"])
    if version < 4:
        parts = [arrays.pop(f"samples.{name}") for name in ("x", "grad", "fun", "multipliers")]
        arrays["samples.rows"] = np.column_stack(parts)
        for method in [n.removesuffix("shifts") for n in arrays if n.endswith("method.shifts")]:
            _regroup_lbfgs(arrays, method)
    for name in [n for n in arrays if n.endswith(("metric.left", "metric.right"))]:
        held, size = arrays[name].shape  # before version 6 there was room for fewer
        arrays[name] = np.pad(arrays[name], [(0, updates_held(size) - held), (0, 0)])
    for method in [n.removesuffix("space.ascent") for n in arrays if "method.space.ascent" in n]:
        arrays.setdefault(f"{method}ceiling", np.full_like(arrays[f"{method}step"], np.inf))
    return arrays


def _regroup_lbfgs(arrays: dict[str, np.ndarray], method: str) -> None:
    """It had every unknown free, and took no objective for smooth."""
    arrays[f"{method}count"] = arrays.pop(f"{method}pairs")
    for name in ("shifts", "changes", "curvatures", "inverse", "count"):
        arrays[f"{method}pairs.{name}"] = arrays.pop(method + name)
    one, vector = np.ones_like(arrays[f"{method}scale"]), arrays[f"{method}direction"]
    arrays[f"{method}pairs.free"] = np.ones(vector.shape, bool)
    smoothness = dict.fromkeys(["roughness", "first_value", "first_size"], one)
    smoothness |= {"steepest": np.zeros_like(vector), "is_nudged": np.array(False)}
    arrays |= {f"{method}smoothness.{name}": value for name, value in smoothness.items()}
