"""Defects in images of periodic structures (Zhydkov, chapter 6).

`detect` is the whole pipeline. `stripes`, `product` and `lattice` are the ideal images that it
fits, as pure JAX functions of their parameters and a basis such as `polynomial_basis`.
"""

from diffopt.models._images.detection import Box, Defect, Detection
from diffopt.models.periodic._basis import polynomial_basis
from diffopt.models.periodic._detect import detect
from diffopt.models.periodic._model import lattice, product, stripes

__all__ = [
    "Box",
    "Defect",
    "Detection",
    "detect",
    "lattice",
    "polynomial_basis",
    "product",
    "stripes",
]
