import json
from pathlib import Path

import numpy as np
import pytest

from benchmarks.curve_cases import CENTRAL_BODY, CUBIC_SOLUTION, QUADRATICS
from diffopt._cli.commands.demo import contour as demo_contour
from diffopt._cli.main import main

CUBIC = "--start 0 1 10 0 --end 3 2 5 0"
QUADRATIC = "--start 0 2.46 0 --end 1 2.75 0 --control 0.7 12 --degrees"


@pytest.fixture
def curve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("body.csv", CENTRAL_BODY, delimiter=",", header="x,y", comments="")
    Path("knots.csv").write_text("x,y,angle\n0,0,0\n2,1,\n4,0,-30\n")

    def run(command):
        code = main(["curve", *command.split(), "--json"])
        return code, json.loads(capsys.readouterr().out)

    return run


def solution(record):
    return [*record["coefficients"][:3], record["length"]]


def test_a_cubic_in_every_format(curve):
    code, data = curve(f"{CUBIC} --degrees -o c.csv -o c.svg -o c.DXF -o c.png --tolerance 1e-4")
    assert (code, data["tolerance"]) == (0, 1e-4)
    np.testing.assert_allclose(solution(data["curves"][0]), CUBIC_SOLUTION, atol=1e-8)
    starts = [Path(name).read_bytes().lstrip()[:4] for name in data["files"]]
    assert starts == [b"s,x,", b"<svg", b"0\nSE", b"\x89PNG"]


def test_radians_and_negative_exponents(curve):
    _, data = curve("--start 0 0 -1e-1 0 --end 1 0 0 0 --radians")
    assert data["curves"][0]["start"]["angle_rad"] == -0.1


@pytest.mark.parametrize("route", ["", "--solver r-algorithm", "--solver classic"])
def test_a_quadratic(curve, route):
    _, data = curve(f"{QUADRATIC} {route}")
    np.testing.assert_allclose(solution(data["curves"][0]), QUADRATICS[0][-1], atol=1e-6)


def test_all_solutions(curve):
    _, data = curve(f"{QUADRATIC} --all --max-length 3")
    assert [record["s_shaped"] for record in data["curves"]] == [True, False, False, False]


def test_a_failure_writes_nothing(curve):
    code, data = curve(f"{CUBIC} --degrees --max-length 3.17 -o c.dxf")
    assert (code, data["status"], Path("c.dxf").exists()) == (1, "infeasible", False)


@pytest.mark.slow
def test_measured_points_and_their_map(curve):
    code, data = curve("body.csv --angles 0 0 --map map.png")
    assert (code, data["files"]) == (0, ["map.png"])
    assert data["fun"] <= 10.23
    assert Path("map.png").stat().st_size > 10_000


def test_a_contour_reads_back_from_its_own_csv(curve):
    _, first = curve("knots.csv --degrees -o c.csv --tolerance 0.02")
    _, again = curve("c.csv")
    assert len(again["curves"]) > len(first["curves"]) == 2
    lengths = [sum(record["length"] for record in data["curves"]) for data in (first, again)]
    assert lengths[1] == pytest.approx(lengths[0], rel=1e-9)
    assert "says degrees" in curve("c.csv --radians")[1]["error"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (CUBIC, "--degrees or --radians"),
        ("knots.csv", "--degrees or --radians"),
        ("body.csv --angles 5 0", "--degrees or --radians"),
        ("", "both --start and --end"),
        ("--start 0 0 0 --end 1 0 0", "with --control"),
        ("--start 1 1 0 0 --end 1 1 0 0", "coincide"),
        (f"{QUADRATIC} --all", "--all needs --max-length"),
        (f"{QUADRATIC} --through", "needs a file"),
        (f"{QUADRATIC} -o c.pdf", "must end in"),
        (f"{QUADRATIC} -o nowhere/c.svg", "no folder"),
        (f"{QUADRATIC} --tolerance 0", "above 0"),
        ("body.csv --solver classic", "does not go with"),
        ("body.csv -o ./body.csv", "is the input"),
        ("missing.csv", "missing.csv"),
    ],
)
def test_mistakes_are_named(curve, command, message):
    code, data = curve(command)
    assert code == 2
    assert message in data["error"]


def test_the_demo_designs_the_published_nozzle(tmp_path):
    outcome = demo_contour.run(tmp_path)
    assert (outcome.exit_code, outcome.data["gradients"]) == (0, {"quadratic": True, "cubic": True})
    found = [solution(record) for record in outcome.data["curves"]]
    np.testing.assert_allclose(found, [QUADRATICS[3][-1], QUADRATICS[5][-1]], atol=1e-6)
    assert "supersonic" in outcome.text
    assert Path(outcome.data["picture"]).read_bytes().startswith(b"\x89PNG")


def test_a_track_within_a_tolerance(curve):
    turn = np.linspace(0, 2 * np.pi, 200)
    np.savetxt("track.txt", np.c_[turn, 300 * np.cos(turn), 100 * np.sin(turn), turn, turn])
    options = "--columns 2,3 --closed --within 0.1 --corners none"
    code, data = curve(f"track.txt {options} -o t.dxf --one-spline -o t.png")
    assert (code, data["corners"], data["files"]) == (0, [], ["t.dxf", "t.png"])
    assert max(data["distances"]) <= 0.1
    length = sum(piece["length"] for piece in data["curves"])
    assert length == pytest.approx(1336.489, rel=1e-3)  # the ellipse's
    assert data["read"].startswith("Read 200 rows, lines 1 to 200: x from column 2")
    assert curve("track.txt --columns 2,3 --within 0.1 --corners 201")[0] == 2


def test_tolerance_points_to_within(curve, capsys):
    assert main(["curve", "body.csv", "--angles", "0", "0", "--tolerance", "0.1"]) == 0
    assert "use --within" in capsys.readouterr().out
