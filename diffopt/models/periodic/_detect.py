"""The whole pipeline: from an image to its defects."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

from diffopt import losses
from diffopt.models._images.detection import Criterion, Detection, compare, withheld
from diffopt.models._images.grey import Standardised, standardise
from diffopt.models.periodic._basis import Basis, scaled_images
from diffopt.models.periodic._colour import colour_residuals
from diffopt.models.periodic._fit import Loss, gauss_newton
from diffopt.models.periodic._ideal import Ideal, fit_ideal
from diffopt.models.periodic._select import Refine, wavelength
from diffopt.models.periodic._solve import solve
from diffopt.models.periodic._suspects import find_suspects
from diffopt.models.periodic._unexplained import missed_pattern, weak_pattern
from diffopt.solvers._parts.solver import Solver, require_solver

_CLEARLY_BETTER = 0.9
"""A fit without a suspect part is preferred if it leaves this share of the misfit elsewhere."""
_MARKED = 0.75
"""A suspect part needs no second fit if the mask covers this share of it."""


def detect(
    image: ArrayLike,
    *,
    ignore: ArrayLike | None = None,
    threshold: float = 0.99,
    reference: Iterable[Detection] | None = None,
    loss: Loss = losses.mixture,
    solver: Solver | None = None,
    max_steps: int | None = None,
    extra_basis: ArrayLike | None = None,
) -> Detection:
    """Find the defects in one image of a periodic structure, with no training.

    Args:
        image: grey `(height, width)`, or with 1 to 4 channels last. NaN, infinite, masked and
            fully transparent pixels are left out.
        ignore: true at further pixels to leave out. They get a score and a probability of 0.
        threshold: the probability above which a pixel joins the mask.
        reference: what `detect` returned for samples that are known to be sound. The probability
            then comes from their highest scores, and an image unlike them is not checked.
        loss: one of `diffopt.losses`, or any sum over the residual. It is given the residual
            in units of twice the noise's standard deviation.
        solver: one of `diffopt.solvers`, in place of reweighted Gauss-Newton.
        max_steps: the steps of `solver` for each basis that is tried; by default 60.
        extra_basis: images, `(count, height, width)`, that join the polynomials in every field.
    """
    criterion = Criterion.of(threshold, reference)
    if not callable(loss):
        raise TypeError(f"loss must be a function, such as diffopt.losses.l1; got {loss!r}")
    if solver is not None:
        require_solver("solver", solver)
    refine: Refine = gauss_newton if solver is None else partial(solve, solver, max_steps)
    standard = standardise(image, ignore)
    basis = Basis(standard.valid.shape, scaled_images(extra_basis, standard.valid.shape))
    # The products are small, and idle BLAS threads spin on the cores that XLA needs.
    with threadpool_limits(1, user_api="blas"):
        return _detect(standard, basis, criterion, loss, refine)


def _detect(
    standard: Standardised, basis: Basis, criterion: Criterion, loss: Loss, refine: Refine
) -> Detection:
    ideal = fit_ideal(standard, standard.valid, basis, loss, refine)
    found = _judged(ideal, basis, criterion)
    if ideal.circle:
        return found
    for suspect in find_suspects(ideal.sample, ideal.start.pattern, basis):
        if found.mask[suspect & standard.valid].mean() > _MARKED:
            continue
        other = fit_ideal(standard, standard.valid & ~suspect, basis, loss, refine)
        if other.misfit(other.sample) < _CLEARLY_BETTER * ideal.misfit(other.sample):
            second = _judged(other, basis, criterion)
            # A defect over half the image is the norm of the second fit, and would go unmarked.
            if second.verdict == "defective" or (second.reason and found.verdict != "defective"):
                ideal, found = other, second
    return found


def _judged(ideal: Ideal, basis: Basis, criterion: Criterion) -> Detection:
    standard = ideal.standard
    colours = colour_residuals(ideal, basis)
    found = compare(standard, ideal.image, criterion, ideal.pattern, ideal.periods, colours)
    if ideal.pattern == "none":
        doubt = missed_pattern(standard, ideal.image, found)
    else:
        doubt = weak_pattern(ideal, wavelength(ideal.fit.model, basis), found)
    found = withheld(found, doubt)
    if ideal.circle:
        return replace(found, ideal=standard.restore(ideal.circle.wrap(ideal.image)), wrapped=True)
    return found
