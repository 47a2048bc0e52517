"""A reader that also takes eigenvalues, singular values and log-determinants, for a conic solver.

The plain one leaves these to JAX, whose derivatives serve wherever they are smooth.
"""

from typing import Any

import numpy as np

from diffopt._lifted.affine import Affine
from diffopt._lifted.operations import HELD
from diffopt._lifted.spectra import spectral
from diffopt._tracing.core import JaxprEqn
from diffopt._tracing.jaxprs import CALLS, name_of, origin_of, programs_in
from diffopt._tracing.reading.reader import Reader

MATRIX_KINKS = "eigh", "svd"


class MatrixReader(Reader):
    def _read(self, equation: JaxprEqn, inputs: list[Any]) -> Any:
        name, params, matrix = name_of(equation), equation.params, inputs[0]
        if name in CALLS and origin_of(programs_in(equation)[0]) == ("slogdet", "jax"):
            name = "slogdet"
        if (
            name not in (*MATRIX_KINKS, "slogdet")
            or matrix.is_complex
            or params.get("subset_by_index")
        ):
            return super()._read(equation, inputs)
        if name == "eigh":
            places = matrix.indices()
            is_read = np.tri(places.shape[-1], dtype=bool)
            matrix = matrix.take(np.where(is_read == params["lower"], places, places.mT))
        values = spectral(self._builder, name, matrix)
        if name == "slogdet":
            return [np.ones(matrix.shape[:-2]), values]
        # No rule of convexity passes these vectors, and most often they are not used.
        shapes = [result.aval.shape for result in equation.outvars]  # type: ignore[attr-defined]
        held = self._builder.each(HELD, Affine.of_columns(np.zeros(1)))
        vectors = [held.broadcast(shape) for shape in shapes]
        return (
            [values, *vectors[1:]]
            if name == "svd"
            else [vectors[0], values.take(values.indices()[..., ::-1])]
        )
