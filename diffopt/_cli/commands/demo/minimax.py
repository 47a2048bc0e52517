"""The README's problem: the polynomial nearest to exp in the maximum norm, beside SciPy."""

from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from matplotlib.figure import Figure

from diffopt._cli.outcome import Exit, Outcome
from diffopt._files.output import write_figure
from diffopt._solve.minimize import minimize

_T = np.linspace(0, 1, 200)
_START = np.zeros(5)


def run(folder: Path) -> Outcome:
    result = minimize(_worst_error, _START, history=True)
    assert result.history is not None
    value_and_grad = jax.jit(jax.value_and_grad(_worst_error))
    peers = {method: _scipy_values(method, value_and_grad) for method in ("BFGS", "Nelder-Mead")}

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    ripple, progress = figure.subplots(1, 2)
    ripple.plot(_T, _error(result.x))
    for sign in (-1, 1):
        ripple.axhline(sign * result.fun, color="grey", linewidth=0.8, linestyle="--")
    ripple.set(title="The error of diffopt's quartic", xlabel="t", ylabel="p(t) - exp(t)")
    progress.loglog(result.history.nfev, result.history.best, label="diffopt")
    for method, values in peers.items():
        progress.loglog(np.arange(len(values)) + 1, values, label=f"SciPy {method}")
    progress.set(title="Each with its default settings", xlabel="evaluations", ylabel="worst error")
    progress.legend(loc="upper right", bbox_to_anchor=(1, -0.2), ncols=3, frameon=False)
    write_figure(picture := folder / "minimax.png", figure)

    success = bool(result.success & result.certified)
    errors = {"diffopt": float(result.fun)} | {f"SciPy {m}": float(v[-1]) for m, v in peers.items()}
    lines = [
        f"The quartic nearest to exp: {result.status!s}, {'' if success else 'not '}certified",
        *(f"  worst error {error:.3e} by {name}" for name, error in errors.items()),
        f"Picture: {picture}",
    ]
    data = {"success": success, "worst_error": errors, "picture": str(picture)}
    return Outcome("\n".join(lines), data, Exit.of(success))


def _error(coefficients: jax.Array) -> jax.Array:
    return jnp.vander(_T, len(_START)) @ coefficients - np.exp(_T)


def _worst_error(coefficients: jax.Array) -> jax.Array:
    return jnp.max(jnp.abs(_error(coefficients)))


def _scipy_values(method: str, value_and_grad: Callable[[np.ndarray], tuple]) -> np.ndarray:
    """The lowest value so far, after each evaluation."""
    values, has_gradient = [], method == "BFGS"

    def fun(coefficients: np.ndarray) -> float | tuple[float, np.ndarray]:
        value, gradient = value_and_grad(coefficients)
        values.append(float(value))
        return (values[-1], np.array(gradient)) if has_gradient else values[-1]

    scipy.optimize.minimize(fun, _START, method=method, jac=has_gradient or None)
    return np.minimum.accumulate(values)
