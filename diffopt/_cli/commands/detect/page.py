"""The run as one HTML page, worst image first. It has no script, and needs no network."""

import base64
import io
from collections.abc import Iterator
from html import escape
from importlib import resources
from pathlib import Path
from urllib.parse import quote

import numpy as np
from PIL import Image

from diffopt._cli.commands.detect.report import Record, describe_model, percent, tally

_START = '<!doctype html>\n<meta charset="utf-8">\n<meta name="generator" content="diffopt">\n'
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data: file: 'self'"
_PREVIEW_SIDE = 720
_EMBEDDED_BYTES = 50_000_000
"""Of previews. Further overlays are shown from their files, or a browser would choke."""
_LISTED = 50
_LABELS = {"defective": "defective", "error": "not checked", "clean": "clean"}
"""Worst first."""


def is_page(path: Path) -> bool:
    """Whether an earlier run wrote this file."""
    try:
        with path.open("rb") as file:
            return file.read(len(_START)) == _START.encode()
    except OSError:
        return False


def preview(pixels: np.ndarray) -> bytes:
    picture, data = Image.fromarray(pixels), io.BytesIO()
    picture.thumbnail((_PREVIEW_SIDE, _PREVIEW_SIDE))
    picture.save(data, "JPEG", quality=85, subsampling=0)
    return data.getvalue()


def page(report: Record, previews: dict[str, list[bytes]]) -> str:
    """`previews` has each image, its ideal and its overlay, by the overlay's file name."""
    style = resources.files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    basis = "each image's own noise"
    if "reference" in report:
        basis = f"{len(report['reference'])} reference samples"
    parts = [
        f'{_START}<html lang="en"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>Inspection: {tally(report['summary'])}</title><style>{style}</style>",
        f"<header><h1>{tally(report['summary'])}</h1>",
        f"<p>Worst first: each image, its ideal and its overlay. "
        f"A defect has a probability above {100 * report['threshold']:g}%, judged "
        f"by {basis}. Red is above 99%, yellow above 90%, and blue was left out.</p></header>",
    ]
    room = _EMBEDDED_BYTES
    for record in sorted(report["images"], key=_rank):
        pictures = previews.get(record.get("outputs", {}).get("overlay"), [])
        room -= sum(map(len, pictures))
        parts += _section(record, pictures if room > 0 else [])
    return "\n".join(parts) + "\n"


def _rank(record: Record) -> tuple[int, float]:
    return list(_LABELS).index(record["verdict"]), -record.get("score", 0)


def _section(record: Record, pictures: list[bytes]) -> Iterator[str]:
    verdict = record["verdict"]
    yield f'<section class="{verdict}"><h2><span class="verdict">{_LABELS[verdict]}</span>'
    yield f'<bdi class="file">{escape(record["file"])}</bdi></h2>'
    if "outputs" in record:
        yield from _figures(record, pictures)
    yield "<div>"
    if "error" in record:
        yield f'<p class="reason">{escape(record["error"])}</p>'
    if "outputs" in record:
        yield f"<p>{record['width']} &times; {record['height']} px, {describe_model(record)}."
        yield f"Highest score {record['score']:.1f}.</p>"
        yield from _table(record["defects"])
        links = (f'<a href="{quote(name)}">{kind}</a>' for kind, name in record["outputs"].items())
        yield f"<p>Full size: {', '.join(links)}</p>"
    yield "</div></section>"


def _figures(record: Record, pictures: list[bytes]) -> Iterator[str]:
    height, width = record["height"], record["width"]
    sources = [f"data:image/jpeg;base64,{base64.b64encode(data).decode()}" for data in pictures]
    *others, overlay = sources or [quote(record["outputs"]["overlay"])]
    size = f'width="{width}" height="{height}" loading="lazy"'
    opening = f'<figure style="max-width: {min(36, 30 * width / height):.1f}rem">'
    for name, source in zip(("image", "ideal"), others, strict=False):
        yield f'{opening}<img src="{source}" {size} alt="{name}" title="{name}"></figure>'
    yield f'{opening}<img src="{overlay}" {size} alt="overlay" title="overlay">'
    for number, defect in enumerate(record["defects"][:_LISTED], start=1):
        top, left, bottom, right = defect["box"].values()
        shares = top / height, 1 - right / width, 1 - bottom / height, left / width
        inset = " ".join(f"{share:.2%}" for share in shares)
        yield f'<div class="box" style="inset: {inset}"><b>{number}</b></div>'
    yield "</figure>"


def _table(defects: list[Record]) -> Iterator[str]:
    if not defects:
        return
    yield "<table><tr><th>defect<th>rows<th>columns<th>area, px<th>score<th>probability"
    for number, defect in enumerate(defects[:_LISTED], start=1):
        top, left, bottom, right = defect["box"].values()
        yield (
            f"<tr><td>{number}<td>{top}&ndash;{bottom - 1}<td>{left}&ndash;{right - 1}"
            f"<td>{defect['area']}<td>{defect['score']:.1f}<td>{percent(defect['probability'])}"
        )
    yield "</table>"
    if len(defects) > _LISTED:
        yield f"<p>And {len(defects) - _LISTED} more in the CSV report.</p>"
