"""Tables as instruments and portals write them."""

import numpy as np
import openpyxl
import pytest

from diffopt._files.matrices import read_csv
from diffopt._files.measurements import read_measurements

T, Y = [0, 1, 2], [1, 3, 5]
ROWS = "0,1\n1,3\n2,5\n"


@pytest.fixture
def read(tmp_path):
    def read(text, t=None, y=None, encoding="utf-8"):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return read_measurements(tmp_path / "data.csv", t and [t], y, None)

    return read


@pytest.mark.parametrize(
    ("text", "t", "y", "said"),
    [
        ("# y x\n1 0\n3 1\n5 2", None, None, "t from x, y from y"),
        ("# y x\n1 0\n3 1\n5 2", "x", None, "t from x, y from y"),
        ("% made today\n% y,x\n1,0\n3,1\n5,2", None, None, "t from x"),
        ("run,time,signal\n1,0,1\n2,1,3\n3,2,5\nTotal,3,9", "time", "signal", "'Total,3,9'"),
        ("run,time,signal\na,0,1\nb,1,3\nc,2,5\nSum:,3,9\nMean,1,3", None, None, "lines 5 to 6"),
        ("run,time,signal\n1,0,1\n2,1,3\n3,2,5\n,3,9", "time", "signal", "totals: line 5"),
        ("0 1\n1 3\n2 5\nabc 2", None, None, "Skipped line 4"),
        ("Time,Voltage\ns,V\n" + ROWS, "time", "voltage", "t from Time s, y from Voltage V"),
        ("Zeit;Druck\nmin;kPa\n0;1,0\n1;3,0\n2;5,0", "zeit", "druck", "y from Druck kPa"),
        ("Time,Speed\nms,m/s\n" + ROWS, "time", "speed", "Speed m/s"),
        ("Operator,AB\ntime,signal\n" + ROWS, "time", "signal", "Skipped line 1"),
        ("x-axis,1,2\nsecond,Volt,Volt\n0E-03,1,9\n1,3,9\n2,5,9", "x-axis", "1", "y from 1 Volt"),
        ("x-axis,1,2\nsecond,Volt,Volt\n0E-03,1,9\n1,3,9\n2,5,9", "1", "2", "y from 1 Volt"),
        ("time,450,600\n0,9,1\n1,9,3\n2,9,5", "time", "600", "y from 600"),
        (
            f"TITLE,a\nXYDATA\n{ROWS}\n[Comments]\nAccumulation,2",
            None,
            None,
            "lines 1 to 2, 7 to 8",
        ),
        ("Gain,5\nRange,400,700\n" * 4 + ROWS + "Width,2\n" * 9, None, None, "lines 9 to 11"),
        ("3\n" + ROWS, None, None, "Skipped line 1"),
        ("time,signal\n3\n" + ROWS, "time", "signal", "Skipped line 2"),
        ("3,\ntime,signal\n" + ROWS, "time", "signal", "Skipped line 1"),
        ("Scan 4\0\0\0\0\0\0\0\0\n" + ROWS + "\x1a", None, None, "Skipped line 1"),
        ("time\tsignal\tlamp\n0 1\t7\n1\t3 7\n2 \t 5\t7", "time", "signal", "Read 3 rows"),
        ("10,20\nsettings\nend\n" + ROWS, None, None, "Skipped lines 1 to 3"),
        (
            "time,signal\nfirst,0,1\nsecond,1,3\nthird,2,5",
            "time",
            "signal",
            "no name for the first",
        ),
    ],
)
def test_the_rows_are_found_and_the_rest_is_named(read, text, t, y, said):
    data = read(text, t, y)
    assert (data.t.tolist(), data.y.tolist()) == (T, Y)
    assert said in data.account


