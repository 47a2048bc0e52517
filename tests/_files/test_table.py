import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diffopt._files.matrices import read_csv
from diffopt._files.table import parse_table
from diffopt._files.text import decode, read_text

VALUES = [[1.5, -2, 1000], [0.25, 4, 6]]


def numbers_in(text):
    table = parse_table(text)
    return table.columns(table.numeric)


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2,1000\n0.25,4,6",
        "1.5, -2, 1e3,\n.25, +4, 6,\n\n",
        "1,5;-2;1000\n0,25;4;6\n;;\n",
        "1,5;\u22122;1.000,0\n0,25;4;6",
        "1,5\t-2\t1\u00a0000\n0,25\t4\t6",
        "  1.5  -2  1000\n  0.25  4  6",
        "1,5 -2 1000\n0,25 4 6",
        '"1,5","-2","1000"\n"0,25","4","6"',
        '1.5,-2,"1,000"\n0.25,4,6',
        "sep=;\nScan 7, left side\n\n1.5;-2;1000\n\n0.25;4;6",
        "# made by hand\n,1.5,-2,1000\n,0.25,4,6",
        "1.5,-2,1000,checked,by me,twice,today\n0.25,4,6,,,,",
        "1.5,-2,1000\n0.25,4,6,second try",
        '1.5,-2,1000,"one\nand, two"\n0.25,4,6,three',
        "1.5 -2 1000 # row 1 of 2\n0.25 4 6",
        "01.02.2026;1.5;-2;1000\n02.02.2026;0.25;4;6",
        "Rows:,2\nOperator:,AB\na,b,c\n1.5,-2,1000\n0.25,4,6",
        "```csv\n1.5,-2,1000\n0.25,4,6\n```",
        "name,a,b,c\nfirst,1.5,-2,1000\nsecond,0.25,4,6",
        "| a | b | c |\n|---|---|---|\n| 1.5 | -2 | 1000 |\n| 0.25 | 4 | 6 |",
    ],
)
def test_ways_of_writing_one_table(text):
    assert numbers_in(text).tolist() == VALUES


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, newline):
    text = newline.join(["Messung", "X;Höhe;z", "1,5;-2;1000", "", "0,25;4;6"])
    table = parse_table(decode(text.encode(encoding)))
    assert (table.columns(range(3)).tolist(), table.header, table.lines) == (
        VALUES,
        ("X", "Höhe", "z"),
        (3, 5),
    )


def test_missing_values_are_nan():
    values = numbers_in("1,,3\nNaN,N/A,6")
    assert np.isnan(values).tolist() == [[False, True, False], [True, True, False]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n", "no rows of numbers"),
        ("1,2,3\n4,5", "line 2 has 2 cells"),
        ("1,2\n3,4\n5,6,7", "line 3 has 3 cells"),
        ("x,2\n4,5\n6,7", "line 1: 'x' is not a number"),
        ('"a\nb",c\n1,2\n3,x\n5,6', "line 4: 'x' is not a number"),
        ("1,2\nx,y\n3,4", "line 2: 'x' is not a number"),
        ("1,2,3\n4,x,6", "line 2: 'x' is not a number"),
        ("1O,2,3\n4,5,6", "line 1: '1O' is not a number"),
        ("1,x\n4,5\n6,7", "line 1: 'x' is not a number"),
        ("1,2,3\n4,1_0,6", "line 2: '1_0' is not a number"),
        ("1,234\t5\n6\t7", "line 1: .* decimals or thousands"),
        ("5;6\n1.234;7", "line 2: .* decimals or thousands"),
        ("1,5;2\n2.5;3", "line 2: .* decimal mark"),
    ],
)
def test_doubt_names_the_line_and_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        numbers_in(text)


def test_binary_and_over_large_files_are_refused(tmp_path):
    with pytest.raises(ValueError, match="not text"):
        decode(b"PK\3\4\0\0sheet1.xml and the rest of a workbook")
    (tmp_path / "big").write_text("1,2\n" * 100)
    with pytest.raises(ValueError, match="too large"):
        read_text(tmp_path / "big", max_bytes=399)


def test_numbered_rows_and_columns(tmp_path):
    path = tmp_path / "matrix.csv"
    for header in (",0,1,2", ",a,b,c"):
        path.write_text(f"{header}\n0,1.5,-2,1000\n1,0.25,4,6\n")
        assert read_csv(path).tolist() == VALUES
    path.write_text("0,1,2,3,4,5,6,7\n3,1,4,1,5,9,2,6\n")
    with pytest.raises(ValueError, match="line 1 counts up"):
        read_csv(path)


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(st.binary(max_size=40) | st.text('01.,;|\t\n "-ea#', max_size=30).map(str.encode))
def test_any_bytes_give_a_table_or_a_value_error(data):
    with contextlib.suppress(ValueError):
        table = parse_table(decode(data))
        assert table.columns(table.numeric).shape == (len(table.lines), len(table.numeric))
