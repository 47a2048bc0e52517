import contextlib

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from diffopt._files.cannon import read_cannon
from diffopt._files.walls import read_shape, write_shape
from diffopt.models import nozzle
from diffopt.models.nozzle import Cannon


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        path = tmp_path / "file"
        path.write_bytes(text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("piston_mass = 5\ndensity = 998.0\n", "utf-8"),
        ("[Cannon]\r\nPiston-Mass = 5\r\nDENSITY = 9.98e2\r\n", "utf-16"),
        ("# kg/m³\npiston_mass = 5.0\n\ndensity = 998", "cp1252"),
        ("piston_mass = 5\ndensity = 998", "utf-8-sig"),
    ],
)
def test_constants_are_read_however_they_were_saved(saved, text, encoding):
    assert read_cannon(saved(text, encoding)) == Cannon(piston_mass=5, density=998)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("piston_mas = 5", "did you mean piston_mass"),
        ("density = 998\npiston_mass = 2,25", "line 2.*decimal point"),
        ('piston_mass = "5 kg"', "plain number"),
        ("piston_mass = true", "plain number"),
        ("piston_mass = -5", "positive"),
        ("piston_mass = nan", "finite"),
        ("density = 1\n[cannon]\nDensity = 2", "twice"),
        ("", "no constant"),
        pytest.param("#" * 200_000, "too large", id="large"),
    ],
)
def test_a_wrong_constant_is_named(saved, text, words):
    with pytest.raises(ValueError, match=f"file: .*{words}"):
        read_cannon(saved(text))


def test_a_written_shape_is_read_back_exactly(tmp_path):
    u = -np.random.default_rng(0).uniform(0, 20, 7)
    write_shape(tmp_path / "shape.csv", u, Cannon())
    np.testing.assert_array_equal(read_shape(tmp_path / "shape.csv", Cannon())[0], u)


@pytest.mark.parametrize(
    "text",
    [
        "0,0.033\n0.253,0.01",
        "My nozzle\nX [mm];Radius [mm]\n0;33\n\n126,5;21,5\n253;10",
        "x,radius,part\nmm,mm,\n0,33,entry\n253,10,exit",
        "x [mm]   radius [mm]\n0   33\n253   10",
        "# x_mm radius_mm\n0 33\n253 10",
        "# my wall\n0 0.033\n0.253 0.01",
        "s,x,y,angle_deg,curvature\n0,0,0.033,-5,0\n0.254,0.253,0.01,-5,0",
        "diameter_cm\tx_cm\n6.6\t0\n2\t25.3",
        "x_m,radius_m,u_per_m\n0,0.033,-1\n0.253,0.01,",  # the radius was edited
    ],
)
def test_points_are_joined_by_straight_lines(saved, text):
    u, said = read_shape(saved(text), Cannon())
    assert said.startswith("Read ")
    np.testing.assert_allclose(nozzle.radii(u), np.linspace(0.033, 0.01, u.size + 1))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,33\n253,10", "x_mm"),
        ("0,0.03\n0.253,0.01", "line 1.*barrel_radius"),
        ("0,0.033\n0.2,0.02\n0.1,0.02\n0.253,0.01", "line 3: x must not decrease"),
        ("0,0.033\n0.253,0", "line 2: the radius must be positive"),
        ("x,r\n0,0.033\n0.1,\n0.253,0.01", "line 3: .*missing"),
        ("x_yd,r_yd\n0,0.1\n0.83,0.03", "'yd'"),
        ("time,speed\n0,1\n1,2", "header"),
        ("x,r\n0 mm,33\n253 mm,10", "line 2: '0 mm' is not a number"),
        ("0,0.033", "two points"),
    ],
)
def test_a_wrong_wall_is_named(saved, text, words):
    with pytest.raises(ValueError, match=words):
        read_shape(saved(text), Cannon())


WORDS = ["x", "r", "u", "density", "0", "0.033", "0.253", "1e999", "nan", "-", *',;=[]\n\n "#']


@settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.sampled_from(WORDS), max_size=25).map("".join))
def test_readers_give_a_sound_result_or_a_value_error(saved, text):
    with contextlib.suppress(ValueError):
        assert read_cannon(saved(text)).energy > 0
    with contextlib.suppress(ValueError):
        assert np.isfinite(read_shape(saved(text), Cannon())[0]).all()
