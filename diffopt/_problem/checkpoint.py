"""An unfinished solve, as named arrays."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from diffopt._base.control import as_data, is_key

State = TypeVar("State")
_HISTORY = "history."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Checkpoint:
    """All that `minimize(..., resume=checkpoint)` needs to go on exactly where a solve stopped."""

    _solver: str
    _arrays: Mapping[str, Any]
    """By their path in the loop's state. These names are part of the file format."""

    @property
    def nit(self) -> int:
        return int(self._arrays["nit"])

    @property
    def x(self) -> np.ndarray:
        """The best point so far, as one flat vector."""
        return np.array(self._arrays["best_x"])

    def __repr__(self) -> str:
        return f"Checkpoint({self._solver} after {self.nit} steps)"


def capture(state: Any, solver: str) -> Checkpoint:
    leaves = jax.tree.leaves_with_path(state)
    return Checkpoint(solver, {_name(path): as_data(leaf) for path, leaf in leaves})


def restore(checkpoint: Checkpoint, fresh: State, solver: str, max_steps: float = np.inf) -> State:
    """The saved state, in the form of a `fresh` one. The history may differ in length."""
    if checkpoint._solver != solver:
        raise ValueError(f"The checkpoint was made with {checkpoint._solver}, not with {solver}")
    if checkpoint.nit > max_steps:
        raise ValueError(
            "The step limit counts from the very start, and the checkpoint has "
            f"{checkpoint.nit} steps already"
        )

    def saved(path: Any, blank: Any) -> Any:
        if is_key(blank):
            words = saved(path, as_data(blank))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(blank))
        name = _name(path)
        array = checkpoint._arrays.get(name)
        if name.startswith(_HISTORY):
            merged = np.array(blank)
            if array is not None and array.shape[1:] == blank.shape[1:]:
                merged[: len(array)] = np.asarray(array)[: len(merged)]
            return merged
        if array is None or (array.shape, array.dtype) != (blank.shape, blank.dtype):
            raise ValueError(
                "The checkpoint belongs to another problem: the size or dtype of x0, the bounds, "
                "the constraints or JAX's 64-bit mode differ"
            )
        if not isinstance(blank, jax.Array):
            return np.array(array)
        return jax.device_put(array, blank.sharding if getattr(blank, "committed", False) else None)

    return jax.tree.map_with_path(saved, fresh)


def require_same_objective(checkpoint: Checkpoint, fun: Any, allowed: Any, sign: int) -> None:
    """`fun` is the value at its best point now."""
    if abs(fun - (saved := checkpoint._arrays["best.fun"])) > allowed:
        raise ValueError(
            f"The checkpoint belongs to another objective or other args: its best value was "
            f"{sign * saved}, and at the same point is now {sign * fun}"
        )


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
