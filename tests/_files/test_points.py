import contextlib

import numpy as np
import pytest

from diffopt._files.points import MAX_BYTES, parse_points, read_points

XY = [[0.5, -1.25], [2, 3.5]]


@pytest.mark.parametrize(
    "data",
    [
        b"0.5,-1.25\n2,3.5",
        b"\xef\xbb\xbfX,Y\r\n0.5,-1.25\r\n\r\n2,3.5\r\n",
        "x\ty\n0.5\t-1.25\n2\t3.5\n".encode("utf-16"),
        "D\u00fcse 7\n\nx [mm];y [mm]\n0,5;-1,25\n2;3,5\n".encode("cp1252"),
        b"# wall\n  0.5  -1.25\n  2.0   3.50\n",
        b"NACA 2412\n0.5 -1.25\n2 3.5\n",
        b"Run 3 of 5\n0.5 -1.25\n2 3.5\n",
        b"x,y,note\n0.5,-1.25,checked\n2,3.5,42\n",
        b"x,y,note\n0.5,-1.25,measured 3 times, not 2\n2,3.5\n",
        b"x,part,y\n0.5,inlet,-1.25\n2,throat,3.5\n",
        b"y,x\n[mm],[mm]\n-1.25,0.5\n3.5,2\n",
        b"x in mm;y in mm\n0,5;-1,25\n2;3,5\n",
        b"y (mm) x (mm)\n-1.25 0.5\n3.5 2\n",
        b"Position Y  Position X\n-1.25       0.5\n3.5         2\n",
        b"# y x\n-1.25 0.5\n3.5 2\n",
        b"| y | x |\n|--:|--:|\n| -1.25 | 0.5 |\n| 3.5 | 2 |\n",
        b"x,y,angle\n0.5,-1.25,\n2,3.5,\n",
        b"x,y\ninlet,0.5,-1.25\nthroat,2,3.5\n",
        b"y,x\n-1.25,0.5\n3.5,2\n",
        b"radius,x\n-1.25,0.5\n3.5,2\n",
        b"No,Position X,Position Y,z\n1,0.5,-1.25,7\n2,2,3.5,7\n",
        b"name,x,y\ninlet,0.5,-1.25\nthroat,2,3.5\n",
    ],
)
def test_files_as_people_save_them(tmp_path, data):
    (tmp_path / "points.csv").write_bytes(data)
    points = read_points(tmp_path / "points.csv")
    assert points.xy.tolist() == XY
    assert (points.angles, points.curvatures) == (None, None)


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("angle_deg", "degrees"),
        ("Angle (\u00b0)", "degrees"),
        ("PHI [rad]", "radians"),
        ("angle", None),
    ],
)
def test_the_unit_of_angles_comes_only_from_the_header(name, unit):
    points = parse_points(f"x,y,{name},curvature\n0.5,-1.25,90,\n2,3.5,,0.25\n")
    assert (points.angles, points.curvatures, points.angle_unit) == ([90, None], [None, 0.25], unit)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5,6", "line 1 has 3 numbers, and no header"),
        ("x,y\n1,2\n3,\n", "line 3: y is missing"),
        ("x,y\n1,2\n3,abc\n", "line 3: 'abc' is not a number"),
        ("x,y\n#DIV/0!,2\n3,4\n5,6", "line 2"),
        ("(1.5),2\n(1),3\n0,4\n", "line [12]"),
        ("about 0,1.5\n3,4\n5,6", "line 1: 'about 0'"),
        ("x y\nabc 2\n3 4\n5 6", "line 2: 'abc'"),
        ("x,y\n1,\n2,\n", "line 2: y is missing"),
        ("x,y,angle\n1,2,auto\n3,4,auto\n5,6,0", "line 2: 'auto'"),
        pytest.param("1,2\n" * 100_001, "100001 rows; the limit", id="long"),
        ("x,y,z\n1,2,3\n4,5,6", "z varies"),
        ("x,y,x2\n1,2,3\n4,5,6", "more than one column for x"),
        ("x_mm,y_m\n1,2\n4,5", "different units"),
        ("", "no rows of numbers"),
    ],
)
def test_what_is_ambiguous_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse_points(text)


def test_a_large_file_is_refused_unread(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match=r"large\.csv: the file is too large"):
        read_points(tmp_path / "large.csv")


def test_damaged_text_gives_finite_points_or_a_value_error():
    rng, sample = np.random.default_rng(0), "x,y,angle_deg\n0.5,-1.25,3\n2,3.5,\n4,1e3,5\n"
    for _ in range(2000):
        text = list(sample)
        for place in rng.integers(len(text), size=rng.integers(1, 8)):
            text[place] = rng.choice(["", *',;\t "\n#xyz-e.9', "nan", "inf"])
        with contextlib.suppress(ValueError):
            xy = parse_points("".join(text)).xy
            assert xy.shape[1] == 2
            assert np.isfinite(xy).all()


def test_a_column_of_missing_angles_still_asks_for_a_contour():
    assert parse_points("x,y,angle\n0,1,NaN\n2,3,NaN\n").angles == [None, None]
