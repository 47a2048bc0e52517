"""What `diffopt fit` does."""

import argparse
import sys
from typing import Any

import jax.numpy as jnp

import diffopt
from diffopt._cli import user_file
from diffopt._cli.outcome import Exit, Outcome
from diffopt._cli.solve_report import in_command_terms
from diffopt._files.measurements import read_measurements
from diffopt._files.output import write_figure

_REPORTED = "success message x stderr names covariance correlation undetermined fun dof nit nfev"


def run(options: argparse.Namespace) -> Outcome:
    data = read_measurements(options.data, options.t, options.y, options.sigma, options.sheet)
    if options.absolute_sigma and options.sigma is None:
        raise ValueError("--absolute-sigma needs --sigma, the column of standard deviations")
    if options.plot is not None and data.t.ndim > 1:
        raise ValueError("--plot draws a model of one input, and --t names several")
    with user_file.opened(options) as file:

        def model(x: Any, t: Any) -> Any:
            values = file.fun(x, t, *file.args)
            if jnp.shape(values) not in ((), t.shape[-1:]):
                raise ValueError(
                    f"the model must return one value for each of {t.shape[-1]} points, not "
                    f"an array of shape {jnp.shape(values)}"
                )
            return values

        fit = diffopt.least_squares(
            lambda x, t, y, sigma: (model(x, t) - y) / sigma,
            file.x0,
            args=(data.t, data.y, data.sigma),
            loss=options.loss and getattr(diffopt.losses, options.loss),
            fixed=options.fixed and [int(key) if key.isdecimal() else key for key in options.fixed],
            absolute_sigma=options.absolute_sigma,
            progress=sys.stderr.isatty(),
            **file.limits(),
        )
        if options.plot is not None:
            labels = data.roles["t"], data.roles["y"]
            write_figure(options.plot, diffopt.plots.fit(fit, model, data.t, data.y, labels=labels))
    fit = in_command_terms(fit)
    record = {"status": str(fit.status), "rows": data.y.size, "columns": data.roles}
    record["left_out"] = data.left_out
    record |= {name: getattr(fit, name) for name in _REPORTED.split()}
    code = Exit.INTERRUPTED if fit.status == diffopt.Status.INTERRUPTED else Exit.of(fit)
    return Outcome(f"{data.account}\n\n{fit}", record, code)
