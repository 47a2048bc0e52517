"""Every code block of the README and docs runs."""

import os
import re
import shlex
import subprocess
from pathlib import Path

import pytest

from diffopt._cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


BLOCK = re.compile(r'^```(\w*)(?: title="(.*?)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)


def run_command(line):
    program, *arguments = shlex.split(line.removeprefix("$ "), comments=True)
    if program == "make":  # it would start these tests again, so it only says what it would do
        subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True)
    else:
        expected = re.search(r"# exit code (\d+)", line)
        assert (program, main(arguments)) == ("diffopt", int(expected[1]) if expected else 0), line


SLOW_PAGES = "curves", "nozzle", "periodic", "regular", "variational"


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=pytest.mark.slow if page.stem in SLOW_PAGES else ())
        for page in PAGES
        if "```" in page.read_text("utf-8")
    ],
)
def test_page(page, as_a_user):
    namespace = {"__name__": __name__}
    for number, (language, title, block) in enumerate(BLOCK.findall(page.read_text("utf-8")), 1):
        if title:
            Path(title).write_text(block, "utf-8")
        elif language == "python":
            exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)
        else:
            assert language in ("sh", "console"), f"block {number} would not be run"
            for line in block.splitlines():
                run_command(line)


@pytest.mark.parametrize("page", PAGES, ids=os.path.basename)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
