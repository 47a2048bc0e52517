"""Stacks, odd channels, and names that a shell, a console or a spreadsheet would spoil."""

import os
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import diffopt
from diffopt._cli.main import main
from diffopt._files.output import write_bytes, write_csv

Y, X = np.mgrid[:64, :64]
CLEAN = np.uint8(120 + 60 * np.cos(X / 1.5) + np.random.default_rng(0).normal(0, 5, X.shape))


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("imagej", [False, True])
def test_a_stack_that_one_page_describes_is_refused(imagej):
    tifffile.imwrite("stack.tif", np.stack([CLEAN] * 5), truncate=True, imagej=imagej)
    with pytest.raises(ValueError, match="holds 5 images"):
        diffopt.load_image("stack.tif")


def test_extra_samples_are_no_colours_and_a_transparent_value_is_honoured():
    samples = np.dstack([CLEAN, *np.zeros((3, 64, 64), np.uint8)])
    tifffile.imwrite("a.tif", samples, photometric="minisblack", extrasamples=[0, 0, 0])
    np.testing.assert_array_equal(diffopt.load_image("a.tif").squeeze(), CLEAN)
    Image.fromarray(np.where(X < 9, 777, 200 * CLEAN.astype(np.uint16))).save(
        "a.png", transparency=777
    )
    np.testing.assert_array_equal(diffopt.load_image("a.png")[..., -1] == 0, X < 9)


def test_a_name_outside_the_consoles_code_page_and_a_wildcard():
    Image.fromarray(CLEAN).save("ткань.png")
    settings = {"PYTHONIOENCODING": "cp1252", "PYTHONPATH": str(Path(diffopt.__file__).parents[1])}
    line = [sys.executable, "-m", "diffopt", "detect", "*.png"]
    ran = subprocess.run(line, env=os.environ | settings, capture_output=True, check=False)
    assert (ran.returncode, b"1 clean" in ran.stdout) == (0, True)
    assert Path("diffopt-detect/report.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    page = Path("diffopt-detect/report.html").read_text("utf-8")
    assert all(f'alt="{name}"' in page for name in ("image", "ideal", "overlay"))


def test_a_crash_does_not_exit_as_a_defect_does(monkeypatch, capsys):
    monkeypatch.setattr("diffopt._cli.commands.detect.action.run", lambda _: 1 / 0)
    assert main(["detect", "a.png"]) == 2
    assert "ZeroDivisionError" in capsys.readouterr().err


def test_text_stays_text_wherever_a_spreadsheet_splits_it():
    write_csv(
        Path("a.csv"), ["file"], [{"file": name} for name in ("a;=1+1;.png", 'b\t"@x', "c-d")]
    )
    assert Path("a.csv").read_text().split("\n")[1:4] == ["a;'=1+1;.png", '"b\t\'""@x"', "c-d"]


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
def test_a_replaced_file_is_no_more_open():
    Path("a").touch(0o400)
    write_bytes(Path("a"), b"new")
    assert (Path("a").read_bytes(), stat.S_IMODE(Path("a").stat().st_mode)) == (b"new", 0o400)
