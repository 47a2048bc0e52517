import jax
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from benchmarks.scenes import scene
from diffopt import losses
from diffopt.models import periodic
from diffopt.solvers import RAlgorithm

SMALL = scene(shape=(80, 96), period=10, area=0.02)
CLEAN = scene(shape=(80, 96), period=10)


def overlap(mask, truth):
    return (mask & truth).sum() / (mask | truth).sum()


def error(found, ideal):
    return np.sqrt(np.mean((found.ideal - ideal) ** 2))


@pytest.mark.parametrize(
    ("pattern", "model", "periods"),
    [
        ("fringes", "stripes", [12]),
        ("bars", "stripes", [12]),
        ("eggcrate", "product", [12, 15.6]),
        ("mesh", "product", [12, 14.4]),
        ("honeycomb", "lattice", [12, 12]),
        ("bricks", "lattice", [12 * 2**0.5] * 2),  # a cell that the strongest peaks do not span
        ("plain", "none", []),
    ],
)
def test_a_clean_image_gets_its_model_and_no_defect(pattern, model, periods):
    image, ideal, _ = scene(pattern)
    found = periodic.detect(image)
    assert (found.pattern, found.defects, found.residual_is_noise) == (model, [], True)
    assert found.periods == pytest.approx(periods, rel=0.02)
    assert found.noise == pytest.approx(0.04, rel=0.1)
    assert error(found, ideal) < 0.015


@pytest.mark.parametrize("area", [0.01, 0.2])
@pytest.mark.parametrize(
    ("pattern", "defect", "conditions"),
    [
        ("fringes", "blank", {"tilt": 0, "light": 0.6}),
        ("bars", "slip", {"tilt": 45}),
        ("mesh", "stain", {"perspective": 0.12}),
        ("honeycomb", "slip", {"tilt": 77, "noise": 0.08}),
        ("bricks", "hole", {"centres": ((0.75, 0.25),), "period": 9}),
        ("checks", "blank", {"period": 14}),
        ("plain", "stain", {}),
    ],
)
def test_defects_are_outlined(pattern, defect, conditions, area):
    image, _, truth = scene(pattern, defect=defect, area=area, **conditions)
    assert overlap(periodic.detect(image).mask, truth) > 0.65


def test_a_black_quarter_of_the_image_does_not_bend_the_fit():
    y, x = np.mgrid[:160, :200]
    ideal = 0.5 + 0.15 * np.cos(x / 2) + 0.15 * np.cos(y / 2.3)
    hole = (abs(y - 79.5) < 40) & (abs(x - 99.5) < 50)
    found = periodic.detect(~hole * (ideal + np.random.default_rng(0).normal(0, 0.02, x.shape)))
    assert overlap(found.mask, hole) > 0.95
    assert found.noise == pytest.approx(0.02, rel=0.1)
    assert error(found, ideal) < 0.005


@pytest.mark.parametrize(
    ("pattern", "defect"), [("honeycomb", "blank"), ("checks", "hole"), ("fringes", "stain")]
)
def test_a_defect_over_a_third_of_the_image_is_outlined(pattern, defect):
    image, _, truth = scene(pattern, defect=defect, area=0.36, centres=((0.5, 0.5),))
    assert overlap(periodic.detect(image).mask, truth) > 0.8


def test_a_hole_over_two_fifths_of_the_image_does_not_pass_as_clean():
    image, _, truth = scene("checks", area=0.42, centres=((0.5, 0.5),))
    found = periodic.detect(image)
    assert found.pattern != "none"
    assert overlap(found.mask, truth) > 0.5


def test_a_dim_corner_is_no_defect():
    assert not periodic.detect(scene("eggcrate", light=1.5).image).defects


