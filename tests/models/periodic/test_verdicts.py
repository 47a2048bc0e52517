"""Whether "clean" can be trusted: faint defects, many defects, and images the model misses."""

import numpy as np
import pytest
from scipy import ndimage

from benchmarks.scenes import PATTERNS, more_damage, random_settings, scene
from diffopt.models import periodic, regular
from diffopt.models._images.channels import pyramid

Y, X = np.mgrid[:256, :256]
KNOTS = (50, 170), (130, 200), (200, 60), (70, 50)


def noise(seed, blur=0):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=X.shape), blur)
    return values / values.std()


def cloth(seed=0):
    return np.cos(X / 3.4) * np.cos(Y / 3.4) + noise(seed)


def discs(centres, radius):
    return np.any([np.hypot(Y - row, X - column) < radius for row, column in centres], axis=0)


def overlap(mask, truth):
    return (mask & truth).sum() / (mask | truth).sum()


@pytest.mark.parametrize(
    ("centres", "radius", "change"),
    [(KNOTS[:1], 16, 1), (KNOTS, 16, 1), (KNOTS[1:], 7, -1.3), (KNOTS[2:3], 30, 0.5)],
)
def test_each_knot_as_faint_as_the_noise_is_one_defect(centres, radius, change):
    truth = discs(centres, radius)
    found = periodic.detect(cloth() + change * truth)
    assert len(found.defects) == len(centres)
    assert all(found.mask[centre] for centre in centres)
    assert overlap(found.mask, truth) > 0.5


@pytest.mark.parametrize(
    ("thread", "change"),
    [(abs(Y - 128 - 40 * np.sin(X / 50)) < 2, 1), (abs(0.6 * Y + 0.8 * X - 150) < 0.5, -2.5)],
    ids=["winding", "a hair"],
)
def test_a_thread_is_one_defect(thread, change):
    found = periodic.detect(cloth() + change * thread)
    assert len(found.defects) == 1
    assert found.mask[thread].mean() > 0.7


def test_a_scratch_shows_on_clouds_that_reach_as_far_as_it():
    clouds = noise(1, blur=5) + 0.02 * noise(2)
    scratch = (X == 100) & (abs(Y - 90) < 30)
    assert periodic.detect(clouds).verdict == "clean"
    (defect,) = periodic.detect(clouds + 3 * scratch).defects
    assert defect.box == pytest.approx((61, 100, 120, 101), abs=3)


def test_a_flaw_that_shows_only_between_the_wires_is_one_defect():
    image, ideal, _ = scene("mesh", shape=X.shape, period=14)
    behind = (abs(Y - 0.3 * X - 60) < 3) & (ideal > np.median(ideal))
    assert ndimage.label(behind)[1] > 15
    assert len(periodic.detect(image - 0.5 * behind).defects) == 1


@pytest.mark.parametrize("seed", range(3))
def test_cloth_that_wavers_gets_no_false_band(seed):
    random = np.random.default_rng(seed)
    waver = ndimage.gaussian_filter1d(random.normal(size=256), 16)
    phase = 1.2 * X - 0.45 * Y + 1.2 * (waver / waver.std())[Y]
    found = periodic.detect(np.cos(phase) + 0.4 * noise(seed))
    assert (found.pattern, found.verdict) == ("stripes", "clean")


def test_a_band_is_not_taken_for_a_second_direction():
    image = scene("bars", shape=(128, 256), period=14, tilt=170, noise=0.18, grain=1.8).image
    band = abs(0.8 * Y - 0.6 * X + 25)[:128] < 9
    found = periodic.detect(np.where(band, 0, image))
    assert found.periods == pytest.approx([14], rel=0.03)
    assert found.mask[band].mean() > 0.5


@pytest.mark.parametrize(("count", "radius"), [(16, 16), (40, 16), (60, 8), (120, 8), (200, 2)])
def test_many_knots_are_not_taken_for_noise(count, radius):
    centres = np.random.default_rng(count).uniform(radius, 256 - radius, (count, 2))
    change = 4 if radius == 2 else 1.2
    assert periodic.detect(cloth() + change * discs(centres, radius)).verdict != "clean"


