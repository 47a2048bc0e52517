import csv
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from benchmarks.scenes import scene
from diffopt._cli.commands.demo import detection as demo_detection
from diffopt._cli.main import main

SETTINGS = {"shape": (64, 80), "period": 9}
BAD = scene(area=0.02, **SETTINGS)


def save(path, image):
    Image.fromarray(np.rint(100 * image + 20).astype(np.uint8)).save(path)


def pixels(path):
    with Image.open(path) as image:
        return np.asarray(image)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    save("in/good.png", scene(**SETTINGS).image)
    save("in/bad.PNG", BAD.image)


def report(capsys, *arguments):
    code = main(["detect", *arguments, "--json"])
    captured = capsys.readouterr()
    assert not captured.err
    return code, json.loads(captured.out)


def test_a_clean_image_exits_with_0(capsys):
    assert main(["detect", "in/good.png"]) == 0
    assert "good.png: clean (lattice, period 9.0 x 9.0 px)" in capsys.readouterr().out


def test_a_folder_gets_pictures_and_one_report(capsys):
    code, data = report(capsys, "in", "-o", "out")
    assert (code, data["summary"]) == (1, {"clean": 1, "defective": 1, "error": 0})
    assert json.loads(Path("out/report.json").read_text()) == data
    bad, good = csv.DictReader(Path("out/report.csv").read_text().splitlines())
    assert (bad["verdict"], good["verdict"], good["area"]) == ("defective", "clean", "")

    mask, overlay = pixels("out/bad.mask.png") == 255, pixels("out/bad.overlay.png").astype(int)
    assert int(bad["area"]) == data["images"][0]["defects"][0]["area"] == mask.sum()
    assert mask[BAD.truth].mean() > 0.9
    np.testing.assert_array_equal(overlay[..., 0] - overlay[..., 1] > 100, mask)
    assert np.abs(pixels("out/bad.ideal.png") - (100 * BAD.ideal + 20)).mean() < 2


def test_bad_files_do_not_stop_the_others(capsys):
    Path("in/a.png").write_bytes(Path("in/good.png").read_bytes()[:200])
    save("in/b.png", np.ones((40, 40)))
    Path("nothing").mkdir()
    code, data = report(capsys, "missing.png", "nothing", "in")
    errors = [image["error"] for image in data["images"][:4]]
    assert (code, data["summary"]) == (2, {"clean": 1, "defective": 1, "error": 4})
    for error, cause in zip(errors, ["No such", "no file", "truncated", "constant"], strict=True):
        assert cause in error


def test_no_output_replaces_an_input_or_another_output(capsys):
    save("in/bad.mask.png", BAD.image)
    np.savetxt("in/report.csv", BAD.image, delimiter=",")
    np.save("in/bad.npy", BAD.image)
    before = {path: path.read_bytes() for path in Path("in").iterdir()}
    _, data = report(capsys, *map(str, before), "-o", "in")
    assert all(path.read_bytes() == content for path, content in before.items())
    names = [name for image in data["images"] for name in image["outputs"].values()]
    assert len(set(names)) == 15
    assert Path("in/report-2.json").exists()
    assert main(["detect", "in", "-o", "in"]) == 2


def test_an_output_is_not_written_through_a_link(capsys):
    Path("out").mkdir()
    Path("out/bad.mask.png").symlink_to(Path("in/bad.PNG").absolute())
    before = Path("in/bad.PNG").read_bytes()
    report(capsys, "in/bad.PNG", "-o", "out")
    assert Path("in/bad.PNG").read_bytes() == before


def test_a_name_that_looks_like_a_formula_stays_text(capsys):
    Path("in/good.png").rename("=1+1.png")
    report(capsys, "=1+1.png")
    assert "'=1+1.png,clean" in Path("diffopt-detect/report.csv").read_text()


def test_a_mask_leaves_pixels_out(capsys):
    Image.fromarray(BAD.truth).save("in/mask.png")
    code, data = report(capsys, "in", "--ignore", "in/mask.png")
    assert (code, len(data["images"])) == (0, 2)


