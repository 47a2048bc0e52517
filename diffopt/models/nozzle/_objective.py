"""The design problem as a function to minimise, and its hand-derived gradient."""

from typing import Any

import jax
import numpy as np
from jax import Array

from diffopt._base.host import on_host
from diffopt.models.nozzle import _checks
from diffopt.models.nozzle._adjoint import adjoint
from diffopt.models.nozzle._cannon import DEFAULT_CANNON, Cannon
from diffopt.models.nozzle._simulate import simulate


def objective(u: Any, cannon: Cannon = DEFAULT_CANNON) -> Array:
    """Minus the jet's mean force in N, on 128 cells. It is NaN where the model does not hold."""
    return -simulate(u, cannon).force


def gradient(u: Any, cannon: Cannon = DEFAULT_CANNON) -> Array:
    """The gradient of `objective` from `adjoint`, on its 160 cells. It also runs under `jit`.

    The two grids differ, so on a smooth wall it agrees with autodiff to about 1%.
    """
    u = _checks.shape(u, _checks.cannon(cannon))
    return on_host(_by_the_adjoint, u, u, cannon)


def _by_the_adjoint(u: np.ndarray, cannon: Cannon) -> np.ndarray:
    try:
        return -adjoint(u, jax.tree.map(float, cannon)).gradient
    except ValueError:  # the flow left the model
        return np.full(u.shape, np.nan)