@pytest.mark.parametrize("seed", range(2000, 2008))
@pytest.mark.slow
def test_more_damage_never_makes_an_image_clean(seed):
    image, random = scene(**random_settings(seed, (96, 128))).image, np.random.default_rng(seed)
    verdicts = []
    for _ in range(5):
        image = more_damage(image, random)
        verdicts.append(periodic.detect(image).verdict)
    assert "clean" not in verdicts[verdicts.index("defective") :]


def test_the_99_level_is_seldom_passed_by_noise():
    # The ideal is known to the regular model in closed form, so many images are cheap.
    alarms = 0
    for seed in range(60):
        alarms += bool(regular.detect(noise(seed, blur=seed % 3)[:96, :128]).defects)
    assert alarms <= 2


@pytest.mark.parametrize("share", [0.47, 0.7])
@pytest.mark.parametrize("backing", ["black", "grey", "fluff"])
@pytest.mark.slow
def test_torn_cloth_is_not_clean(share, backing):
    edge = abs(Y - 128 + 0.3 * (X - 128)) + 5 * noise(3, blur=12)
    torn = edge < np.quantile(edge, share)
    fill = {"black": -2 + 0.1 * noise(4), "grey": 0.1 * noise(4), "fluff": 0.6 * noise(4)}[backing]
    weave = np.cos(X / 1.1) * np.cos(Y / 0.9) + 0.3 * noise(5)
    assert periodic.detect(np.where(torn, fill, weave)).verdict != "clean"


@pytest.mark.parametrize("fingers", [0, 0.3])
@pytest.mark.parametrize("shards", [10, 40, 100])
@pytest.mark.slow
def test_a_shattered_cell_is_not_clean(shards, fingers):
    random = np.random.default_rng(shards)
    rows, columns = random.uniform(0, 256, (2, shards))
    shard = np.argmin(np.hypot(Y[..., None] - rows, X[..., None] - columns), axis=-1)
    crack = ndimage.maximum_filter(shard, 2) != ndimage.minimum_filter(shard, 2)
    glow = random.uniform(0.2, 1, shards)[shard] * (1 - 0.7 * crack)
    image = ndimage.gaussian_filter(glow * (1 + fingers * np.cos(X / 1.3)), 0.7) + 0.02 * noise(0)
    assert periodic.detect(image).verdict != "clean"


@pytest.mark.parametrize("blur", [1.7, 4])
@pytest.mark.slow
def test_a_bare_corner_of_a_plain_surface_is_not_clean(blur):
    assert periodic.detect(np.where(X + 0.6 * Y > 320, -0.7, noise(1, blur))).verdict != "clean"


def assert_not_checked(found, reason):
    (whole,) = found.defects
    assert (found.verdict, whole.box, whole.area) == ("not checked", (0, 0, *found.mask.shape), 0)
    assert reason in found.reason
    assert not found.mask.any()
    assert not found.probability.any()


@pytest.mark.parametrize("seed", range(3))
def test_a_wall_with_uneven_joints_is_not_checked(seed):
    course = Y // 20
    joints = (X + 24 * course + np.random.default_rng(seed).normal(0, 5, 13)[course]) % 48 < 3
    wall = ndimage.gaussian_filter(1.0 * (joints | (Y % 20 < 3)), 0.8) + 0.03 * noise(seed)
    assert_not_checked(periodic.detect(wall), "irregular")


@pytest.mark.parametrize(
    ("pattern", "repeats"), [("fringes", 2.2), ("bars", 1.6), ("honeycomb", 2.2), ("mesh", 2.8)]
)
@pytest.mark.slow
def test_too_few_repeats_are_not_checked(pattern, repeats):
    assert_not_checked(periodic.detect(scene(pattern, period=128 / repeats).image), "too few")


@pytest.mark.parametrize(
    "image",
    [
        noise(6, blur=3) * np.exp((X + Y) / 400),
        np.where(Y < 2, 8, noise(7, blur=1.5)),
        np.rint(100 + X / 40 + 0.5 * noise(8)).astype(np.uint8),
        np.kron(noise(9)[:128, :128], np.ones((2, 2))),
        np.random.default_rng(0).laplace(size=X.shape),
    ],
    ids=["uneven speckle", "a frame", "few grey levels", "enlarged", "heavy tails"],
)
def test_a_sound_image_without_a_pattern_is_clean(image):
    found = periodic.detect(image)
    assert (found.verdict, found.pattern) == ("clean", "none")


