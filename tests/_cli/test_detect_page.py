import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from selenium import webdriver

from benchmarks.scenes import scene
from diffopt._cli.main import main

MARKUP = "a&amp;b #1 %20'" if os.name == "nt" else "<img src=x onerror=alert(1)>\" #1 %20&amp;'"


@pytest.fixture
def browser():
    program = shutil.which("chromium") or shutil.which("google-chrome")
    if not (program and (driver := shutil.which("chromedriver"))):
        pytest.skip("needs Chromium and its driver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in "headless", "disable-gpu", "disable-background-networking", "window-size=1200,2400":
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


@pytest.mark.parametrize("room", [10**7, 0], ids=["embedded", "from their files"])
@pytest.mark.slow
def test_the_page_shows_each_image_worst_first(browser, tmp_path, monkeypatch, room):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("diffopt._cli.commands.detect.page._EMBEDDED_BYTES", room)
    settings = {"shape": (64, 80), "period": 9}
    images = {
        "a.png": scene(**settings),
        "b.png": scene("fringes", period=58),
        "c.png": scene(area=0.02, defect="stain", **settings),
        f"{MARKUP}.png": scene(area=0.02, **settings),
    }
    for name, (image, _, _) in images.items():
        Image.fromarray(np.rint(100 * image + 20).astype(np.uint8)).save(name)
    assert main(["detect", *images, "<b>missing.png"]) == 2

    browser.get(Path("diffopt-detect/report.html").absolute().as_uri())

    def shown(selector):
        return browser.find_elements("css selector", selector)

    names = [f"{MARKUP}.png", "c.png", "b.png", "<b>missing.png", "a.png"]
    assert [name.text for name in shown(".file")] == names
    verdicts = [*2 * ["defective"], *2 * ["not checked"], "clean"]
    assert [verdict.text for verdict in shown(".verdict")] == verdicts
    assert "too few" in shown(".reason")[0].text
    for kind in ("image", "ideal", "overlay") if room else ("overlay",):
        widths = [picture.get_property("naturalWidth") for picture in shown(f"img[alt={kind}]")]
        assert widths == [80, 80, 128, 80]
    assert not browser.get_log("browser")  # where a refused or failed request would show

    picture, box = shown("img[alt=overlay]")[0].rect, shown(".box")[0].rect
    centre = [
        (box[at] + box[size] / 2 - picture[at]) / picture[size]
        for at, size in (("y", "height"), ("x", "width"))
    ]
    assert centre == pytest.approx([0.4, 0.6], abs=0.03)
    shown("a")[0].click()
    assert shown("img")[0].get_property("naturalWidth") == 80
