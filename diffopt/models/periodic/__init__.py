"""Defects in images of periodic structures (Zhydkov, chapter 6).

`detect` is the whole pipeline. `stripes`, `product` and `lattice` are the ideal images that it
fits, as pure JAX functions of their parameters and a basis such as `polynomial_basis`.
`objective` is the loss of such a fit, and `gradient` is derived by hand.
"""

from diffopt.models._images.detection import Detection
from diffopt.models._images.flaws import Box, Defect
from diffopt.models.periodic._analytic import gradient
from diffopt.models.periodic._basis import polynomial_basis
from diffopt.models.periodic._detect import detect
from diffopt.models.periodic._model import lattice, objective, product, stripes

__all__ = [
    "Box",
    "Defect",
    "Detection",
    "detect",
    "gradient",
    "lattice",
    "objective",
    "polynomial_basis",
    "product",
    "stripes",
]
