"""The interior-point method, as a choice of solver. The method itself is in `_interior`."""

import dataclasses
from typing import Any, ClassVar, NoReturn

from diffopt._base.options import require_count, require_range
from diffopt._interior.settings import Settings
from diffopt.solvers._parts.solver import Solver


@dataclasses.dataclass(frozen=True, repr=False)
class InteriorPoint(Solver, Settings):
    """Newton's method on a smooth problem that diffopt makes from the kinks of yours.

    Each kink that it reads becomes an unknown t, with the constraint that t is no less than the
    kink. Your constraints and bounds join those. A primal-dual barrier method with Mehrotra's
    corrector solves this in tens of steps, on the host, in float64 and with nothing compiled. It
    converges only when the KKT equations hold to rounding, so its results are `certified`.

    A kink that it does not read is taken for smooth, and the method stalls if the minimum lies on
    it. `diffopt.explain` tells what is read.

    Attributes:
        tolerance: the share of its own terms to which each KKT equation must balance. Rounding
            governs below the default, and a larger one weakens what `certified` says.
        first_barrier: as a share of what a change of an unknown by its own size is worth at the
            start. A smaller one stays nearer to the start; a larger one jams less at constraints.
        patience: the steps in a row that may gain nothing before the method has stalled.

    >>> import diffopt, jax.numpy as jnp
    >>> def lasso(x):
    ...     return jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2 + jnp.sum(jnp.abs(x))
    >>> result = diffopt.minimize(lasso, jnp.ones(2), diffopt.solvers.InteriorPoint())
    >>> print(result.certified, result.x.round(9), result.x[1] == 0)
    True [2. 0.] True
    """

    handles_bounds: ClassVar[bool] = True
    handles_constraints: ClassVar[bool] = True
    handles_kinks: ClassVar[bool] = True
    _certifies: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_range("tolerance", self.tolerance, at_most=1)
        require_range("first_barrier", self.first_barrier)
        require_count("patience", self.patience, 1)

    def default_max_steps(self, size: int) -> int:
        return 1000

    def init(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("InteriorPoint reads the program that minimize traces; pass it to that")

    step = init
