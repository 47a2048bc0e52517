"""Demodulation: follow the phase of one Fourier peak across the image."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter

from diffopt.models.periodic._basis import MAX_DEGREE, Basis
from diffopt.models.periodic._regions import Regions, weighted_fit
from diffopt.models.periodic._spectrum import Peak

_MAX_NODES = 128
_GROWTH = 1.35
_SEEDS = 3
_CLOSE = 0.05  # radians
_FOLLOWED = 0.03
"""A misfit that leaves no room for a lost turn."""


@dataclass(frozen=True)
class _Band:
    """The image's band about one frequency, shifted to 0, on a coarse grid of nodes."""

    rows: np.ndarray
    columns: np.ndarray
    terms: np.ndarray
    signal: np.ndarray
    coverage: np.ndarray
    """The share of valid pixels about each node."""
    blur: np.ndarray
    """The width, in nodes, over which the phase can be measured."""

    def remainder(self, phase: np.ndarray) -> np.ndarray:
        """The local amplitude, and the phase that is left after taking `phase` away."""
        angle = phase.astype(np.float32).reshape(self.signal.shape)
        aligned = self.signal * (np.cos(angle) - 1j * np.sin(angle))
        return gaussian_filter(aligned, self.blur, mode="constant", truncate=3).ravel()

    def misfit(self, phase: np.ndarray) -> float:
        """0 if the wave has this phase everywhere, and about 1 if nowhere."""
        return float(np.mean(1 - np.cos(np.angle(self.remainder(phase)[self.covered]))))

    @property
    def covered(self) -> np.ndarray:
        return self.coverage.ravel() >= 0.5 * self.coverage.max()


def track_phase(
    level: np.ndarray, valid: np.ndarray, peak: Peak, basis: Basis
) -> np.ndarray | None:
    """The coefficients of the peak's phase, or None if its wave does not span the image.

    The phase is fitted where the wave is strongest, then on ever larger discs about that place.
    So it is never unwrapped, and it passes round defects and holes.
    """
    period = 1 / float(np.hypot(*peak.frequency))
    # A faint wave needs a wider window to rise above the noise.
    width = max(period, np.sqrt(2 * level.size / (np.pi * peak.prominence)))
    band = _demodulate(level, valid, peak.frequency, period, width, basis)
    ladder = [basis.terms(degree, finest=2 * width, extra=degree > 3) for degree in range(6)]

    # A start inside a defect can lead astray, so a poor result is tried again from elsewhere.
    strength = np.abs(gaussian_filter(band.signal, 2 * band.blur, mode="constant")).ravel()
    attempts = []
    for _ in range(_SEEDS):
        seed = np.argmax(strength)
        distance = np.hypot(band.rows - band.rows[seed], band.columns - band.columns[seed])
        coefficients = _grow(band, ladder, distance, 2 * width)
        attempts.append((band.misfit(coefficients @ band.terms), coefficients))
        if attempts[-1][0] < _FOLLOWED:
            break
        strength *= 1 - np.exp(-((3 * distance / max(level.shape)) ** 4))
    misfit, coefficients = min(attempts, key=lambda attempt: attempt[0])
    # More terms can also follow a defect, so they must earn their place.
    for active, share in ((ladder[-1], 1), (basis.terms(MAX_DEGREE, finest=4 * width), 0.5)):
        if misfit >= _FOLLOWED:
            integrated = _integrate(band, active)
            if (left := band.misfit(integrated @ band.terms)) < share * misfit:
                misfit, coefficients = left, integrated
    coefficients = _simplify(band, ladder, coefficients, basis)

    phase = coefficients @ band.terms
    carrier = 2 * np.pi * (peak.frequency[0] * band.rows + peak.frequency[1] * band.columns)
    if not (_is_everywhere(band, phase) and _is_sharp(band, phase, carrier)):
        return None
    coefficients[[2, 1]] += np.pi * peak.frequency * basis.shape  # the carrier, by y and x
    return coefficients


def _grow(band: _Band, ladder: list[np.ndarray], distance: np.ndarray, radius: float) -> np.ndarray:
    """Fit the phase on growing discs, with a degree that grows too."""
    coefficients = np.zeros(len(band.terms))
    coefficients[0] = np.angle(band.remainder(0 * distance)[np.argmin(distance)])
    radius = max(radius, 3 * distance[distance > 0].min())
    stages: list[tuple[float, int]] = []
    while radius < distance.max():
        stages.append((radius, 1 if len(stages) < 2 else 2 if radius < 0.7 * distance.max() else 3))
        radius *= _GROWTH
    for radius, degree in [*stages, *((np.inf, degree) for degree in (3, 3, 4, 5, 5))]:
        inside, active = distance <= radius, ladder[degree]
        remainder = band.remainder(coefficients @ band.terms)[inside]
        coefficients[active] += _fit_angle(band.terms[np.ix_(active, inside)], remainder)
    return coefficients


