"""`diffopt fit`."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.stats

from diffopt._cli.main import main
from diffopt._files.measurements import read_measurements

T, Y = np.arange(1.0, 7), np.array([2.1, 3.9, 6.2, 7.8, 10.1, 12.2])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.py").write_text("x0 = {'a': 0, 'b': 0}\ndef line(p, t): return p['a'] + p['b'] * t\n")
    rows = [f"{t};{y};{t / 10}".replace(".", ",") for t, y in zip(T, Y, strict=True)]
    Path("three.csv").write_text("\n".join(["Time (s);Length (mm);Error", *rows]))
    np.savetxt("two.txt", np.c_[T, Y])


def test_two_columns_need_no_option(capsys):
    assert main(["fit", "m.py:line", "two.txt", "--json", "--plot", "fit.png"]) == 0
    found, line = json.loads(capsys.readouterr().out), scipy.stats.linregress(T, Y)
    assert found["x"] == pytest.approx({"a": line.intercept, "b": line.slope})
    assert found["stderr"] == pytest.approx({"a": line.intercept_stderr, "b": line.stderr})
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("header", "y"), [("Y (mm),time", "Y (mm)"), ("counts,t", "counts"), ("t,x", "x"), ("a,b", "b")]
)
def test_the_header_can_turn_the_two_round(header, y):
    Path("named.csv").write_text(f"{header}\n1,2\n3,5\n")
    assert read_measurements(Path("named.csv"), None, None, None).roles["y"] == y


def test_weights_and_a_fixed_parameter(capsys):
    """With errors in proportion to t, the slope is the mean of y / t."""
    assert main(["fit", "m.py:line", "three.csv", "--sigma", "error", "--fixed", "a"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert "6 rows, lines 2 to 7: t from Time (s), y from Length (mm), sigma from Error" in lines[0]
    assert float(lines[-1].split()[1]) == pytest.approx(np.mean(Y / T))


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("1,2,3\n4,5,6\n", [], "choose among them with --t and --y"),
        ("t,y\n1,2\n2,inf\n3,5\n", [], "line 3: y is infinite"),
        ("t,y\n1,2\n2,3\n", ["--absolute-sigma"], "needs --sigma"),
        ("t,y\n1,2\n2,3\n", ["--y", "z"], "no column 'z'; the numbers are in t, y"),
        ("t,y,s\n1,2,1\n2,3,0\n", ["--sigma", "3"], "line 3: sigma must be above 0"),
    ],
)
def test_a_fault_in_the_table_is_named(text, options, words, capsys):
    Path("bad.csv").write_text(text)
    assert main(["fit", "m.py:line", "bad.csv", *options]) == 2
    assert words in capsys.readouterr().err
