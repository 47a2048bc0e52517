"""Regular structures, `a[i, j] = rows[i] + columns[j]`, and their defects (Zhydkov, chapter 5).

`fit` finds the nearest one in an Lp norm. `objective` and `imbalance` state that problem as pure
JAX functions, and `gradient` is derived by hand. `detect` gives the verdict on an image.
"""

from diffopt.models.regular._analytic import gradient
from diffopt.models.regular._detect import detect
from diffopt.models.regular._fit import Fit, fit
from diffopt.models.regular._model import imbalance, objective

__all__ = ["Fit", "detect", "fit", "gradient", "imbalance", "objective"]
