"""Results as plain text, and as tables in a notebook."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, NamedTuple

import jax
import numpy as np

from diffopt._base.control import is_array, is_key, is_traced


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Aligned columns, with those that hold only numbers set to the right."""
    rows = list(rows)
    columns = []
    for cells in zip(header, *rows, strict=True):
        align = str.rjust if all(map(_is_number, cells[1:])) else str.ljust
        columns.append([align(cell, max(map(len, cells))) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def _is_number(cell: str) -> bool:
    try:
        float(cell or 0)
    except ValueError:
        return False
    return True


class _Verbatim(str):
    __repr__ = str.__str__


def show(tree: Any) -> str:
    """A pytree of arrays in few characters."""

    def show_leaf(leaf: Any) -> str:
        if is_traced(leaf) or not is_array(leaf) or is_key(leaf):
            return _Verbatim(leaf)
        if np.ndim(leaf) == 0 and np.asarray(leaf).dtype.kind == "f":
            return _Verbatim(f"{float(leaf):.{min(10, np.finfo(leaf.dtype).precision + 1)}g}")
        return _Verbatim(np.array2string(np.asarray(leaf), threshold=24, separator=", "))

    return repr(jax.tree.map(show_leaf, tree))


def show_rows(rows: dict[str, str]) -> str:
    width = max(map(len, rows))
    indent = "\n" + " " * (width + 2)
    return "\n".join(
        f"{name:>{width}}: " + text.replace("\n", indent) for name, text in rows.items()
    )


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


Block = str | Table | dict[str, str]
"""A line of text, a table with a header, or named fields."""


class Displayed:
    """Its `_blocks` are what it prints, and what a notebook shows of it."""

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(map(_as_text, self._blocks()))

    def _repr_html_(self) -> str:
        # The classes keep a notebook from typesetting a name that has dollar signs in it.
        body = "".join(map(_as_html, self._blocks()))
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _as_text(block: Block) -> str:
    if isinstance(block, Table):
        return table(*block)
    return show_rows(block) if isinstance(block, dict) else block


def _as_html(block: Block) -> str:
    if isinstance(block, str):
        return block and f"<p>{escape(block)}</p>"
    if isinstance(block, dict):
        rows = [_cell("th", name, "right") + _cell("td", text) for name, text in block.items()]
    else:
        columns = zip(block.header, *block.rows, strict=True)
        sides = ["right" if all(map(_is_number, cells[1:])) else "left" for cells in columns]
        rows = [
            "".join(_cell(tag, *cell) for cell in zip(row, sides, strict=True))
            for tag, row in [("th", block.header), *(("td", row) for row in block.rows)]
        ]
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def _cell(tag: str, text: str, side: str = "left") -> str:
    return f'<{tag} style="text-align: {side}; white-space: pre-wrap">{escape(text)}</{tag}>'
