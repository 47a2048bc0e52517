"""The same robust fit by a general solver, such as the r-algorithm that the paper uses."""

from dataclasses import replace
from typing import NamedTuple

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


class _Problem(NamedTuple):
    """The fit about its start, in unknowns that each move the image about equally."""

    values: np.ndarray
    sigma: np.ndarray
    trusted: np.ndarray
    terms: np.ndarray
    fields: np.ndarray
    series: np.ndarray
    to_fields: np.ndarray
    to_series: np.ndarray
    harmonics: np.ndarray


def solve(solver: Solver, max_steps: int | None, fit: Fit, sample: Sample, loss: Loss) -> Fit:
    model = fit.model
    energy = np.sum(fit.weights * fit.fields[AMPLITUDE] ** 2) / 2
    problem = _Problem(
        values=sample.values,
        sigma=fit.loss_sigma.astype(np.float32),
        trusted=fit.trusted,
        terms=sample.single,
        fields=fit.fields,
        series=as_real(model.series),
        to_fields=_whitening(fit, sample).astype(np.float32),
        to_series=np.array(fit.noise / np.sqrt(energy), np.float32),
        harmonics=np.argwhere(model.harmonics).T.astype(np.int32),
    )
    start = (
        np.zeros(np.count_nonzero(model.terms), np.float32),
        np.zeros((2, np.count_nonzero(model.harmonics)), np.float32),
    )
    steps = _STEPS if max_steps is None else max_steps
    found = minimize_as_a_part(_objective, start, solver, args=(problem, loss), max_steps=steps)
    fields, series = map(np.asarray, found.x)
    change = np.zeros_like(model.series)
    change[model.harmonics] = as_complex(series) * problem.to_series
    moved = replace(
        model, fields=model.fields + problem.to_fields @ fields, series=model.series + change
    )
    return evaluate(moved, sample, loss)


def _objective(unknowns: tuple[jax.Array, jax.Array], problem: _Problem, loss: Loss) -> jax.Array:
    to_fields, terms = jnp.asarray(problem.to_fields), jnp.asarray(problem.terms)
    fields = jnp.asarray(problem.fields) + dot(dot(to_fields, unknowns[0]), terms)
    series = (
        jnp.asarray(problem.series).at[:, *problem.harmonics].add(problem.to_series * unknowns[1])
    )
    residual = problem.values - looked_up(fields, table_of(series))
    return loss(jnp.where(problem.trusted, residual, 0) / problem.sigma)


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