@pytest.mark.parametrize("mark", ["", "NA", "NaN", "***", ".", "#N/A", "--"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_rows_with_a_missing_value_are_counted(read, mark, delimiter):
    text = f"t,y\n-1,{mark}\n0,1\n{mark},2\n1,3\n7,{mark}\n8,{mark}\n2,5\n9,{mark}"
    data = read(text.replace(",", delimiter))
    assert (data.t.tolist(), data.y.tolist()) == (T, Y)
    assert data.left_out == {"t is missing": [4], "y is missing": [2, 6, 7, 9]}
    assert "Left out 4 rows where y is missing: lines 2, 6 to 7, 9" in data.account


@pytest.mark.parametrize(
    ("dates", "expected"),
    [
        (["2024-02-28", "2024-03-01"], 2),
        (["2001-01", "2001-03"], 59),
        (["2024/02/28 06:00", "2024/03/01 18:00"], 2.5),
        (["2024-02-28T00:00:00Z", "2024-02-28T12:00:00+06:00"], 0.25),
        (["01.02.2024", "03.02.2024"], 2),
        (["28/02/2024", "01/03/2024"], 2),
        (["2/28/24 6:00 AM", "3/1/24 6:00 PM"], 2.5),
        (["28-Feb-2024", "01-Mar-2024"], 2),
        (["09:59:30", "10:01:00"], 90),
    ],
)
def test_dates_count_from_the_first(read, dates, expected):
    data = read(f"when,level\n{dates[0]},1.5\n{dates[1]},2")
    assert (data.t.tolist(), data.y.tolist()) == ([0, expected], [1.5, 2])
    assert f"from {dates[0]}" in data.account


@pytest.mark.parametrize(
    ("text", "t", "y", "cause"),
    [
        (
            "date,year,level\n2001-01,2001,10,0.1\n2001-02,2001,11,0.1",
            "year",
            "level",
            "each column",
        ),
        ("when,y\n01/02/2024,1\n01/03/2024,2", None, None, "line 2: .* day or with the month"),
        ("when,y\n2024-02-28,1\n2024-02-30,2", None, None, "line 3: .* no date"),
        ("when,y\n23:59,1\n00:01,2", None, None, "line 3: the clock goes back"),
        (f"t,y\n{ROWS}second run\nt,y\n{ROWS}", None, None, "line 5 .* follow from line 7"),
        ("t,y\n0,1\n1,overload\n2,5", None, None, "line 3: 'overload'"),
        (f"t,y\n{ROWS}3", None, None, "line 5 .* cut short"),
        ("t,y\n0,1,5\n1,3\n2,5\n3,7", None, None, "line 2 has 3 cells"),
    ],
)
def test_doubt_is_refused_with_its_cause(read, text, t, y, cause):
    with pytest.raises(ValueError, match=cause):
        read(text, t, y)


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1251", "Давление"), ("cp1252", "Länge (µm)"), ("utf-16-le", "Höhe")]
)
def test_a_name_keeps_its_letters(read, encoding, name):
    assert read(f"t,{name}\n{ROWS}", y=name, encoding=encoding).y.tolist() == Y


def test_sheets_notes_and_formulas(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    book.active.append([7, 8])
    sheet = book.create_sheet("Run B")
    for row in ["t", "y"], *zip(T, Y, strict=True), [], ["Measured on bench", 2], ["Approved"]:
        sheet.append(row)
    book.save(path)
    for wish in "run b", "2":
        assert read_measurements(path, None, None, None, wish).y.tolist() == Y
    with pytest.raises(ValueError, match=r"Sheet, Run B all hold numbers.*--sheet"):
        read_measurements(path, None, None, None)
    sheet["B4"] = "=2*A4+1"
    book.save(path)
    with pytest.raises(ValueError, match="formula in B4 has no stored value"):
        read_measurements(path, None, None, None, "2")


def test_a_matrix_names_the_numbers_that_it_skips(tmp_path):
    (path := tmp_path / "matrix.csv").write_text("Scan 7\n1,2,3,4\n5,6,7,8")
    with pytest.warns(UserWarning, match="skipped line 1"):
        assert read_csv(path).shape == (2, 4)
    path.write_text("1,2,3,4\n5,6,7,8\nTotal,8,10,12")
    with pytest.raises(ValueError, match="line 3"):
        read_csv(path)


def test_a_long_table_with_gaps_is_read_to_the_last_digit(read):
    values = np.random.default_rng(0).normal(size=(5000, 2)) * [1, 1e4]
    rows = [f"{t!r};{y!r}" if k % 97 else f"{t!r};" for k, (t, y) in enumerate(values.tolist(), 1)]
    data = read("\n".join(["Messung 3", "t;y", *rows, "Ende"]).replace(".", ","))
    np.testing.assert_array_equal(np.c_[data.t, data.y], np.delete(values, np.s_[96::97], 0))