def test_each_defect_is_listed_with_its_box_area_and_probability():
    image = CLEAN.image.copy()
    image[10:20, 15:30] = 3
    image[55:63, 70:76] -= 0.4
    found = periodic.detect(image)
    strong, faint = found.defects
    assert strong.box == pytest.approx((10, 15, 20, 30), abs=2)
    assert faint.box == pytest.approx((55, 70, 63, 76), abs=2)
    assert strong.area + faint.area == found.mask.sum()
    assert strong.score > faint.score
    assert 0.99 < faint.probability <= 1
    np.testing.assert_array_equal(found.mask, found.probability > 0.99)


@pytest.mark.parametrize("period", [12, 20])
def test_thin_lines_are_pattern_and_a_gap_in_one_is_a_defect(period):
    rows, columns = np.indices((120, 120))
    image = (rows % period == 0) | (columns % period == 0)
    assert not periodic.detect(image).defects
    image[60, 25:33] = False
    (defect,) = periodic.detect(image).defects
    assert defect.box == pytest.approx((60, 25, 61, 33), abs=2)


def test_clean_images_seldom_raise_an_alarm():
    images = [scene("mesh", shape=(64, 64), period=8, tilt=13 * n, seed=n).image for n in range(12)]
    assert not any(periodic.detect(image).defects for image in images)


@pytest.mark.parametrize(
    "change",
    [
        lambda image: 1e-9 * image,
        lambda image: 1e6 - 3 * image,
        lambda image: np.rint(100 * image + 20).astype(np.uint8),
        lambda image: np.rint(30000 * image + 5000).astype(np.uint16),
        lambda image: np.dstack([image, 0.5 * image, 0.8 * image]),
    ],
    ids=["dim", "negative", "8 bits", "16 bits", "colour"],
)
def test_grey_levels_do_not_change_the_verdict(change):
    assert not periodic.detect(change(CLEAN.image)).defects
    found, expected = periodic.detect(change(SMALL.image)), periodic.detect(SMALL.image)
    assert overlap(found.mask, expected.mask) > 0.97
    assert found.score.max() == pytest.approx(expected.score.max(), rel=0.03)


@pytest.mark.parametrize("shape", [(80, 96), (200, 260)], ids=["every pixel", "a sample"])
def test_a_quarter_turn_does_not_change_the_verdict(shape):
    image = scene(shape=shape, area=0.01).image
    found, turned = periodic.detect(image), periodic.detect(np.rot90(image))
    assert overlap(np.rot90(found.mask), turned.mask) > 0.98
    np.testing.assert_allclose(np.rot90(found.score), turned.score, rtol=0.1)


def test_scores_mean_the_same_in_different_images():
    peaks = []
    for pattern, noise in (("fringes", 0.02), ("honeycomb", 0.1)):
        image = scene(pattern, noise=noise).image
        image[50:70, 50:70] += 8 * noise
        peaks.append(periodic.detect(image).score.max())
    assert peaks[0] == pytest.approx(peaks[1], rel=0.15)


@pytest.mark.parametrize("way", ["nan", "ignore", "masked", "alpha"])
def test_pixels_are_left_out(way):
    image, ideal, truth = scene(area=0.15)
    given = {
        "nan": np.where(truth, np.nan, image),
        "masked": np.ma.masked_array(image, truth),
        "alpha": np.dstack([image, ~truth]),
    }
    found = periodic.detect(given.get(way, image), ignore=truth if way == "ignore" else None)
    assert not found.defects
    assert not found.score[truth].any()
    assert error(found, ideal) < 0.02


@pytest.mark.parametrize("name", losses.__all__)
def test_every_loss_fits(name):
    found = periodic.detect(SMALL.image, loss=getattr(losses, name))
    assert overlap(found.mask, SMALL.truth) > 0.75
    assert error(found, SMALL.ideal) < 0.02


@pytest.mark.slow
def test_the_r_algorithm_fits_as_well():
    image, ideal, truth = scene("fringes", shape=(48, 48), period=8, area=0.03)
    found, default = periodic.detect(image, solver=RAlgorithm()), periodic.detect(image)
    assert overlap(found.mask, truth) > 0.7
    assert error(found, ideal) == pytest.approx(error(default, ideal), rel=0.15)
    assert not np.array_equal(found.ideal, default.ideal)


