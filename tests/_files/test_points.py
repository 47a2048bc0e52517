import contextlib

import numpy as np
import openpyxl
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
        ("x,y\nabout 0,1.5\n3,4\n5,6", "line 2: 'about 0'"),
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


FOIL = [[1, 0], [0.5, 0.06], [0, 0], [0.5, -0.04], [1, 0]]
ROWS = "".join(f"{x} {y}\n" for x, y in FOIL)


@pytest.mark.parametrize(
    "text",
    [
        ROWS + "Digitised from the report of 1931\n",
        ROWS + "\nThickness 12 %\nhttp://example.org/foils\n",
        "AB 10-K-20\n" + ROWS,
        "A.B. 1138\n" + ROWS,
        ROWS.replace("\n", "\t \n"),
        "Foil\n3. 3.\n\n0 0\n0.5 0.06\n1 0\n\n0 0\n0.5 -0.04\n1 0\n",
        "x\ty\n1 0\n" + ROWS[4:].replace(" ", "\t"),
    ],
)
def test_airfoil_files(text):
    assert parse_points(text).xy.tolist() == FOIL


def test_wrong_counts_in_lednicers_form_are_named():
    with pytest.raises(ValueError, match="counts 4 and 3 points"):
        parse_points("Foil\n4. 3.\n0 0\n0.5 0.06\n1 0\n0 0\n0.5 -0.04\n1 0\n")


@pytest.mark.parametrize("more", ["T [K]", "steering_angle_deg", "vel_x", "k_factor", "lat"])
def test_a_stray_word_gives_a_column_no_role(more):
    points = parse_points(f"x [m],y [m],{more}\n0.5,-1.25,7\n2,3.5,8\n")
    assert (points.xy.tolist(), points.angles, points.curvatures) == (XY, None, None)
    assert f"Passed over {more}" in points.account


def test_the_unit_of_curvature_is_converted():
    assert parse_points("x_m,y_m,curvature [1/km]\n0,0,2\n1,1,4\n").curvatures == [0.002, 0.004]
    assert parse_points("x_mm,y_mm,k [1/m]\n0,0,2\n1,1,4\n").curvatures == [0.002, 0.004]


def test_coordinates_on_a_map():
    assert parse_points("Northing,Easting\n-1.25,0.5\n3.5,2\n").xy.tolist() == XY
    with pytest.raises(ValueError, match="project them"):
        parse_points("lat,lon\n45.6,9.2\n45.7,9.3\n")


def test_columns_can_be_chosen_and_are_reported():
    points = parse_points("Run 7, second try\n9 0.5 8 -1.25 7\n9 2 8 3.5 7\nend of run\n", "2,4")
    assert points.xy.tolist() == XY
    assert points.account == (
        "Read 2 rows, lines 2 to 3: x from column 2, y from column 4. "
        "Passed over column 1, column 3, column 5. Skipped lines 1, 4."
    )
    assert parse_points("a,b,c\n-1.25,0,0.5\n3.5,0,2\n", "c,a").xy.tolist() == XY


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "points.xlsx"
    book.active.append(["About this file"])
    sheet = book.create_sheet("wall")
    for row in ["Wall, as built"], [], ["x [mm]", "y [mm]", "note"], XY[0], [*XY[1], "lip"]:
        sheet.append(row)
    book.save(path)
    assert read_points(path).xy.tolist() == XY
    book.active.append([1, 2])
    book.save(path)
    with pytest.raises(ValueError, match="all hold numbers"):
        read_points(path)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ValueError, match="damaged"):
        read_points(path)


def test_each_row_of_numbers_is_read_or_named_in_an_error():
    rng, read = np.random.default_rng(0), 0
    prose = ["NACA 2412", "A.B. 1138", "AB 10-K-20", "Wall, as built", "Run 3 of 5", "Re = 3e6"]
    marks = [",", ";", "\t", " ", "   ", ", ", "|"]
    for _ in range(1500):
        xy = rng.normal(size=(rng.integers(3, 9), 2)).round(rng.choice([1, 2, 5]))
        usual = rng.choice(marks)
        own = [rng.choice(marks) if rng.random() < 0.08 else usual for _ in xy]
        rows = [
            f"{x}{mark}{y}{rng.choice(['', ' '])}" for (x, y), mark in zip(xy, own, strict=True)
        ]
        above = [*rng.choice(prose, rng.integers(3)), *[f"x{usual}y"][: rng.integers(2)]]
        text = "\n".join([*above, *rows, *rng.choice(prose, rng.integers(3))])
        try:
            found = parse_points(text).xy.tolist()
        except ValueError as error:
            found = str(error)
        if isinstance(found, str):
            assert "line " in found, text
            assert set(own) != {usual}, text
        else:
            assert found == xy.tolist(), text
            read += 1
    assert read > 900
