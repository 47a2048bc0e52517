"""The method's settings, and the arithmetic that its parts share."""

import dataclasses
import functools
import pathlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped]

EPS = float(np.finfo(float).eps)
_LONG_STEP = 0.1
_controller = functools.cache(ThreadpoolController)


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Settings:
    """`diffopt.solvers.InteriorPoint` gives their reasons."""

    tolerance: float = 2e-12
    first_barrier: float = 0.1
    patience: int = 15


def blas_threads_for(seconds: float) -> Any:
    """A context for work of this length. NumPy and SciPy each bring a BLAS, whose idle threads slow
    the other's down. So only SciPy's has threads, and only for large products."""
    pools = _controller().select(user_api="blas")
    if seconds > _LONG_STEP:
        pools = pools.select(filepath=[p["filepath"] for p in pools.info() if _is_numpys(p)])
    return pools.limit(limits=1)


def _is_numpys(pool: dict[str, Any]) -> bool:
    return pathlib.Path(pool["filepath"]).parent.name.startswith("numpy")


def positive_or(value: Any, fallback: Any) -> np.ndarray:
    """`value` where it can serve as a scale, else `fallback`."""
    return np.where((value > 0) & (value < np.inf), value, fallback)


def by_member(chosen: np.ndarray, new: Iterable[Any], old: Iterable[Any]) -> Iterator[np.ndarray]:
    """Each field, with the rows of the chosen members from `new` and the rest from `old`."""
    return (np.where(chosen, a.T, b.T).T for a, b in zip(new, old, strict=True))


def rows_of(fields: Any, members: np.ndarray) -> Any:
    """Those of these members, in each array of some nested tuples."""
    if not isinstance(fields, tuple):
        return fields[members] if fields.ndim else fields
    return getattr(fields, "_make", tuple)(rows_of(field, members) for field in fields)


def with_rows(fields: Any, members: np.ndarray, rows: Any) -> Any:
    """With those of these members put back."""
    if isinstance(fields, tuple):
        return type(fields)(*(with_rows(a, members, b) for a, b in zip(fields, rows, strict=True)))
    if fields.ndim:
        (fields := fields.copy())[members] = rows
    return fields


def irregular(size: int, seed: int = 1) -> np.ndarray:
    """A vector with no pattern that a problem's symmetry could share."""
    return np.sin(seed * np.arange(1.0, size + 1) ** 2)
