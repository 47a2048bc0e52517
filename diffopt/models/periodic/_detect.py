"""The whole pipeline: from an image to its defects."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

from diffopt import losses
from diffopt.models._images.detection import Criterion, Detection, compare, withheld
from diffopt.models._images.grey import Standardised, standardise
from diffopt.models.periodic._basis import Basis, scaled_images
from diffopt.models.periodic._fit import PHASES, Fit, Loss, gauss_newton
from diffopt.models.periodic._levelling import background_bend
from diffopt.models.periodic._render import render
from diffopt.models.periodic._sample import Sample, draw_sample
from diffopt.models.periodic._select import Refine, choose_model
from diffopt.models.periodic._solve import solve
from diffopt.models.periodic._start import find_phases
from diffopt.models.periodic._suspects import find_suspects
from diffopt.models.periodic._unexplained import missed_pattern, weak_pattern
from diffopt.models.periodic._wrapping import Circle, find_circle, unwrap
from diffopt.solvers._parts.solver import Solver, require_solver

_CLEARLY_BETTER = 0.85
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
        image: grey `(height, width)`, or with 1 to 4 channels last. Colour is judged by its
            luminance. NaN, infinite, masked and fully transparent pixels are left out.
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


class _Ideal(NamedTuple):
    standard: Standardised
    """The image that it is the ideal of: unwrapped, if that is a phase map."""
    image: np.ndarray
    pattern: str
    periods: tuple[float, ...]
    wavelength: float | None
    circle: Circle | None
    fit: Fit

    def misfit(self, pixels: tuple[np.ndarray, np.ndarray]) -> float:
        return float(np.mean(np.abs(self.standard.image[pixels] - self.image[pixels])))

    def judge(self, criterion: Criterion) -> Detection:
        standard = self.standard
        found = compare(standard, self.image, criterion, self.pattern, self.periods)
        if self.wavelength is None:
            found = withheld(found, missed_pattern(standard, self.image, found))
        else:
            contrast = float(self.fit.pattern.std())
            doubt = weak_pattern(standard, self.image, self.wavelength, contrast, found)
            found = withheld(found, doubt)
        if self.circle:
            return replace(
                found, ideal=standard.restore(self.circle.wrap(self.image)), wrapped=True
            )
        return found


def _detect(
    standard: Standardised, basis: Basis, criterion: Criterion, loss: Loss, refine: Refine
) -> Detection:
    sample = draw_sample(standard.image, standard.valid, basis)
    ideal = _fit_ideal(standard, standard.valid, sample, basis, loss, refine)
    found = ideal.judge(criterion)
    for suspect in () if ideal.circle else find_suspects(sample, ideal.fit.pattern, basis):
        if found.mask[suspect & standard.valid].mean() > _MARKED:
            continue
        valid = standard.valid & ~suspect
        rest = draw_sample(standard.image, valid, basis)
        other = _fit_ideal(standard, valid, rest, basis, loss, refine)
        pixels = rest.rows, rest.columns
        is_better = other.misfit(pixels) < _CLEARLY_BETTER * ideal.misfit(pixels)
        if is_better:
            second = other.judge(criterion)
            # A defect over half the image is the norm of the second fit, and would go unmarked.
            if second.defects or (second.reason and not found.defects):
                ideal, found = other, second
    return found


def _fit_ideal(
    standard: Standardised,
    valid: np.ndarray,
    sample: Sample,
    basis: Basis,
    loss: Loss,
    refine: Refine,
) -> _Ideal:
    """The ideal of the whole image, from the pixels in `valid`, of which `sample` is drawn."""
    phases = find_phases(standard.image, valid, sample, basis)
    choice = choose_model(phases, sample, basis, loss, refine)
    circle = None if choice.wavelength else find_circle(standard.image, valid, sample)
    if circle:
        unwrapped = unwrap(standard.image, valid, sample, basis, circle)
        standard = replace(standard, image=unwrapped)
        sample = replace(sample, values=unwrapped[sample.rows, sample.columns])
        choice = choose_model(phases[:0], sample, basis, loss, refine)
    model = choice.fit.model
    fitted = model.fields[PHASES][: len(phases) if choice.wavelength else 0]
    periods = tuple(sorted(1 / float(np.hypot(*basis.frequency(phase))) for phase in fitted))
    image = render(model, basis)
    if (bend := background_bend(standard.image - image, valid, model, basis)) is not None:
        for band, field in basis.bands(bend):
            image[band] += field
    return _Ideal(standard, image, choice.pattern, periods, choice.wavelength, circle, choice.fit)
