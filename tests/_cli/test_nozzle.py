import csv
import dataclasses
import json

import pytest
from PIL import Image

from diffopt._cli.commands.nozzle import CONSTANTS
from diffopt._cli.main import main
from diffopt.models.nozzle import Cannon


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        code = main(["nozzle", *line.split()])
        out, err = capsys.readouterr()
        return code, json.loads(out) if "--json" in line else out, err

    return run


def test_every_constant_is_an_option_with_its_default():
    shown = {name: float(text.split(",")[0]) for name, (_, text) in CONSTANTS.items()}
    assert shown == dataclasses.asdict(Cannon())


def test_an_option_overrides_the_file(run, tmp_path):
    (tmp_path / "c.toml").write_text("density = 500\ninitial_speed = 1")
    line = "simulate --cannon c.toml --initial-speed 76 --cavitation-pressure -2e5 --cells 32"
    code, data, err = run(f"{line} --json")
    assert (code, err) == (0, "")
    assert data["force"] == pytest.approx(19761 / 2, abs=1)
    assert data["cannon"]["cavitation_pressure"] == -2e5
    assert [Image.open(path).close() for path in data["files"]] == [None] * 3


def test_a_breakdown_is_told_in_words_and_in_the_exit_code(run):
    code, text, _ = run("simulate --cone 0.002 --cells 32")
    assert code == 1
    assert "force       none" in text
    assert "supersonic" in text


def test_a_sweep_finds_the_best_cone_and_marks_the_failures(run, tmp_path):
    code, data, _ = run("sweep --radii 0.002 0.018 --count 3 --json")
    assert code == 0
    assert data["best"]["force"] == pytest.approx(5.96e4, rel=0.01)
    rows = csv.DictReader((tmp_path / "diffopt-nozzle/cones.csv").read_text().splitlines())
    assert [row["status"] for row in rows] == ["supersonic", "ok", "ok"]


@pytest.mark.slow
def test_the_optimised_shape_can_be_simulated_from_its_file(run):
    line = "optimise --segments 8 --cells 24 --starts 1 --max-slope 0.577 -o best --json"
    code, design, err = run(line)
    assert (code, float(err.split("They differ by ")[1].split("%")[0]) < 2) == (0, True)
    assert design["force"] > 6.5e4
    assert design["flow"]["success"]
    assert "best/convergence.png" in design["files"]
    _, flow, _ = run(f"simulate --shape best/shape.csv --cells {design['cells']} --json")
    assert flow["force"] == pytest.approx(design["force"], rel=1e-12)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("simulate --piston-mass 0", "piston_mass"),
        ("simulate --shape missing.csv", "missing.csv"),
        ("sweep --count 0", "--count"),
        ("sweep --radii 0 0.01", "--radii"),
        ("optimize --min-exit-radius 12", "barrel"),
    ],
)
def test_a_mistake_is_one_line(run, line, words):
    code, _, err = run(line)
    assert code == 2
    assert words in err
    assert err.count("\n") == 1
