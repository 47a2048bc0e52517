"""Sound parts under real light, masks that cover their flaws, and colour."""

import io

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr

from benchmarks.photographs import photograph
from diffopt.models import periodic, regular

Y, X = np.mgrid[:192, :192]


def noise(seed, size=2.5):
    return np.random.default_rng(seed).normal(0, size, X.shape)


def overlap(mask, truth):
    return (mask & truth).sum() / (mask | truth).sum()


def plate(pitch=12, turn=3):
    place = (X + 1j * Y) * np.exp(1j * np.radians(turn)) / pitch
    u, rows = place.real, place.imag / 0.866
    gaps = [np.hypot((u - k / 2) % 1 - 0.5, ((rows - k) % 2 - 1) * 0.866) for k in (0, 1)]
    return gaussian_filter(np.where(np.minimum(*gaps) < 0.25, 60.0, 190), 0.8)


def houndstooth(period=16):
    u, v = (a % period / period for a in (X + 0.04 * Y, Y - 0.04 * X))
    is_dark = np.where((u < 0.5) == (v < 0.5), u < 0.5, (u + v) % 0.5 < 0.25)
    return gaussian_filter(np.where(is_dark, 50.0, 200), 0.8)


@pytest.mark.parametrize("seed", range(4))
def test_a_flawless_plate_is_clean_up_to_its_frame(seed):
    assert periodic.detect(plate(12 + seed, 3 + 9 * seed) + noise(seed)).verdict == "clean"


@pytest.mark.parametrize(
    "shadow",
    [ndtr((X + 0.4 * Y - 150) / 10), np.exp(-(np.hypot(X - 80, Y - 110) ** 2) / (2 * 30**2))],
    ids=["an edge", "a blot"],
)
def test_a_soft_shadow_is_light_and_hides_no_flaw(shadow):
    ideal, flaw = plate() * (1 - 0.25 * shadow), np.hypot(X - 105, Y - 100) < 6
    found = periodic.detect(ideal + noise(1))
    assert found.verdict == "clean"
    assert np.abs(found.ideal - ideal).mean() < 2
    assert overlap(periodic.detect(ideal + noise(1) - 15 * flaw).mask, flaw) > 0.6


def test_a_large_stain_with_a_sharp_edge_is_no_shadow():
    stain = np.hypot(X - 80, Y - 110) < 45
    assert overlap(periodic.detect(plate() * (1 - 0.25 * stain) + noise(1)).mask, stain) > 0.8


@pytest.mark.parametrize("depth", [0.08, 0.45])
def test_a_dark_band_across_the_image_is_no_shadow(depth):
    band = abs(Y + 0.2 * X - 110) < 22
    assert overlap(periodic.detect(plate() * (1 - depth * band) + noise(1)).mask, band) > 0.7


def test_clouds_of_noise_do_not_go_into_the_light():
    clouds = gaussian_filter(noise(4), 3, mode="wrap")
    found = periodic.detect(plate() + 10 * clouds / clouds.std())
    assert found.verdict == "clean"
    assert np.std(found.ideal - plate()) < 5


def test_the_quiet_holes_of_a_plate_have_lost_no_texture():
    ideal = plate(36, 20) - 50
    assert periodic.detect(ideal + noise(5, 4) * np.sqrt(ideal / 140).clip(0.5)).verdict == "clean"


@pytest.mark.parametrize("seed", range(5000, 5006))
@pytest.mark.slow
def test_a_seeded_photograph_is_clean_until_it_has_a_flaw(seed):
    sound, flawed, truth, _ = photograph(seed)
    assert periodic.detect(sound).verdict == "clean"
    assert overlap(periodic.detect(flawed).mask, truth) > 0.4


@pytest.mark.parametrize(
    ("flaw", "least"),
    [((abs(X - 90) < 24) & (abs(Y - 100) < 24), 0.8), (np.hypot(X - 90, Y - 92) < 5, 0.4)],
    ids=["a patch", "a hole"],
)
def test_a_flat_flaw_on_two_tones_is_covered_and_no_more(flaw, least):
    mask = periodic.detect(np.where(flaw, 50, houndstooth()) + noise(2, 5)).mask
    assert overlap(mask, flaw) > least
    assert not mask[gaussian_filter(1.0 * flaw, 2) < 0.01].any()


@pytest.mark.parametrize("repeats", [2.2, 2.8])
def test_threads_do_not_pass_for_the_pattern_of_a_large_motif(repeats):
    threads = 25 * np.cos(1.6 * X) * np.cos(1.5 * Y)
    motif = 14 * np.tanh(3 * np.sin(repeats * X / 30.5) * np.sin(repeats * Y / 30.5))
    stain = np.exp(-(np.hypot(X - 60, Y - 70) ** 2) / 300)
    assert periodic.detect(130 + threads + motif - 15 * stain + noise(3, 12)).verdict != "clean"


@pytest.mark.parametrize("quality", [None, 60])
def test_a_change_of_hue_alone_is_found(quality):
    def taken(colours):
        grain = np.dstack([noise(seed) for seed in range(3)])
        pixels = np.clip(np.rint(colours + grain), 0, 255).astype(np.uint8)
        Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=quality or 90)
        return np.asarray(Image.open(file)) if quality else pixels

    share = (houndstooth()[..., None] - 50) / 150
    cloth = ([40, 50, 110] + share * [[[170, 140, 40]]]) * (1 - X[..., None] / 900)
    stain = np.hypot(X - 120, Y - 70) < 12
    assert periodic.detect(taken(cloth)).verdict == "clean"
    shift = 20 * np.array([1, -0.299 / 0.587, 0])
    assert overlap(periodic.detect(taken(cloth + stain[..., None] * shift)).mask, stain) > 0.6


def test_no_period_is_under_two_pixels():
    found = periodic.detect(np.cos(2.7 * X + 2.6 * Y) + np.cos(0.5 * X) + noise(0, 0.3))
    assert min(found.periods) >= 2


def test_the_doubt_about_a_patchy_image_follows_the_threshold():
    specks = np.kron(np.random.default_rng(0).random((96, 96)) < 0.004, np.ones((2, 2)))
    image = np.cos(X / 2) + noise(0, 0.1) + 0.47 * specks
    verdicts = [regular.detect(image, threshold=level).verdict for level in (0.3, 0.99)]
    assert verdicts == ["defective", "not checked"]
