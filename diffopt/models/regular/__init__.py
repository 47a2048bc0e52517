"""Regular structures, `a[i, j] = rows[i] + columns[j]`, and their defects (Zhydkov, chapter 5).

`fit` finds the nearest one in an Lp norm. `objective` and `imbalance` state that problem as pure
JAX functions. `detect` gives the verdict on an image of such a structure.
"""

from diffopt.models.regular._detect import detect
from diffopt.models.regular._fit import Fit, fit
from diffopt.models.regular._model import imbalance, objective

__all__ = ["Fit", "detect", "fit", "imbalance", "objective"]
