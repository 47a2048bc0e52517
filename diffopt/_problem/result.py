"""What a solve returns."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from diffopt._base.control import is_real, is_staging, is_traced
from diffopt._problem.checkpoint import Checkpoint
from diffopt._problem.status import Status, Verdict

NAN_GRADIENT_ADVICE = (
    "A NaN gradient of a finite value comes from a norm, square root or power at 0, even in a "
    "branch that jnp.where did not select: use diffopt.safe.norm, sqrt, abs and power."
)
EXCEPTION_ADVICE = (
    "Let it return inf or NaN there instead, and the solver steps back: the solves of diffrax, "
    "Optimistix and Lineax do so with throw=False."
)
FLOAT64_ADVICE = 'For float64, call jax.config.update("jax_enable_x64", True) and pass such an x0.'
_ADVICE = {
    Status.CONVERGED: "the solver's stopping test passed.",
    Status.STALLED: (
        "the solver makes no more progress, but could not confirm a minimum. Run "
        "{check} at x; if it passes, rescale the unknowns or try another solver."
    ),
    Status.STEP_LIMIT: (
        "x is the best point so far. Raise {max_steps} to go further; if progress is slow, run "
        "{check} or try another solver."
    ),
    Status.TIME_LIMIT: "x is the best point so far. With {resume} a later run can go on.",
    Status.INTERRUPTED: "x is the best point so far. With {resume} a later run can go on.",
    Status.NON_FINITE: (
        "the objective or its gradient is NaN or inf at x or right beside it. "
        f"{NAN_GRADIENT_ADVICE} If the objective ends at a boundary, declare it with bounds or "
        "ineq."
    ),
    Status.UNBOUNDED: (
        "the objective keeps improving without limit, or as x runs off to infinity. Check its "
        "sign, or add bounds. If the solution may really be as large as x, start from x or "
        "rescale the unknowns."
    ),
    Status.PLATEAU: (
        "an unknown is where it no longer affects the value, and going back found nothing lower. "
        "The best value may lie at infinity. Bound that unknown, or start where it has an effect."
    ),
    Status.INFEASIBLE: (
        "no point was found that meets the constraints, and x is the least violating one. Check "
        "whether they contradict each other; if they are not convex, try another start."
    ),
}
_FLAT_ADVICE = (
    "the gradient is exactly 0 at the start. If the objective is flat there, as it is through "
    "round, floor, sign, argmax or a comparison, then no gradient leads to a lower value."
)


@dataclasses.dataclass(frozen=True)
class OptionNames:
    """What advice calls the things that it mentions; the command and SciPy have their own words."""

    max_steps: str = "max_steps"
    resume: str = "resume=result.checkpoint"
    check: str = "diffopt.check_gradient"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Multipliers:
    """With these, `fun + ineq . ineq(x) + eq . eq(x)` is stationary (`-fun` in `maximize`)."""

    ineq: Array
    eq: Array


class Optimality(Protocol):
    def stationarity(self) -> Array: ...
    def gap(self) -> Array: ...
    def mean_multipliers(self) -> Multipliers: ...
    def is_flat(self) -> bool: ...
    def with_change(self, change: Multipliers) -> "Optimality":
        """As a tangent of itself that is 0 but for that of the multipliers."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Balance:
    """The KKT equations as the interior-point method left them."""

    residual: Array
    bound: Array
    multipliers: Multipliers

    def stationarity(self) -> Array:
        return self.residual

    def gap(self) -> Array:
        return self.bound

    def mean_multipliers(self) -> Multipliers:
        return self.multipliers

    def is_flat(self) -> bool:
        return float(self.residual) == 0

    def with_change(self, change: Multipliers) -> "Balance":
        return dataclasses.replace(self, multipliers=change)


@dataclasses.dataclass
class Deferred:
    """A certificate that is sought only when someone asks. A pickle keeps what is known by then."""

    _seek: Callable[[], Optimality | None] | None
    _found: Optimality | None = None

    def value(self) -> Optimality | None:
        if self._seek is not None and not is_staging():
            self._found, self._seek = self._seek(), None
        return self._found

    def __reduce__(self) -> Any:
        return Deferred, (None, self._found)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class History:
    """One row for the start and one for each step.

    Under `jit` or `vmap` there are `max_steps + 1` rows, and those after the last step are NaN.
    """

    fun: Array
    """The objective at the lowest point of each step."""
    best: Array
    """The objective at the best point so far."""
    violation: Array
    nfev: Array
    """Evaluations so far; 0 in unused rows."""
    x: Any
    """The points that `fun` belongs to, or None if they could fill more than 128 MiB."""
    diagnostics: dict[str, Array]
    """The solver's own series; NaN in the first row."""


