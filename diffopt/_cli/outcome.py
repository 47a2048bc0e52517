"""What a subcommand hands back, and how it is written as JSON."""

import enum
import json
import math
from typing import Any, NamedTuple


class Exit(enum.IntEnum):
    OK = 0
    NEGATIVE = 1
    """The command ran and the answer is no: not converged, a wrong gradient, a defect."""
    ERROR = 2
    INTERRUPTED = 130

    @classmethod
    def of(cls, success: Any) -> "Exit":
        return cls.OK if success else cls.NEGATIVE


class Outcome(NamedTuple):
    text: str
    data: dict[str, Any]
    """What `--json` prints in place of the text."""
    exit_code: Exit = Exit.OK


def to_json(data: Any) -> str:
    """Strict JSON: arrays become lists, and NaN and infinities become null."""
    return json.dumps(_plain(data), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)
