"""Square roots. That of a definite form is a norm, which has a slope at 0 too."""

import numpy as np
from scipy import linalg, sparse

from diffopt._lifted.affine import Affine
from diffopt._lifted.graph import Builder
from diffopt._lifted.operations import ATOMS, NORM, SQUARE
from diffopt._lifted.quadratic import form_of, is_semidefinite, products_among

_MOST_FORMS, _MOST_COLUMNS = 100, 1000
"""Each form is factored by itself, as a dense matrix."""
_DEFINITE = 4
"""A form must be definite by this many times its rounding."""


def root(builder: Builder, a: Affine) -> Affine:
    if (a.weights > 0).all() and (a.offset >= 0).all():
        roots, origins = builder.inputs_of(a.columns, SQUARE)
        if origins.size == a.columns.size:
            rest = np.flatnonzero((a.offset.ravel() > 0) | (a.counts == 0))
            pieces = [roots * np.sqrt(a.weights[origins]), np.sqrt(a.offset.ravel()[rest])]
            return builder.ragged(NORM, pieces, [a.pattern.rows[origins], rest], a.shape)
    pieces = []
    for row in range(a.size):
        if a.size > _MOST_FORMS or (factor := _factor_of(builder, a.take([row]))) is None:
            return builder.each(ATOMS["sqrt"], a)
        pieces.append(factor)
    owners = [np.full(piece.size, row) for row, piece in enumerate(pieces)]
    return builder.ragged(NORM, pieces, owners, a.shape)


def _factor_of(builder: Builder, row: Affine) -> Affine | None:
    """Entries whose squares add up to it, if it is a dense, definite form."""
    left, right, places = products_among(builder.makers_of(row.columns), row.columns)
    if not places.size:
        return None
    is_linear = np.bincount(places, minlength=row.columns.size) == 0
    left = Affine.joined([left, row.with_weights(row.weights * is_linear, row.offset)])
    right, weights = Affine.joined([right, 1.0]), np.r_[row.weights[places], 1]
    columns = np.union1d(left.columns, right.columns)
    form = form_of(left, right, weights) if columns.size <= _MOST_COLUMNS else None
    if not form or sparse.issparse(matrix := form[0]) or not np.isfinite(matrix).all():
        return None
    # Where a singular form is 0, the program's own rounding can leave it without a root.
    if not is_semidefinite(matrix[:-1, :-1], -form[1][:-1], _DEFINITE * builder.precision):
        return None
    factor = linalg.cholesky(matrix[:-1, :-1])
    centre = -linalg.cho_solve((factor, False), matrix[-1, :-1])
    # The least value is taken from the terms themselves. In the matrix it may have cancelled.
    point = np.bincount(columns, centre)
    terms = weights * np.prod(
        [a.as_sparse(point.size) @ point + a.offset for a in (left, right)], 0
    )
    if terms.sum() < -4 * builder.precision * abs(terms).sum():
        return None
    entries = Affine.of_columns(columns).mapped(sparse.csr_array(factor), -1) - factor @ centre
    return Affine.joined([entries, np.sqrt(terms.sum())]) if terms.sum() > 0 else entries
