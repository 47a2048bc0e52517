"""A conic form solved by Clarabel, whose answer is measured here in the problem's own units."""

from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from diffopt._interior.settings import EPS, positive_or
from diffopt._lifted.affine import Affine
from diffopt._lifted.conic_form import Cone, ConicForm
from diffopt._lifted.patterns import TooLargeError, Vector

_TOLERANCE = 1e-11
_MOST_WORK = 4000.0**3
"""A semidefinite cone of m rows costs m^3 in each step. This is some seconds."""


class Answer(NamedTuple):
    is_infeasible: bool
    columns: Vector
    duals: list[Vector]
    """For each cone."""
    bound: float
    """The dual's value, less what its residual is worth at `columns`."""
    scale: float
    """The sum of the sizes of the value's terms."""
    residual: float


def require_fair_cost(form: ConicForm) -> None:
    orders = [order_of(rows.size) for kind, rows in form.cones if kind == "semidefinite"]
    if sum((n * (n + 1) / 2) ** 3 for n in orders) > _MOST_WORK:
        raise TooLargeError(f"its semidefinite cone of order {max(orders)} is too large")


def order_of(triangle: int) -> int:
    return int((2 * triangle) ** 0.5)


def solved(form: ConicForm, seconds: float) -> Answer:
    rows = Affine.joined([c.rows for c in form.cones])
    (curvature, slopes, constant) = form.objective()
    used = np.union1d(rows.columns, np.flatnonzero(abs(curvature).sum(axis=0) + abs(slopes)))
    matrix, b = -rows.as_sparse(form.width).tocsc()[:, used], rows.offset
    p, q = curvature[:, used][used], slopes[used]

    # Clarabel's tolerances are absolute below 1, so the unknowns and the value are brought there.
    sizes = np.r_[abs(b) / abs(matrix).max(axis=1).toarray().ravel(), abs(q) / p.diagonal()]
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    unit = float(np.median(sizes)) if sizes.size else 1.0
    worth = float(positive_or(max(abs(q).max() * unit, abs(p).max() * unit**2), 1))
    scaled = sparse.triu(p * (unit**2 / worth), format="csc"), q * (unit / worth), matrix, b / unit
    cones = [_as_clarabels(cone) for cone in form.cones if cone.rows.size]
    found = clarabel.DefaultSolver(*scaled, cones, _settings(seconds)).solve()

    v, duals = unit * np.array(found.x), worth / unit * np.array(found.z)
    (columns := np.zeros(form.width))[used] = v
    residual = p @ v + q + matrix.T @ duals
    scale = abs(v) @ (abs(p) @ abs(v) / 2 + abs(q)) + abs(b) @ abs(duals)
    bound = (
        constant
        - v @ (p @ v) / 2
        - b @ duals
        - 2 * abs(residual) @ np.maximum(abs(v), abs(v).mean())
    )
    bound -= 8 * EPS * (scale + abs(constant))
    ends = np.cumsum([cone.rows.size for cone in form.cones])[:-1]
    is_infeasible = found.status == clarabel.SolverStatus.PrimalInfeasible
    scale, length = max(scale, EPS**0.25 * worth), float(np.linalg.norm(residual))
    return Answer(is_infeasible, columns, np.split(duals, ends), bound, scale, length)


def _settings(seconds: float) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, max(seconds, 0)
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    return settings


def _as_clarabels(cone: Cone) -> Any:
    size = cone.rows.size
    if cone.kind == "semidefinite":
        return clarabel.PSDTriangleConeT(order_of(size))
    if cone.kind == "exp":
        return clarabel.ExponentialConeT()
    plain = {"zero": clarabel.ZeroConeT, "positive": clarabel.NonnegativeConeT}
    return plain.get(cone.kind, clarabel.SecondOrderConeT)(size)