def test_a_richer_basis_is_tried_when_the_residual_is_not_noise():
    y, x = np.ogrid[-1:1:128j, -1:1:128j]
    ideal = np.cos(30 * x + 9 * y + 0.5 * np.sin(4 * y)) + 0.3 * np.cos(3 * x) * y
    found = periodic.detect(ideal + np.random.default_rng(0).normal(0, 0.05, ideal.shape))
    assert not found.defects
    assert error(found, ideal) < 0.015


def test_a_residual_that_stays_abnormal_is_reported():
    spiky = np.random.default_rng(0).standard_cauchy(CLEAN.image.shape)
    noise = 0.03 * np.sign(spiky) * (1 + 0.1 * np.tanh(spiky))
    assert not periodic.detect(CLEAN.ideal + noise).residual_is_noise


def test_an_extra_basis_image_explains_a_known_feature():
    rib = np.zeros(CLEAN.image.shape)
    rib[:, 40:48] = 1
    image = CLEAN.image + 0.5 * rib
    assert periodic.detect(image).defects
    assert not periodic.detect(image, extra_basis=[rib]).defects


@pytest.mark.parametrize("blur", [0, 2])
def test_noise_has_no_pattern(blur):
    found = periodic.detect(gaussian_filter(np.random.default_rng(1).normal(size=(128, 128)), blur))
    assert (found.pattern, found.periods, found.defects) == ("none", (), [])


def test_the_jumps_of_a_phase_map_are_not_defects():
    y, x = np.ogrid[-1:1:128j, -1:1:128j]
    turns = 0.6 * x + 0.3 * y**2 + np.random.default_rng(2).normal(0, 0.02, (128, 128))
    found = periodic.detect(turns % 1)
    assert (found.wrapped, found.defects) == (True, [])
    turns[30:45, 80:95] += 0.3
    (defect,) = periodic.detect(turns % 1).defects
    assert defect.box == pytest.approx((30, 80, 45, 95), abs=2)


def test_a_black_blot_on_white_is_not_a_phase_jump():
    image = np.ones((64, 64))
    image[20:30, 20:30] = 0
    found = periodic.detect(image)
    assert (found.wrapped, len(found.defects)) == (False, 1)


def test_images_share_one_compilation(caplog):
    periodic.detect(SMALL.image)
    with jax.log_compiles():
        for pattern in ("fringes", "bricks", "plain"):
            periodic.detect(scene(pattern, shape=(200, 200)).image)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
    assert "Compiling" in caplog.text


def test_32_bit_mode_gives_the_same_mask():
    with jax.enable_x64(False):
        found = periodic.detect(SMALL.image)
    np.testing.assert_array_equal(found.mask, periodic.detect(SMALL.image).mask)


def test_the_image_is_not_changed():
    image = SMALL.image.astype(np.float32)
    image.flags.writeable = False
    assert periodic.detect(image).defects


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (np.full((32, 32), 7), {}, "constant"),
        (np.eye(8), {}, "too small"),
        (np.broadcast_to(np.uint8(0), (12000, 12000)), {}, "too large"),
        (np.full((32, 32), np.nan), {}, "only 0 pixels"),
        (np.zeros((3, 32, 32)), {}, "shape"),
        (np.eye(32, dtype=complex), {}, "real numbers"),
        (np.eye(32), {"ignore": np.eye(31)}, "ignore has shape"),
        (np.eye(32), {"threshold": 99}, "threshold"),
        (np.eye(32), {"loss": "l1"}, "loss must be a function"),
        (np.eye(32), {"solver": RAlgorithm}, "solver object"),
        (np.eye(32), {"extra_basis": np.eye(31)}, "extra_basis must have shape"),
    ],
)
def test_bad_input_is_named(image, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        periodic.detect(image, **options)
