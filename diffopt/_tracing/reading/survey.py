"""What can be told of a program without its data: whether it can be read, and at what cost."""

import dataclasses
import itertools
import operator
from dataclasses import replace
from typing import Any

from diffopt._tracing import fission, moves
from diffopt._tracing.core import JaxprEqn
from diffopt._tracing.jaxprs import CALLS, equations, name_of, needed, programs_in, scan_counts
from diffopt._tracing.reading.marks import WHOLE, marked

FAIR_WORK = 50_000
"""In linear operations, each of which takes about 0.1 ms to read. More would take longer than
compiling a solver does."""
_NONLINEAR_WORK = 20
"""Any other is also computed anew in each step."""
LINEAR = frozenset(
    [
        "add",
        "add_any",
        "convert_element_type",
        "cumsum",
        "neg",
        "reduce_sum",
        "scatter-add",
        "sub",
        *moves.MOVES,
    ]
)
BILINEAR = "conv_general_dilated", "dot_general", "mul"
_FEW_CASES = 16
_HIDING = "argm", "eig", "scatter-mul", "SearchSorted", "shard_map", "svd", "while"


@dataclasses.dataclass(frozen=True)
class Survey:
    operations: int = 0
    """Those on what depends on x, with each turn of a loop."""
    nonlinear: int = 0
    work: int = 0
    obstacles: tuple[tuple[JaxprEqn, ...], ...] = ()
    """What may hide a kink, or has an effect that reading would not repeat; each after the calls
    that it stands in."""
    varying: tuple[bool, ...] = ()
    """For each result, whether it depends on x."""

    def __add__(self, other: "Survey") -> "Survey":
        return Survey(*map(operator.add, vars(self).values(), vars(other).values()))


def survey(program: Any, varying: list[bool]) -> Survey:
    jaxpr, total = getattr(program, "jaxpr", program), Survey()
    known = {id(name) for name, flag in zip(jaxpr.invars, varying, strict=True) if flag}
    for equation in needed(jaxpr):
        if any(given := [id(name) in known for name in equation.invars]):
            total += replace(found := _of_equation(equation, given), varying=())
            results = found.varying or [True] * len(equation.outvars)
            known.update(map(id, itertools.compress(equation.outvars, results)))
    return replace(total, varying=tuple(id(name) in known for name in jaxpr.outvars))


def _of_equation(equation: JaxprEqn, given: list[bool]) -> Survey:
    name, programs, mark = name_of(equation), programs_in(equation), marked(equation)
    if name == "scan":
        inner = _of_scan(equation, given)
    elif name == "cond":
        inner = replace(sum((survey(one, given[1:]) for one in programs), Survey()), varying=())
    elif name in CALLS and not mark:
        inner = survey(programs[0], given)
    else:
        is_linear = name in LINEAR or (name in BILINEAR and not all(given))
        is_linear |= name == "div" and not given[1]
        # The second derivatives of such a whole must be compiled.
        count = len(equations(programs[0])) if mark == WHOLE else 1
        nonlinear, hides = (
            count * (not is_linear),
            mark in (None, WHOLE) and _may_hide_a_kink(equation),
        )
        return Survey(
            count, nonlinear, _NONLINEAR_WORK * nonlinear or count, ((equation,),) * hides
        )
    return replace(inner, obstacles=tuple((equation, *calls) for calls in inner.obstacles))


def _of_scan(scan: JaxprEqn, given: list[bool]) -> Survey:
    turn, turns = _of_a_turn(scan, given), scan.params["length"]
    if program := fission.split(scan):
        work = survey(program, given).work
    else:
        work = turn.work + turns if is_linear_recurrence(scan, given) else turns * turn.work
    return Survey(turns * turn.operations, turns * turn.nonlinear, work, turn.obstacles)


def _of_a_turn(scan: JaxprEqn, given: list[bool]) -> Survey:
    """The state may come to depend on x."""
    whole, carried = scan_counts(scan)
    return survey(scan.params["jaxpr"], given[: whole - carried] + [True] * carried + given[whole:])


def is_linear_recurrence(scan: JaxprEqn, given: list[bool]) -> bool:
    """Whether its turns can be read all at once."""
    types: list[Any] = [name.aval for name in scan.outvars]
    is_real = all(getattr(one.dtype, "kind", "") == "f" for one in types)
    return is_real and fission.is_stackable(scan) and not _of_a_turn(scan, given).nonlinear


def chooses_a_case(equation: JaxprEqn) -> bool:
    """Whether it is an `argmax` among a few conditions."""
    if name_of(equation) != "argmax":
        return False
    given: Any = equation.invars[0].aval
    return given.dtype.kind in "bi" and 1 < given.shape[equation.params["axes"][0]] <= _FEW_CASES


def _may_hide_a_kink(equation: JaxprEqn) -> bool:
    names = [name_of(one) for program in programs_in(equation) for one in equations(program)]
    is_argsort = name_of(equation) == "sort" and len(equation.invars) > 1
    hides = any(
        name.startswith(_HIDING) or "callback" in name for name in (name_of(equation), *names)
    )
    return (hides and not chooses_a_case(equation)) or is_argsort or bool(equation.effects)
