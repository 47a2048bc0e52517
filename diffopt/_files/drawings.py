"""The outline in a DXF file, as points."""

import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_ARC_STEP = math.radians(4)
_SPLINE_SAG = 1e-5
"""Of the spline's size."""
_GAP = 1e-6
"""Ends that are this near, in sizes of the drawing, are joined."""


def read_outline(path: Path, layer: str | None) -> tuple[np.ndarray, bool, str]:
    """The points of the one outline that the polylines, lines, arcs and splines make; whether it is
    closed; and what was read."""
    from ezdxf import recover

    try:
        entities = list(recover.read(io.BytesIO(path.read_bytes()))[0].modelspace())
        layers = sorted({entity.dxf.layer for entity in entities})
        chosen = [e for e in entities if layer is None or e.dxf.layer.lower() == layer.lower()]
        strokes = [list(_strokes(entity)) for entity in chosen]
    except Exception as error:  # the parser raises every kind of error at a damaged file
        raise ValueError(
            f"the file is no DXF drawing in text form, or is damaged ({error})"
        ) from error
    lines = [np.array([point.xyz for point in stroke]) for own in strokes for stroke in own]
    if not lines:
        place = "the drawing" if layer is None else f"the layer {layer!r}"
        raise ValueError(f"{place} has no polyline or curve; the layers are {', '.join(layers)}")
    spans = np.ptp(np.concatenate(lines), axis=0)
    if spans[2] > (gap := _GAP * spans.max()):
        raise ValueError("z varies, but curves are plane; flatten the drawing")
    outlines = _chained([line[:, :2] for line in lines], gap)
    if len(outlines) > 1:
        raise ValueError(
            f"there are {len(outlines)} separate outlines; give one a layer of its own and choose "
            f"it with --layer. The layers are {', '.join(layers)}"
        )
    closed = math.dist(outlines[0][0], outlines[0][-1]) <= gap
    points = outlines[0][: len(outlines[0]) - closed]
    account = f"Read {'a closed' if closed else 'an open'} outline of {len(points)} points."
    if others := sorted({e.dxftype() for e, own in zip(chosen, strokes, strict=True) if not own}):
        account += f" Passed over {', '.join(others)}."
    return points, closed, account


def _strokes(entity: Any) -> Iterator[list[Any]]:
    kind = entity.dxftype()
    if kind in ("LWPOLYLINE", "POLYLINE", "INSERT"):
        for part in entity.virtual_entities():
            yield from _strokes(part)
    elif kind == "LINE":
        yield [entity.dxf.start, entity.dxf.end]
    elif kind in ("ARC", "CIRCLE"):
        start, end = (entity.dxf.start_angle, entity.dxf.end_angle) if kind == "ARC" else (0, 0)
        turn = (end - start) % 360 or 360
        count = max(math.ceil(math.radians(turn) / _ARC_STEP), 4)
        yield list(entity.vertices(np.linspace(start, start + turn, count + 1)))
    elif kind in ("SPLINE", "ELLIPSE"):
        rough = np.array([point.xyz for point in entity.flattening(math.inf)])
        yield list(entity.flattening(_SPLINE_SAG * np.ptp(rough, axis=0).max()))


def _chained(lines: list[np.ndarray], gap: float) -> list[np.ndarray]:
    """Joined end to end, in the direction of the first of each."""
    ends, outlines = np.array([line[[0, -1]] for line in lines]), []
    for first, line in enumerate(lines):
        if np.isinf(ends[first]).any():
            continue
        ends[first], chain = np.inf, [line]
        for _ in "forwards", "backwards":
            while (distances := np.linalg.norm(ends - chain[-1][-1], axis=2)).min() <= gap:
                index, is_reversed = divmod(int(distances.argmin()), 2)
                chain.append(lines[index][:: -1 if is_reversed else 1])
                ends[index] = np.inf
            chain = [part[::-1] for part in reversed(chain)]
        outlines.append(np.concatenate([chain[0][:1], *(part[1:] for part in chain)]))
    return outlines
