"""The demo's contour: the two-part wall of a Frankl nozzle, from Zhydkov's table 3.6."""

import math
from pathlib import Path

from diffopt._checking.check import check_gradient
from diffopt._cli.commands.curve.report import record_of, table_of
from diffopt._cli.outcome import Exit, Outcome
from diffopt._files.output import write_figure
from diffopt.models import curves
from diffopt.plots.curves import profile
from diffopt.solvers import RAlgorithm

_INLET, _THROAT, _OUTLET = (0.0, 2.95), (2.16, 2.46), (6.38, 2.75)
_CONTROLS = (0.7, math.radians(-12)), (5.0, math.radians(4))


def run(folder: Path) -> Outcome:
    # Any point will do at which no term of a derivative vanishes.
    checks = {
        "quadratic": check_gradient(
            curves.quadratic_residuals,
            [0.5, -0.7, -0.2, 2.3, 0.8],
            curves.quadratic_jacobian,
            args=((*_INLET, 0.0), (*_THROAT, 0.0), _CONTROLS[0]),
        ),
        "cubic": check_gradient(
            curves.cubic_residuals,
            [0.2, -0.6, 0.3, 2.3],
            curves.cubic_jacobian,
            args=((*_INLET, 0.0, -0.1), (*_THROAT, 0.0, 0.2)),
        ),
    }
    fit = curves.frankl_nozzle(_INLET, _THROAT, _OUTLET, controls=_CONTROLS, solver=RAlgorithm())
    picture = folder / "frankl_nozzle.png"
    write_figure(picture, profile(fit.contour, title="The wall of a Frankl nozzle"))

    records = [record_of(piece) for piece in fit.contour.pieces]
    paragraphs = [
        "A nozzle's wall is made of curves whose curvature k is a polynomial in the arc length s.\n"
        "First, autodiff is set against the Jacobians that were derived by hand.",
        *(f"Equations for {name} k(s)\n{report}"
          for name, report in checks.items()),
        f"The wall of a Frankl nozzle, by the r-algorithm\n{fit.message}\n"
        f"{table_of(['subsonic', 'supersonic'], records)}\n"
        f"Largest residual: {fit.residual:.1e}\nPicture: {picture}",
    ]  # fmt: skip
    success = bool(fit.success) and all(checks.values())
    data = {
        "success": success,
        "gradients": {name: report.ok for name, report in checks.items()},
        "curves": records,
        "residual": fit.residual,
        "picture": str(picture),
    }
    return Outcome("\n\n".join(paragraphs), data, Exit.of(success))
