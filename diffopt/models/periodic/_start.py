"""The Fourier start: remove the trend, find the pattern's phases and its smallest whole cell."""

from fractions import Fraction
from itertools import product

import numpy as np
from scipy.ndimage import median_filter

from diffopt.models.periodic._basis import Basis
from diffopt.models.periodic._phase import track_phase
from diffopt.models.periodic._regions import weighted_fit
from diffopt.models.periodic._sample import Sample
from diffopt.models.periodic._series import MAX_HARMONIC
from diffopt.models.periodic._spectrum import MIN_REPEATS, find_peaks, power_spectrum

_ATTEMPTS = 5
_LEAST_SINE = 0.25  # two directions differ by 15 degrees or more
_FRACTIONS = sorted({Fraction(n, d) for d in range(1, 7) for n in range(-2 * d, 2 * d + 1)})


def find_phases(image: np.ndarray, valid: np.ndarray, sample: Sample, basis: Basis) -> np.ndarray:
    """The coefficients of the pattern's phases: no row, one for stripes, or two for a lattice."""
    level = _remove_trend(image, valid, sample, basis)
    phases: list[np.ndarray] = []
    sampled, failures = level[sample.rows, sample.columns], 0
    for peak in find_peaks(power_spectrum(level), level.shape):
        if phases and not _is_new_direction(peak.frequency, phases[0], basis):
            continue
        phase = track_phase(level, valid, peak, basis)
        if (
            phase is None
            or not _recurs(phase @ sample.terms, sampled)
            or (phases and not _spans_plane(phases[0], phase, basis))
        ):
            failures += 1
        else:
            phases.append(phase)
        if len(phases) == 2 or failures == _ATTEMPTS:
            break
    if not phases:
        return np.zeros((0, basis.size))
    return _whole_cell(np.array(phases), sampled, sample, basis)


def _remove_trend(image: np.ndarray, valid: np.ndarray, sample: Sample, basis: Basis) -> np.ndarray:
    """The image less its least-squares trend (6.9), clipped so that no defect outshines it."""
    active = basis.terms(3)
    values = np.clip(sample.values, *np.quantile(sample.values, [0.02, 0.98]))
    trend = np.zeros(basis.size)
    trend[active] = weighted_fit(sample.terms[active], values, np.ones(len(values)))
    level = np.empty_like(image)
    for band, field in basis.bands(trend):
        level[band] = image[band] - field
    deviations = np.abs(level[sample.rows, sample.columns])
    limit = max(3 * float(np.quantile(deviations, 0.7)), 1e-3 * float(deviations.max()))
    np.clip(level, -limit, limit, out=level)
    level -= level[sample.rows, sample.columns].mean()
    level *= valid
    return level


def _is_new_direction(frequency: np.ndarray, phase: np.ndarray, basis: Basis) -> bool:
    known = basis.frequency(phase)
    harmonics = np.arange(-MAX_HARMONIC, MAX_HARMONIC + 1)[:, None] * known
    # A harmonic finer than the pixels folds back, into any direction.
    folded = ((harmonics - frequency + 0.5) % 1 - 0.5) * basis.shape
    return bool(abs(_sine(known, frequency)) > _LEAST_SINE and np.hypot(*folded.T).min() > 1)


def _recurs(phase: np.ndarray, level: np.ndarray) -> bool:
    """Whether the wave is in most of its own periods. A band across the image is in one or two."""
    strips = ((phase - phase.min()) / (2 * np.pi)).astype(int)
    counts = np.bincount(strips)
    waves = level * np.exp(-1j * phase)
    along = np.real(waves * waves.mean().conj())
    means = np.bincount(strips, along) / np.maximum(counts, 1)
    return bool(np.quantile(means[strips], 0.45) > 0.4 * along.mean())


def _spans_plane(first: np.ndarray, second: np.ndarray, basis: Basis) -> bool:
    """Whether the two phases cross at a clear angle over most of the image."""
    grid = [np.linspace(0, length - 1, 9, dtype=int) for length in basis.shape]
    slopes = [np.array(np.gradient(basis.field(phase, *grid), *grid)) for phase in (first, second)]
    sines = _sine(*slopes)
    return bool(np.quantile(sines * np.sign(np.median(sines)), 0.1) > _LEAST_SINE / 2)


