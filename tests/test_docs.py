"""Every example and every Python block of the README and docs runs."""

import os
import re
import runpy
import shlex
from pathlib import Path

import jax
import pytest

from diffopt._cli.main import build_parser

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def as_a_user(tmp_path, monkeypatch):
    """An empty folder, and JAX's own rules of promotion."""
    monkeypatch.chdir(tmp_path)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.M)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=os.path.basename)
def test_page(page, as_a_user):
    namespace = {"__name__": __name__}
    for number, block in enumerate(blocks(page, "python"), 1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=os.path.basename)
def test_example(script, as_a_user, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


def test_the_commands_in_the_docs_are_accepted():
    lines = [
        line
        for page in PAGES
        for block in blocks(page, "(?:sh|console)")
        for line in block.splitlines()
    ]
    commands = [shlex.split(line.removeprefix("$ "), comments=True) for line in lines]
    parsed = [
        build_parser().parse_args(words[1:]) for words in commands if words[:1] == ["diffopt"]
    ]
    assert {options.command for options in parsed} >= {"minimize", "curve", "detect", "nozzle"}


@pytest.mark.parametrize("page", PAGES, ids=os.path.basename)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
