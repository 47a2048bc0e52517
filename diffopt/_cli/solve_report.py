"""A solve's result, for the commands that run one."""

import dataclasses
from typing import Any, TypeVar

from diffopt._problem.result import OptionNames, Result

AnyResult = TypeVar("AnyResult", bound=Result)

_NAMES = OptionNames("--max-steps", "--checkpoint FILE", "diffopt check")


def in_command_terms(result: AnyResult) -> AnyResult:
    return dataclasses.replace(result, _names=_NAMES)


def record_of_solve(result: Result) -> dict[str, Any]:
    names = "success message x fun violation stationarity nit nfev solver certified".split()  # noqa: SIM905
    return {"status": str(result.status)} | {name: getattr(result, name) for name in names}
