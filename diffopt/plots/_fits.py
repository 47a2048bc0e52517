"""The picture of a fit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jax.typing import ArrayLike
from matplotlib.figure import Figure

from diffopt._base.layout import Layout
from diffopt._base.options import require_range
from diffopt._base.unknowns import combined, unknowns_in
from diffopt._problem.fit import Fit

_SAMPLES = 400
_MANY_POINTS = 2000


def fit(
    result: Fit,
    model: Callable[[Any, Any], Any],
    t: ArrayLike,
    y: ArrayLike,
    *,
    level: float = 0.95,
    labels: tuple[str, str] = ("t", "y"),
) -> Figure:
    """The data, the curve `model(result.x, t)` with its confidence band, and the residuals."""
    require_range("level", level, at_most=1)
    t, y = np.asarray(t), np.asarray(y)
    if t.ndim != 1 or t.shape != y.shape:
        raise ValueError(f"t and y must be vectors of one length, not {t.shape} and {y.shape}")
    if np.ndim(result.fun):
        raise ValueError("This is the result of a batch; draw one member, as result[0]")
    figure = Figure(figsize=(7, 5.5), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    is_many = t.size > _MANY_POINTS
    dots: Any = {"ls": "", "marker": "." if is_many else "o", "ms": 1 if is_many else 4}
    above.plot(t, y, **dots, color="0.3", rasterized=is_many, label="data")

    grid = np.union1d(np.linspace(t.min(), t.max(), _SAMPLES), t[:: 1 + t.size // _SAMPLES])
    curve, errors = _with_errors(result, model, grid)
    above.plot(grid, curve, label="fit" if result.success else f"fit ({result.status!s})")
    if np.isfinite(errors).all():
        half = scipy.stats.t.ppf((1 + level) / 2, int(result.dof)) * errors
        text = f"{100 * level:g}% confidence band"
        above.fill_between(grid, curve - half, curve + half, alpha=0.3, lw=0, label=text)
    elif result.success:
        above.set_title("No band: the data do not determine every parameter", fontsize="medium")
    above.legend()

    misses = y - np.asarray(model(result.x, jnp.asarray(t)))
    below.plot(t, misses, **dots, color="0.3", rasterized=is_many)
    below.axhline(0)
    across, up = (label.replace("$", r"\$") for label in labels)
    above.set_ylabel(up)
    below.set(xlabel=across, ylabel="data - fit")
    for axes in above, below:
        axes.grid(alpha=0.3)
    return figure


def _with_errors(result: Fit, model: Any, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The curve, and its standard error to first order."""
    unknowns, rest = unknowns_in(result.x, "x")
    layout = Layout.of(unknowns)

    def curve(x: jax.Array) -> jax.Array:
        values = model(combined(layout.unravel(x), rest), jnp.asarray(grid))
        return jnp.broadcast_to(values, grid.shape)

    x = layout.ravel(unknowns)
    try:
        slopes = np.asarray(jax.jacfwd(curve)(x))
    except TypeError:  # a custom_vjp, as in diffrax, has only a reverse mode
        slopes = np.asarray(jax.jacrev(curve)(x))
    with np.errstate(invalid="ignore"):
        variance = np.sum(
            np.nan_to_num(slopes) @ np.asarray(result.covariance) * np.nan_to_num(slopes), axis=1
        )
    return np.asarray(curve(x)), np.sqrt(np.abs(variance))