def test_the_regular_model_on_a_matrix(capsys):
    matrix = np.add.outer(*np.random.default_rng(0).random((2, 40)))
    matrix[10:14, 20:24] += 1
    np.savetxt("matrix.csv", matrix, delimiter=";")
    code, data = report(capsys, "matrix.csv", "--model", "regular")
    (image,) = data["images"]
    assert (code, image["pattern"], image["outputs"]["ideal"]) == (1, "regular", "matrix.ideal.tif")
    assert list(image["defects"][0]["box"].values()) == pytest.approx([10, 20, 14, 24], abs=1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--threshold", "99"], "threshold"),
        (["--ignore", "missing.png"], "the mask missing.png"),
        (["-o", "in/good.png"], "is a file"),
    ],
)
def test_bad_options_are_named(capsys, arguments, cause):
    assert main(["detect", "in", *arguments]) == 2
    assert cause in capsys.readouterr().err


def test_the_demo_finds_its_two_defects(tmp_path):
    outcome = demo_detection.run(tmp_path)
    assert (outcome.exit_code, len(outcome.data["defects"])) == (0, 2)
    assert pixels(outcome.data["picture"]).std() > 0


def test_the_users_own_files_beside_an_input_are_kept(capsys):
    for name in "bad.mask.png", "report.csv":
        Path("in", name).write_text("mine")
    for _ in range(2):  # the second run replaces only the first one's
        (image,) = report(capsys, "in/bad.PNG", "-o", "in")[1]["images"]
        assert image["outputs"]["mask"] == "bad-2.mask.png"
    assert Path("in/bad.mask.png").read_text() == Path("in/report.csv").read_text() == "mine"


def test_an_image_that_cannot_be_read_keeps_its_folder_from_passing(capsys):
    Path("in/bad.PNG").rename("in/bad.heic")
    Path("in/bad.heic").write_bytes(b"....ftypheic")
    code, found = report(capsys, "in")
    assert (code, found["summary"]) == (2, {"clean": 1, "defective": 0, "error": 1})


def test_ctrl_c_keeps_the_verdicts_so_far(capsys, monkeypatch):
    def read(path):
        if path.name == "good.png":
            raise KeyboardInterrupt
        return pixels(path)

    monkeypatch.setattr("diffopt._cli.commands.detect.action.read_image", read)
    assert report(capsys, "in")[0] == 130
    saved = json.loads(Path("diffopt-detect/report.json").read_text())
    assert [image["verdict"] for image in saved["images"]] == ["defective", "error"]


@pytest.mark.parametrize(
    ("ending", "kind"), [("jfif", "JPEG"), ("JPE", "JPEG"), ("mpo", "MPO"), ("pnm", "PPM")]
)
def test_rarer_endings_in_a_folder_are_checked(capsys, ending, kind):
    Image.fromarray(pixels("in/bad.PNG")).save(f"in/bad.{ending}", kind)
    Path("in/bad.PNG").unlink()
    code, found = report(capsys, "in")
    assert (code, found["summary"]) == (1, {"clean": 1, "defective": 1, "error": 0})


def test_an_image_that_the_model_does_not_explain_counts_as_not_checked(capsys):
    save("wide.png", scene("fringes", period=58).image)
    assert main(["detect", "wide.png"]) == 2
    assert "wide.png: not checked: the pattern repeats too few" in capsys.readouterr().out
    (row,) = csv.DictReader(Path("diffopt-detect/report.csv").read_text().splitlines())
    assert (row["verdict"], "too few" in row["error"]) == ("error", True)


def test_a_reference_folder_lets_its_own_flaws_pass(capsys):
    Path("sound").mkdir()
    for seed in range(3):
        image = scene(seed=seed + 1, **SETTINGS).image
        image[30:34, 10:14] += 0.3
        save(f"sound/{seed}.png" if seed else "in/good.png", image)
    assert report(capsys, "in")[1]["summary"]["clean"] == 0
    assert main(["detect", "in", "--reference", "sound"]) == 1
    printed = capsys.readouterr().out
    assert "1 clean, 1 defective" in printed
    assert "1.png looks defective itself" in printed

    Path("sound/3.png").write_text("not an image")
    assert main(["detect", "in", "--reference", "sound"]) == 2
    assert "3.png" in capsys.readouterr().err


def test_the_users_own_page_is_kept(capsys):
    Path("out").mkdir()
    Path("out/report.html").write_text("mine")
    for _ in range(2):
        report(capsys, "in/good.png", "-o", "out")
    assert Path("out/report.html").read_text() == "mine"
    assert {path.name for path in Path("out").glob("*.html")} == {"report.html", "report-2.html"}
