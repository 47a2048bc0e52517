"""MkDocs hooks: the pages that come from the README, the examples and the docstrings."""

import html
import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _public(name: str = "diffopt") -> Iterator[tuple[str, list[str]]]:
    """Each public module with its public names, modules apart."""
    module = importlib.import_module(name)
    inner = [item for item in module.__all__ if isinstance(getattr(module, item), ModuleType)]
    if names := sorted(set(module.__all__) - set(inner), key=lambda n: (n[0].isupper(), n)):
        yield name, names
    for item in inner:
        yield from _public(f"{name}.{item}")


def on_config(config: Any) -> None:
    config.nav.append({"Reference": [{name: f"reference/{name}.md"} for name, _ in _public()]})


def on_files(files: Files, config: Any) -> None:
    pages = {"index.md": (ROOT / "README.md").read_text("utf-8"), "examples.md": "# Examples\n"}
    for script in sorted((ROOT / "examples").glob("*.py")):
        pages["examples.md"] += f"\n## {script.stem}\n\n```python\n{script.read_text('utf-8')}```\n"
    pages["LICENSE.txt"] = (ROOT / "LICENSE").read_text("utf-8")
    for name, items in _public():
        introduction = inspect.getdoc(importlib.import_module(name))
        entries = "".join(f"\n::: {name}.{item}\n" for item in items)
        pages[f"reference/{name}.md"] = f"# {name}\n\n{introduction}\n{entries}"
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links are written for the repository, where they also work without the site."""
    markdown = re.sub(r"\]\((?:\.\./)?examples/(\w+)\.py\)", r"](examples.md#\1)", markdown)
    markdown = re.sub(r"\]\((?:\.\./)?examples/\)", "](examples.md)", markdown)
    return markdown.replace("](docs/", "](").replace("](LICENSE)", "](LICENSE.txt)")


def on_page_content(content: str, **_: Any) -> str:
    """Formulas become MathML, which a browser draws with no script and no font to fetch."""

    def as_mathml(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return _FORMULA.sub(as_mathml, content)
