"""The same robust fit by a general solver, such as the r-algorithm that the paper uses."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from diffopt._base.linalg import dot
from diffopt._solve.minimize import minimize_as_a_part
from diffopt.models.periodic._fit import AMPLITUDE, Fit, Loss, evaluate
from diffopt.models.periodic._sample import Sample
from diffopt.models.periodic._series import as_complex, as_real
from diffopt.models.periodic._table import looked_up, table_of
from diffopt.solvers._parts.solver import Solver

_STEPS = 60
"""For each basis that is tried. The start is near, and the next basis goes on from the result."""


def solve(solver: Solver, max_steps: int | None, fit: Fit, sample: Sample, loss: Loss) -> Fit:
    """About the fit as it is, in unknowns that each move the image about equally."""
    model, to_fields = fit.model, _whitening(fit, sample).astype(np.float32)
    to_series = np.float32(
        fit.noise / np.sqrt(np.sum(fit.weights * fit.fields[AMPLITUDE] ** 2) / 2)
    )
    free = np.s_[:, *np.nonzero(model.harmonics)]

    def objective(unknowns: tuple[jax.Array, jax.Array]) -> jax.Array:
        moves = dot(dot(jnp.asarray(to_fields), unknowns[0]), jnp.asarray(sample.single))
        series = jnp.asarray(as_real(model.series)).at[free].add(to_series * unknowns[1])
        residual = sample.values - looked_up(fit.fields + moves, table_of(series))
        return loss(jnp.where(fit.trusted, residual, 0) / fit.loss_sigma.astype(np.float32))

    start = 0 * to_fields[0, 0], 0 * as_real(model.series)[free]
    steps = _STEPS if max_steps is None else max_steps
    fields, series = map(
        np.asarray, minimize_as_a_part(objective, start, solver, max_steps=steps).x
    )
    moved = replace(model, fields=model.fields + to_fields @ fields, series=model.series.copy())
    moved.series[model.harmonics] += as_complex(series) * to_series
    return evaluate(moved, sample, loss)


def _whitening(fit: Fit, sample: Sample) -> np.ndarray:
    """The map from the unknowns to the fields' coefficients: shape `(4, terms, unknowns)`."""
    blocks = []
    for terms, slope in zip(fit.model.terms, fit.slopes, strict=True):
        if terms.any():
            jacobian = sample.terms[terms] * (slope * np.sqrt(fit.weights))
            values, vectors = np.linalg.eigh(jacobian @ jacobian.T)
            blocks.append(fit.noise * vectors / np.sqrt(values + 1e-6 * values[-1] + 1e-9))
    whitening = np.zeros((*fit.model.terms.shape, np.count_nonzero(fit.model.terms)))
    whitening[fit.model.terms] = scipy.linalg.block_diag(*blocks)
    return whitening
