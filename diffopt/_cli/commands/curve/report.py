"""Curves as JSON records and as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from diffopt._base.display import table
from diffopt.models.curves import Curve


def record_of(curve: Curve) -> dict[str, Any]:
    x, y, angle = np.asarray(curve.start).tolist()
    return {
        "start": {"x": x, "y": y, "angle_rad": angle},
        "coefficients": np.asarray(curve.coefficients).tolist(),
        "length": float(curve.length),
        "max_curvature": float(curve.max_curvature),
        "inflections": np.asarray(curve.inflections).tolist(),
        "s_shaped": bool(curve.is_s_shaped),
    }


def table_of(names: Sequence[str], records: Sequence[dict[str, Any]]) -> str:
    """One row for each curve, under the formula that its coefficients belong to."""
    letters = "abcd"[: len(records[0]["coefficients"])]
    powers = [" s^3", " s^2", " s", ""][-len(letters) :]
    formula = " + ".join(letter + power for letter, power in zip(letters, powers, strict=True))
    rows = [
        [
            name,
            *(f"{value:z.9g}" for value in (*record["coefficients"], record["length"])),
            f"{record['max_curvature']:.5g}",
            "yes" if record["s_shaped"] else "no",
            ", ".join(f"{s:.5g}" for s in record["inflections"]) or "none",
        ]
        for name, record in zip(names, records, strict=True)
    ]
    header = ["", *letters, "length", "max |k|", "S-shaped", "inflections at s"]
    return f"k(s) = {formula}\n{table(header, rows)}"
