"""The whole pipeline: from an image to its defects."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

from diffopt import losses
from diffopt.models._images.detection import Detection, check_threshold, compare
from diffopt.models._images.grey import Standardised, standardise
from diffopt.models.periodic._basis import Basis, scaled_images
from diffopt.models.periodic._fit import PHASES, Loss, gauss_newton
from diffopt.models.periodic._render import render
from diffopt.models.periodic._sample import draw_sample
from diffopt.models.periodic._select import Refine, choose_model
from diffopt.models.periodic._solve import solve
from diffopt.models.periodic._start import find_phases
from diffopt.models.periodic._wrapping import find_circle, unwrap
from diffopt.solvers._base import Solver, require_solver


def detect(
    image: ArrayLike,
    *,
    ignore: ArrayLike | None = None,
    threshold: float = 0.99,
    loss: Loss = losses.mixture,
    solver: Solver | None = None,
    extra_basis: ArrayLike | None = None,
) -> Detection:
    """Find the defects in one image of a periodic structure, with no training.

    Args:
        image: grey `(height, width)`, or with 1 to 4 channels last. Colour is judged by its
            luminance. NaN, infinite, masked and fully transparent pixels are left out.
        ignore: true at further pixels to leave out. They get a score and a probability of 0.
        threshold: the probability above which a pixel joins the mask.
        loss: one of `diffopt.losses`, or any sum over the residual. It is given the residual
            in units of twice the noise's standard deviation.
        solver: one of `diffopt.solvers`, in place of reweighted Gauss-Newton.
        extra_basis: images, `(count, height, width)`, that join the polynomials in every field.
    """
    check_threshold(threshold)
    if not callable(loss):
        raise TypeError(f"loss must be a function, such as diffopt.losses.l1; got {loss!r}")
    if solver is not None:
        require_solver("solver", solver)
    refine: Refine = gauss_newton if solver is None else partial(solve, solver)
    standard = standardise(image, ignore)
    basis = Basis(standard.valid.shape, scaled_images(extra_basis, standard.valid.shape))
    # The products are small, and idle BLAS threads spin on the cores that XLA needs.
    with threadpool_limits(1, user_api="blas"):
        return _detect(standard, basis, threshold, loss, refine)


def _detect(
    standard: Standardised, basis: Basis, threshold: float, loss: Loss, refine: Refine
) -> Detection:
    sample = draw_sample(standard.image, standard.valid, basis)

    phases = find_phases(standard.image, standard.valid, sample, basis)
    choice = choose_model(phases, sample, basis, loss, refine)
    circle = None if choice.wavelength else find_circle(standard.image, standard.valid, sample)
    if circle:
        unwrapped = unwrap(standard.image, standard.valid, sample, basis, circle)
        standard = replace(standard, image=unwrapped)
        sample = replace(sample, values=unwrapped[sample.rows, sample.columns])
        choice = choose_model(phases[:0], sample, basis, loss, refine)
    model = choice.fit.model
    fitted = model.fields[PHASES][: len(phases) if choice.wavelength else 0]
    periods = tuple(sorted(1 / float(np.hypot(*basis.frequency(phase))) for phase in fitted))
    ideal = render(model, basis)
    found = compare(standard, ideal, threshold, choice.pattern, periods, choice.wavelength)
    if circle:
        return replace(found, ideal=standard.restore(circle.wrap(ideal)), wrapped=True)
    return found
