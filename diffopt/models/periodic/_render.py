"""The ideal image at every pixel."""

import numpy as np
import scipy.fft

from diffopt.models.periodic._basis import Basis
from diffopt.models.periodic._fit import Model
from diffopt.models.periodic._series import ORDERS

_TABLE = 1024


def render(model: Model, basis: Basis) -> np.ndarray:
    """`lattice` on the whole image, with the series read from a table of one cell.

    That costs the same for any number of harmonics, and is right to 0.3% of the highest.
    """
    spectrum = np.zeros((_TABLE, _TABLE), np.complex64)
    spectrum[tuple(ORDERS)] = model.series
    table = np.pad(scipy.fft.ifft2(spectrum, norm="forward").real, (0, 1), mode="wrap").ravel()

    ideal = np.empty(basis.shape, np.float32)
    coefficients = model.fields * np.array([[1], *2 * [[_TABLE / (2 * np.pi)]], [1]])
    for band, (background, first, second, amplitude) in basis.bands(coefficients):
        (row, down), (column, across) = _split(first), _split(second)
        corner = row * (_TABLE + 1) + column
        upper, lower = (
            _between(table[start:].take(corner), table[start + 1 :].take(corner), across)
            for start in (0, _TABLE + 1)
        )
        ideal[band] = background + _between(upper, lower, down) * amplitude
    return ideal


def _split(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    whole = np.floor(position)
    return whole.astype(np.intp) & (_TABLE - 1), (position - whole).astype(np.float32)


def _between(start: np.ndarray, end: np.ndarray, fraction: np.ndarray) -> np.ndarray:
    return start + (end - start) * fraction
