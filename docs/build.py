"""Build the manual's site into site/, with the README, the examples and a reference.

python docs/build.py
"""

import html
import importlib
import inspect
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import griffe
from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


def fenced(docstring: str) -> str:
    """Markdown would take a bare doctest for a quotation."""
    return _DOCTEST.sub("```pycon\n\\g<0>\n```", docstring)


class FencedDoctests(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = fenced(obj.docstring.value)


def public_names(name: str = "diffopt") -> Iterator[tuple[str, list[str]]]:
    """Each public module with its functions, then its classes."""
    module = importlib.import_module(name)
    inner = [item for item in module.__all__ if isinstance(getattr(module, item), ModuleType)]
    if names := sorted(set(module.__all__) - set(inner), key=lambda n: (n[0].isupper(), n)):
        yield name, names
    for item in inner:
        yield from public_names(f"{name}.{item}")


def pages(root: Path) -> Iterator[tuple[str, str]]:
    yield "index.md", with_site_links((root / "README.md").read_text("utf-8"))
    yield "CHANGELOG.md", with_site_links((root / "CHANGELOG.md").read_text("utf-8"))
    yield "LICENSE.txt", (root / "LICENSE").read_text("utf-8")
    for page in (root / "docs").glob("*.md"):
        yield page.name, with_site_links(page.read_text("utf-8"))
    scripts = sorted((root / "examples").glob("*.py"))
    examples = (f"## {path.stem}\n\n```python\n{path.read_text('utf-8')}```\n" for path in scripts)
    yield "examples.md", "\n".join(["# Examples\n", *examples])
    for name, items in public_names():
        introduction = fenced(inspect.getdoc(importlib.import_module(name)) or "")
        entries = "".join(f"\n::: {name}.{item}\n" for item in items)
        yield f"{name}.md", f"# {name}\n\n{introduction}\n{entries}"


def with_site_links(markdown: str) -> str:
    """Links are written for the repository, where they work without the site."""
    markdown = re.sub(r"\]\((?:\.\./)?examples/(\w+)\.py\)", r"](examples.md#\1)", markdown)
    markdown = re.sub(r"\]\((?:\.\./)?examples/\)", "](examples.md)", markdown)
    return markdown.replace("](docs/", "](").replace("](LICENSE)", "](LICENSE.txt)")


def as_mathml(formula: re.Match[str]) -> str:
    """A browser draws MathML with no script and no font to fetch."""
    return convert(html.unescape(formula[2]), display="block" if formula[1] == "div" else "inline")


def main() -> None:
    root = Path(__file__).resolve().parent.parent
    work, site = root / "build" / "manual", root / "site"
    for folder in (work, site):
        shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(root / "docs" / "images", work / "docs" / "images")
    shutil.copy(__file__, work)
    for name, text in pages(root):
        (work / "docs" / name).write_text(text, "utf-8")
    reference = "".join(f"      - {name}.md\n" for name, _ in public_names())
    settings = (root / "docs" / "site.yml").read_text("utf-8")
    (work / "mkdocs.yml").write_text(f"{settings}  - Reference:\n{reference}", "utf-8")

    if subprocess.run([sys.executable, "-m", "zensical", "build", "--strict"], cwd=work).returncode:
        sys.exit("The site was not built.")
    for page in (work / "site").glob("*.html"):
        page.write_text(_FORMULA.sub(as_mathml, page.read_text("utf-8")), "utf-8")
    shutil.move(work / "site", site)
    print(f"Open {site / 'index.html'}")


if __name__ == "__main__":
    main()
