"""What a fit returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._base.control import is_traced
from diffopt._base.display import Block, Table
from diffopt._base.layout import Layout
from diffopt._base.unknowns import unknowns_in
from diffopt._problem.result import FIELDS, Result
from diffopt._problem.status import Status

_MAX_NAMED = 8
_MAX_ROWS = 50


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Fit(Result):
    """A `Result` with the uncertainty of `x`. `fun` is the sum of squares, or the loss."""

    residual: Array
    """At `x`, as one flat vector."""
    stderr: Any
    """Shaped like x: 0 if fixed or on a bound, inf if the data do not determine it, NaN if the
    fit failed."""
    covariance: Array
    """Of the entries of x, in the order of `names`."""
    dof: Array
    """Degrees of freedom: the residuals, less the parameters that they determine."""
    _is_held: Array | bool = False

    @property
    def names(self) -> list[str]:
        """The path of each entry of x, such as `x['rate']`."""
        rows = np.ndim(self._code)
        member = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[rows:], a.dtype), self.stderr)
        layout = Layout.of(member)
        return [layout.path_of(index, "x") for index in range(layout.size)]

    @property
    def correlation(self) -> Array:
        """NaN for a parameter that is fixed or not determined."""
        errors = self._errors()
        return self.covariance / (errors[..., :, None] * errors[..., None, :])

    @property
    def undetermined(self) -> list[str]:
        """The names of the parameters that the data leave open; for a batch, in any member."""
        errors = np.asarray(self._errors()).reshape(-1, self.covariance.shape[-1])
        is_open = np.isinf(errors).any(axis=0)
        return [name for name, flag in zip(self.names, is_open, strict=True) if flag]

    def _errors(self) -> Array:
        return jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))

    def _advice(self, status: Status) -> str:
        broken = np.flatnonzero(~np.isfinite(np.asarray(self.residual)))
        if status is Status.NON_FINITE and broken.size and np.isfinite(self._values()).all():
            return (
                f"residual {broken[0]} is {self.residual[broken[0]]} at x0 ({broken.size} of "
                f"{self.residual.size} are not finite). If the data have NaN or inf there, leave "
                "those points out; if not, start where the model is defined."
            )
        advice = super()._advice(status)
        if self.residual.size == 1 < len(self.covariance):
            advice += " There is one residual; return them all, not their sum of squares."
        names, remarks = _listed(self.undetermined), [advice, self._detour]
        if status is Status.STALLED and names:
            return (
                f"the effects of {names} are so nearly alike that rounding hides the minimum. "
                "Centre and scale what multiplies them, as by (t - mean) / range."
            )
        if status is Status.PLATEAU and names:
            remarks.append(f"Here the residuals do not determine {names}.")
        if status is Status.CONVERGED:
            if held := _listed([self.names[entry] for entry in np.flatnonzero(self._is_held)]):
                remarks.append(f"A bound holds {held}; the errors are those with that fixed.")
            if names and self.dof == 0:
                remarks.append("There are no more data than parameters, so no error is estimated.")
            elif names:
                remarks.append(f"The data do not determine {names}.")
        return " ".join(filter(None, remarks))

    def _values(self) -> np.ndarray:
        return np.concatenate([np.ravel(a) for a in jax.tree.leaves(unknowns_in(self.x, "x")[0])])

    def _blocks(self) -> list[Block]:
        is_one = isinstance(self._code, jax.Array | np.ndarray) and np.ndim(self._code) == 0
        if is_traced(self) or not is_one or len(self.covariance) > _MAX_ROWS:
            return super()._blocks()
        errors = [f"{error:.3g}" if error != 0 else "0" for error in np.asarray(self._errors())]
        values = [
            f"{value:.{np.finfo(value.dtype).precision // 2 + 2}g}" for value in self._values()
        ]
        rows = list(zip(self.names, values, errors, strict=True))
        counts = f"{self.residual.size}, with {self.dof} degrees of freedom"
        summary = {"status": self.message, "fun": f"{self.fun:.7g}", "residuals": counts}
        summary |= {"certified": self._certainty(), "nit": str(self.nit), "nfev": str(self.nfev)}
        return [summary, "", Table(["parameter", "value", "standard error"], rows)]


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MAX_NAMED} more" * (len(names) > _MAX_NAMED)
    return ", ".join(names[:_MAX_NAMED]) + more


jax.tree_util.register_dataclass(
    Fit,
    [*FIELDS["data_fields"], "residual", "stderr", "covariance", "dof", "_is_held"],
    FIELDS["meta_fields"],
    FIELDS["drop_fields"],
)