def _sine(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    area = first[0] * second[1] - first[1] * second[0]
    return area / (np.hypot(*first) * np.hypot(*second))


def _whole_cell(phases: np.ndarray, level: np.ndarray, sample: Sample, basis: Basis) -> np.ndarray:
    """The strongest peaks may be harmonics: enlarge the cell until it explains every peak."""
    phases = _shortest(phases, basis)
    for _ in range(3):
        for fraction in _fractional_peaks(phases @ sample.terms, level):
            larger = _shortest(_divide(phases, fraction), basis)
            if np.hypot(*(basis.frequency(larger) * basis.shape).T).min() >= MIN_REPEATS:
                phases = larger
                break
        else:
            break
    return phases


def _fractional_peaks(phases: np.ndarray, level: np.ndarray) -> list[tuple[Fraction, ...]]:
    """The fractions of the phases at which the image has a wave, strongest first."""
    multiples = np.array(_FRACTIONS, np.float32)
    repeats = np.sqrt(12) * phases.std(axis=1, keepdims=True) / (2 * np.pi)
    leaks = np.abs(multiples - np.rint(multiples)) * repeats < MIN_REPEATS
    # A wave of the pattern is in every quarter of the image; a defect's is not.
    if len(phases) == 1:
        quarter = np.searchsorted(np.quantile(phases[0], [0.25, 0.5, 0.75]), phases[0])
    else:
        quarter = np.array([1, 2]) @ (phases > np.median(phases, axis=1, keepdims=True))
    parts = []
    for inside in quarter == np.arange(4)[:, None]:
        angles = multiples[:, None] * (phases[:, None, inside] % (120 * np.pi)).astype(np.float32)
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).view(np.complex64)[..., 0]
        weighted = waves[0] * level[inside]
        parts.append(weighted @ waves[1].T if len(phases) == 2 else weighted.sum(axis=1))
    total = np.sum(parts, axis=0)
    power = np.abs(total) ** 2
    weakest = np.min(np.real(np.array(parts) * total.conj()), axis=0)
    # Lines put their noise along the axes, where a square neighbourhood would not see it.
    sizes = [11] if power.ndim == 1 else [(11, 11), (11, 1), (1, 11)]
    noise = np.max([median_filter(power, size, mode="mirror") for size in sizes], 0) / np.log(2)
    found = (power > 16 * noise) & (power > 0.02 * power.max()) & (weakest > 0.1 * power)
    found &= ~(np.outer(*leaks) if len(phases) == 2 else leaks[0])
    order = np.argwhere(found)[np.argsort(-power[found])]
    fractions = [tuple(_FRACTIONS[i] for i in index) for index in order]
    return [f for f in fractions if np.lcm.reduce([part.denominator for part in f]) <= 6]


def _divide(phases: np.ndarray, fraction: tuple[Fraction, ...]) -> np.ndarray:
    """A basis of the finer reciprocal lattice that also holds `fraction` of the phases."""
    order = int(np.lcm.reduce([part.denominator for part in fraction]))
    if len(phases) == 1:
        return phases / order
    step = np.array([int(part * order) for part in fraction])
    points = [k * step % order for k in range(1, order)] + list(order * np.eye(2, dtype=int))
    pair = next((a, b) for a, b in product(points, repeat=2) if a[0] * b[1] - a[1] * b[0] == order)
    return np.array(pair) @ phases / order


def _shortest(phases: np.ndarray, basis: Basis) -> np.ndarray:
    """Gauss's reduction: the same lattice from its two lowest frequencies."""
    while len(phases) == 2:
        frequencies = basis.frequency(phases)
        order = np.argsort(np.hypot(*frequencies.T))
        phases, (low, high) = phases[order], frequencies[order]
        overlap = low @ high / (low @ low)
        if abs(overlap) <= 0.5 + 1e-9:
            break
        phases[1] -= np.rint(overlap) * phases[0]
    return phases
