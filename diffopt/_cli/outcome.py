"""What a subcommand hands back, and how it is written as JSON."""

import json
import math
from typing import Any, NamedTuple

EXIT_OK = 0
EXIT_NEGATIVE = 1
"""The command ran and the answer is no: not converged, a wrong gradient, a defect."""
EXIT_ERROR = 2
EXIT_INTERRUPTED = 130

_TERMS = {
    "Go on with resume=result.checkpoint.": "With --checkpoint FILE a later run can go on.",
    "diffopt.check_gradient": "diffopt check",
    "max_steps": "--max-steps",
    "resume ": "the checkpoint ",
}


class Outcome(NamedTuple):
    text: str
    data: dict[str, Any]
    """What `--json` prints in place of the text."""
    exit_code: int = EXIT_OK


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


def record_of_solve(result: Any) -> dict[str, Any]:
    record = {"status": str(result.status)}
    names = "success message x fun violation stationarity nit nfev solver".split()  # noqa: SIM905
    return record | {name: getattr(result, name) for name in names}


def in_command_terms(text: str) -> str:
    """Advice for Python, as the command's user can follow it."""
    for python, command in _TERMS.items():
        text = text.replace(python, command)
    return text
