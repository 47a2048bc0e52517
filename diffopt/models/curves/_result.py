"""What a curve fit returns."""

import dataclasses
from typing import Any

import jax
from jax import Array

from diffopt._problem.status import Status, Verdict
from diffopt.models.curves._curve import Curve

_ADVICE = {
    Status.CONVERGED: "the curve meets its conditions, checked on a finer quadrature.",
    Status.INFEASIBLE: (
        "no curve was found that meets the conditions and limits, and this is the nearest miss. "
        "Loosen max_length or max_curvature, change the control or the end curvatures, or add a "
        "point between the ends."
    ),
    Status.STEP_LIMIT: "the solver ran out of steps. Raise max_steps, or leave out solver=.",
    Status.STALLED: "the solver stalled, so a curve may still exist. Leave out solver= to find it.",
    Status.NON_FINITE: (
        "the ends coincide, the data hold NaN or inf, or the coefficients do not fit the "
        "floating-point range in these units."
    ),
}
_PUBLISHED_ADVICE = (
    " With solver= the tangent stays within 90 degrees of one axis, the length is at most 3 chords "
    "unless max_length says otherwise, and a loose stopping test can end the solve too soon."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CurveFit(Verdict):
    """A curve, and whether it meets its conditions. If it does not, its derivatives are NaN."""

    curve: Curve
    control_length: Array | None
    """The arc length at the control of a quadratic fit, s_p."""
    residual: Array
    """The largest miss in any condition, for the curve scaled to a chord of 1."""
    _code: Array
    _published: bool = dataclasses.field(default=False, metadata={"static": True})

    def _advice(self, status: Status) -> str:
        limited = self._published and status is Status.INFEASIBLE
        return _ADVICE[status] + (_PUBLISHED_ADVICE if limited else "")

    def _shown(self) -> dict[str, Any]:
        return {
            "coefficients": self.curve.coefficients,
            "length": self.curve.length,
            "control_length": self.control_length,
            "residual": self.residual,
        }
