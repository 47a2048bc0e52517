"""Detections as JSON records, as rows of a CSV file and as text."""

from collections.abc import Iterator
from typing import Any

from diffopt.models._images.detection import Detection

COLUMNS = (
    *("file", "verdict", "pattern", "defect"),
    *("top", "left", "bottom", "right", "area", "probability", "score", "error"),
)
_LISTED = 5

Record = dict[str, Any]


def summarise(found: Detection) -> Record:
    """What the report says of one image."""
    # The format has one verdict for all that is not checked, be it a bad file or a bad fit.
    verdict = {"verdict": "error", "error": found.reason} if found.reason else {}
    return {
        "verdict": found.verdict,
        **verdict,
        "height": found.mask.shape[0],
        "width": found.mask.shape[1],
        "pattern": found.pattern,
        "periods": found.periods,
        "noise": found.noise,
        "residual_is_noise": found.residual_is_noise,
        "wrapped": found.wrapped,
        "score": float(found.score.max()),
        "probability": float(found.probability.max()),
        "defects": [
            {"box": d.box._asdict(), "area": d.area, "probability": d.probability, "score": d.score}
            for d in found.defects
            if not found.reason
        ],
    }


def tally(summary: dict[str, int]) -> str:
    return "{clean} clean, {defective} defective, {error} not checked".format_map(summary)


def percent(probability: float) -> str:
    return f"{min(probability, 0.9999):.2%}"


def describe_model(record: Record) -> str:
    pattern = "no periodic pattern" if record["pattern"] == "none" else record["pattern"]
    if record["periods"]:
        pattern += f", period {' x '.join(f'{period:.1f}' for period in record['periods'])} px"
    if record["wrapped"]:
        pattern += ", a wrapped phase map"
    if not record["residual_is_noise"]:
        pattern += "; the residual is not normal noise"
    return pattern


def describe(record: Record) -> Iterator[str]:
    if record["verdict"] == "error":
        kind = "not checked" if "pattern" in record else "error"
        yield f"{record['file']}: {kind}: {record['error']}"
        return
    yield f"{record['file']}: {record['verdict']} ({describe_model(record)})"
    for defect in record["defects"][:_LISTED]:
        top, left, bottom, right = defect["box"].values()
        yield (
            f"  rows {top}-{bottom - 1}, columns {left}-{right - 1}: {defect['area']} px, "
            f"score {defect['score']:.1f}, probability {percent(defect['probability'])}"
        )
    if len(record["defects"]) > _LISTED:
        yield f"  and {len(record['defects']) - _LISTED} more in the report"


def rows_of(record: Record) -> Iterator[Record]:
    """A row for each defect, or one for an image that has none."""
    shared = {key: value for key, value in record.items() if key in COLUMNS}
    if not record.get("defects"):
        yield shared
    for number, defect in enumerate(record.get("defects", ()), start=1):
        sizes = {key: value for key, value in defect.items() if key in COLUMNS}
        yield shared | sizes | defect["box"] | {"defect": number}
