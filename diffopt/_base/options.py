"""Checks of the options that are plain Python values."""

import math
import numbers
from typing import Any

from jax.sharding import Mesh


def require_range(
    name: str, value: Any, above: float = 0.0, at_most: float = math.inf, optional: bool = False
) -> None:
    """Raise unless an option is a finite number in (above, at_most]."""
    if optional and value is None:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a Python number, not {type(value).__name__}")
    if not (above < float(value) <= at_most and math.isfinite(value)):
        limit = "finite" if at_most == math.inf else f"at most {at_most:g}"
        raise ValueError(f"{name} must be above {above:g} and {limit}, not {value}")


def require_at_least_one(name: str, value: Any) -> None:
    require_range(name, value)
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}")


def require_count(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """An option that counts something, as an int. It sets a shape or a loop, so is never traced."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python int, not {type(value).__name__}")
    if not least <= int(value) <= most:
        allowed = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be {allowed}, not {value}")
    return int(value)


def require_function(name: str, value: Any, of: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function of {of}, not {type(value).__name__}")


def flat_mesh(mesh: Mesh | None) -> Mesh | None:
    """The same devices along one axis, whose layout the compiler may infer."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh, not {mesh!r}")
    return None if mesh is None else Mesh(mesh.devices.ravel(), ("devices",))