def slubbed(seed, change=0.0):
    """Cloth whose every sample has a harmless slub."""
    image = scene("fringes", shape=(96, 96), tilt=10 + seed, seed=seed).image
    image[20 + 5 * seed :][:4, 30:34] += 0.25
    image[70:80, 60:70] += change
    return image


def test_reference_samples_set_the_threshold():
    sound = [periodic.detect(slubbed(seed)) for seed in range(4)]
    assert all(sample.defects for sample in sound)
    assert periodic.detect(slubbed(5), reference=sound).verdict == "clean"
    (defect,) = periodic.detect(slubbed(5, change=0.6), reference=iter(sound)).defects
    assert defect.box == pytest.approx((70, 60, 80, 70), abs=2)


def test_an_image_unlike_the_reference_samples_is_not_checked():
    settings = {"shape": (96, 96), "period": 9}
    sound = [periodic.detect(scene(seed=seed, **settings).image) for seed in range(3)]
    for changed, reason in (({"noise": 0.12}, "times as noisy"), ({"pattern": "plain"}, "pattern")):
        image = scene(**settings, **changed).image
        assert periodic.detect(image).verdict == "clean"
        assert_not_checked(periodic.detect(image, reference=sound), reason)


def test_bad_references_are_named():
    unchecked = periodic.detect(scene("fringes", period=58).image)
    for reference, cause in ([], "empty"), ([cloth()], "ndarray"), ([unchecked], "not checked"):
        with pytest.raises((TypeError, ValueError), match=cause):
            regular.detect(cloth(), reference=reference)


@pytest.mark.parametrize(("share", "contrast"), [(0.02, 0.6), (0.04, 0.6), (0.01, 0.9)])
def test_no_threshold_makes_a_speckled_image_clean(share, contrast):
    rng = np.random.default_rng(0)
    image = rng.normal(0, 0.1, (128, 128)) + np.cos(np.arange(128) / 2)
    image += contrast * np.kron(rng.random((64, 64)) < share, np.ones((2, 2)))
    for threshold in (0.99, 0.9999, 1 - 1e-9):
        assert regular.detect(image, threshold=threshold).verdict != "clean"


@pytest.mark.parametrize("height", [4, 7])
def test_a_wide_band_with_no_outlying_pixel_is_not_learnt_as_the_tail_of_the_noise(height):
    noise = np.random.default_rng(0).normal(size=(128, 192)).astype(np.float32)
    banded = noise + np.float32(height) * (abs(np.arange(128) - 50) < 15)[:, None]
    level = next(pyramid(np.ones(noise.shape, bool)))
    alarms = [level.alarm(response, 1e-3, 1e-3, 0.2, True) for response in (noise, banded)]
    assert alarms[1] == pytest.approx(alarms[0], rel=0.05)


@pytest.mark.parametrize(
    ("pattern", "side", "period", "tilt", "level"),
    [
        ("checks", 192, 12.6, 7.6, 0.04),
        ("checks", 512, 15.9, 83.2, 0.01),
        ("hard bars", 192, 24.1, 54.6, 0.01),
        ("hard bars", 192, 13.7, 37.9, 0),
        ("dots", 256, 14.2, 33.5, 0),
    ],
)
def test_a_drawing_with_jagged_edges(pattern, side, period, tilt, level, monkeypatch):
    monkeypatch.setitem(PATTERNS, "hard bars", lambda u, _: np.floor(2 * u) % 2)
    monkeypatch.setitem(PATTERNS, "dots", lambda u, v: np.hypot(u % 1 - 0.5, v % 1 - 0.5) < 0.3)
    settings = {"shape": (side, side), "period": period, "tilt": tilt, "noise": level}
    assert periodic.detect(scene(pattern, **settings).image).verdict == "clean"
    flawed = scene(pattern, **settings, defect="stain", area=50 / side**2)
    found = periodic.detect(flawed.image)
    assert len(found.defects) == 1
    assert found.mask[flawed.truth].mean() > 0.5