@dataclasses.dataclass(frozen=True, repr=False)
class Result(Verdict):
    """The best point seen, and how the solve went. `x`, `fun` and `aux` belong together.

    It is a pytree. The result of a batch has a row for each member, and `result[i]` is one of them.
    """

    x: Any
    fun: Array
    aux: Any
    violation: Array
    """The largest amount by which `x` breaks a constraint."""
    nit: Array
    """Steps taken."""
    nfev: Array
    """Evaluations of the objective with its gradient."""
    history: History | None
    _code: Array
    _bundle: Optimality
    solver: str
    """The solver that ran."""
    checkpoint: Checkpoint | None = None
    """For `resume`, if a limit or Ctrl-C cut short a solve outside `jit` and `vmap`."""
    _certified: Array | bool = False
    _proof: "Deferred | None" = None
    _doubt: str | None = None
    """Why the default has not certified it."""
    _detour: str = ""
    """How x was reached, if not by steps from x0."""
    _error: str = "an exception"
    _names: OptionNames = dataclasses.field(default_factory=OptionNames)

    def __len__(self) -> int:
        if np.ndim(self._code) == 0:
            raise TypeError("Only the result of a batch has members")
        return len(self._code)

    def __getitem__(self, index: int) -> "Result":
        if isinstance(index, str):
            raise TypeError(f"The fields of a result are attributes: write result.{index}")
        member = range(len(self))[index]
        return jax.tree.map(lambda rows: rows[member], self)

    @property
    def certified(self) -> Array:
        """Whether x is verified as a minimum: the KKT equations hold to rounding, and the problem
        is proved convex or a second-order test is passed.

        If the solver did not make that test, the first use of this, of `gap`, `stationarity` or
        `multipliers` makes it where the kinks can be read, which is one more solve.
        """
        is_proved = self._proof and not self._certified and self._proof.value()
        return jnp.asarray(True if is_proved else self._certified)

    @property
    def gap(self) -> Array:
        """For a problem that is proved convex, a bound on how far `fun` is from the global
        optimum; otherwise inf."""
        return self._optimality().gap()

    @property
    def stationarity(self) -> Array:
        """The length of the shortest mean of the subgradients seen very near x.

        Near 0 it shows that x is stationary, at a kink or a constraint too. Without a certificate
        it is an upper bound: where hundreds of kinks meet, too few subgradients are kept.

        It uses up to 2n + 16 of the last ones, fewer for n above 350. In float64 they must lie
        within 5e-7 max(1, |x|) of x, or within 1e-4 at the same value.
        """
        return self._optimality().stationarity()

    @property
    def multipliers(self) -> Multipliers:
        """`.ineq` and `.eq`, flat vectors. They are as good as `stationarity` is small."""
        return self._optimality().mean_multipliers()

    def _optimality(self) -> Optimality:
        return (self._proof and self._proof.value()) or self._bundle

    def _advice(self, status: Status) -> str:
        if status is Status.ERROR:
            return (
                f"x is the best point so far. At a trial point your function raised "
                f"{self._error.rstrip('.')}. {EXCEPTION_ADVICE}"
            )
        if status is Status.NON_FINITE:
            unknowns = filter(is_real, jax.tree.leaves(self.x))
            if not all(np.isfinite(leaf).all() for leaf in unknowns):
                return "x0 contains NaN or inf. Give a finite start."
            if not np.isfinite(float(self.violation)):
                return "a constraint is NaN or inf at x0. Start where it is defined."
            if not np.isfinite(float(self.fun)):
                return f"the objective is {self.fun} at x0. Start where it is defined."
        if status is Status.CONVERGED and self.nit == 1 and self._bundle.is_flat():
            return _FLAT_ADVICE
        advice = _ADVICE[status].format(**vars(self._names))
        if (
            self._doubt
            and status in (Status.CONVERGED, Status.STALLED)
            and self._certainty() != "yes"
        ):
            advice += f" It is not certified: {self._doubt}."
        if status is Status.STALLED and self.fun.dtype == np.float32:
            return f"{advice} The solve ran in float32. {FLOAT64_ADVICE}"
        return advice

    def _certainty(self) -> str:
        """`certified` in words, as far as that is known without one more solve."""
        if np.ndim(self._certified):
            return f"{np.count_nonzero(self._certified)} of {np.size(self._certified)}"
        if not self._certified and self._proof is not None and self._proof._seek is not None:
            return "not tested; result.certified does that"
        return "yes" if self.certified else "no"

    def _shown(self) -> dict[str, Any]:
        violation = self.violation if is_traced(self) or np.any(self.violation) else None
        rows = {"fun": self.fun, "x": self.x, "aux": self.aux, "violation": violation}
        rows["certified"] = None if is_traced(self) else self._certainty()
        return rows | {"nit": self.nit, "nfev": self.nfev, "solver": self.solver}


FIELDS = {
    "data_fields": "x fun aux violation nit nfev history _code _bundle _certified".split(),  # noqa: SIM905
    "meta_fields": ["solver"],
    "drop_fields": ["checkpoint", "_proof", "_doubt", "_detour", "_error", "_names"],
}
jax.tree_util.register_dataclass(Result, **FIELDS)
