"""Plane curves whose curvature is a polynomial in arc length. Angles are in radians."""

from diffopt.models.curves._approximation import Approximation, approximate
from diffopt.models.curves._contour import Contour
from diffopt.models.curves._contour_fit import ContourFit, fit_contour
from diffopt.models.curves._curve import Curve
from diffopt.models.curves._equations import cubic_residuals, quadratic_residuals
from diffopt.models.curves._fit import fit_cubic, fit_quadratic
from diffopt.models.curves._jacobians import cubic_jacobian, quadratic_jacobian
from diffopt.models.curves._nearest import Nearest
from diffopt.models.curves._nozzles import frankl_nozzle, laval_nozzle
from diffopt.models.curves._result import CurveFit
from diffopt.models.curves._solutions import all_cubics, all_quadratics
from diffopt.models.curves._within import ToleranceFit, fit_within

__all__ = [
    "Approximation",
    "Contour",
    "ContourFit",
    "Curve",
    "CurveFit",
    "Nearest",
    "ToleranceFit",
    "all_cubics",
    "all_quadratics",
    "approximate",
    "cubic_jacobian",
    "cubic_residuals",
    "fit_contour",
    "fit_cubic",
    "fit_quadratic",
    "fit_within",
    "frankl_nozzle",
    "laval_nozzle",
    "quadratic_jacobian",
    "quadratic_residuals",
]