def _integrate(band: _Band, active: np.ndarray) -> np.ndarray:
    """Fit the phase to its slopes. Where cloth wavers, that loses no turn as growing can."""
    terms = band.terms[active]
    index = np.arange(band.signal.size).reshape(band.signal.shape)
    behind = np.append(index[:-1], index[:, :-1])
    ahead = np.append(index[1:], index[:, 1:])
    slopes = terms[:, ahead] - terms[:, behind]
    fitted = np.zeros(len(terms))
    for _ in range(2):
        remainder = band.remainder(fitted @ terms)
        steps = remainder[ahead] * remainder[behind].conj()
        fitted += _fit_angle(slopes, steps / np.sqrt(np.abs(steps) + 1e-30))
    fitted[0] = 0
    fitted[0] = np.angle(band.remainder(fitted @ terms).sum())
    for _ in range(4):
        fitted += _fit_angle(terms, band.remainder(fitted @ terms))
    coefficients = np.zeros(len(active))
    coefficients[active] = fitted
    return coefficients


def _fit_angle(terms: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """Least squares for the waves' angles, in which weak waves and large angles count little."""
    strength, slip = np.abs(waves), np.angle(waves)
    weights = np.minimum(strength, np.quantile(strength, 0.7)) ** 2 * np.cos(slip / 2) ** 6
    return weighted_fit(terms, slip, weights)


def _simplify(
    band: _Band, ladder: list[np.ndarray], coefficients: np.ndarray, basis: Basis
) -> np.ndarray:
    """The lowest degree that follows most of the phase as well. It does not bend into defects."""
    regions = Regions.of(band.rows[band.covered], band.columns[band.covered], basis.shape)
    terms = band.terms[:, band.covered]
    sharp = replace(band, blur=band.blur / 2)
    # A defect may have cost the flexible phase a whole turn; the plain carrier cannot lose one.
    references = [coefficients @ band.terms, np.full(len(band.rows), coefficients[0])]
    measured = [(phase + np.angle(sharp.remainder(phase)))[band.covered] for phase in references]
    for active in ladder[2:5]:
        simpler = np.zeros_like(coefficients)
        trials = (regions.trimmed_fit(terms[active], phase) for phase in measured)
        simpler[active], misfit = min(trials, key=lambda trial: trial[1])
        if misfit < _CLOSE:
            return simpler
    return coefficients


def _demodulate(
    level: np.ndarray,
    valid: np.ndarray,
    frequency: np.ndarray,
    period: float,
    width: float,
    basis: Basis,
) -> _Band:
    nodes, windows, waves, blur = [], [], [], []
    for length, cycles in zip(level.shape, frequency, strict=True):
        count = int(np.clip(np.ceil(2 * length / period), 4, _MAX_NODES))
        spacing, pixels = length / count, np.arange(length)
        nodes.append((np.arange(count) + 0.5) * spacing - 0.5)
        offsets = (pixels - nodes[-1][:, None]) / max(0.5 * period, 0.6 * spacing)
        window = np.exp(-0.5 * offsets**2) * (np.abs(offsets) < 5)
        window /= window.sum(axis=1, keepdims=True)
        windows.append(window.astype(np.float32))
        waves.append(window * np.exp(-2j * np.pi * cycles * (pixels - (length - 1) / 2)))
        blur.append(max(0.8 * width / spacing, 0.7))
    real, imaginary = (part.astype(np.float32) @ level for part in (waves[0].real, waves[0].imag))
    signal = (real + 1j * imaginary) @ waves[1].T.astype(np.complex64)
    coverage = np.ones(signal.shape) if valid.all() else windows[0] @ valid @ windows[1].T
    rows, columns = (at.ravel() for at in np.meshgrid(*nodes, indexing="ij"))
    return _Band(rows, columns, basis.at(rows, columns), signal, coverage, np.array(blur))


def _is_everywhere(band: _Band, phase: np.ndarray) -> bool:
    """A scratch or a blot also makes peaks, but its wave is absent from most of the image."""
    support = gaussian_filter(band.coverage, band.blur, mode="constant").ravel()
    amplitude = band.remainder(phase).real[band.covered] / support[band.covered]
    return bool(np.quantile(amplitude, 0.4) > 0.25 * np.quantile(amplitude, 0.85))


def _is_sharp(band: _Band, phase: np.ndarray, carrier: np.ndarray) -> bool:
    """Random streaks span the image too, but are as strong at the frequencies near by."""
    repeats = np.ptp(carrier) / (2 * np.pi)
    detuning = np.arange(1.5, 7.5) / repeats
    detuning = np.concatenate([[0], detuning, -detuning])
    aligned = band.signal.ravel() * np.exp(-1j * phase)
    power = [
        abs(np.sum(aligned * np.exp(-1j * step * (carrier + phase)))) ** 2 for step in detuning
    ]
    return bool(power[0] > 12 * np.quantile(power[1:], 0.75))
