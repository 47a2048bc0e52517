"""What can be told of a program without its data: whether it can be read, and at what cost."""

from typing import Any, NamedTuple

from diffopt._tracing import moves
from diffopt._tracing.core import JaxprEqn
from diffopt._tracing.jaxprs import CALLS, equations, name_of, needed, programs_in, scan_counts
from diffopt._tracing.reading.marks import WHOLE, marked

FAIR_WORK = 20_000
"""In linear operations, each of which takes about 0.1 ms to read. More would take longer than
compiling a solver does."""
_NONLINEAR_WORK = 40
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
_HIDING = "argm", "eig", "scatter-mul", "SearchSorted", "shard_map", "svd", "while"


class Survey(NamedTuple):
    operations: int
    """Those on what depends on x, with each turn of a loop."""
    work: int
    obstacles: list[tuple[JaxprEqn, ...]]
    """What may hide a kink, or has an effect that reading would not repeat; each after the calls
    that it stands in."""
    varying: list[bool]
    """For each result, whether it depends on x."""


def survey(program: Any, varying: list[bool]) -> Survey:
    jaxpr = getattr(program, "jaxpr", program)
    known = {id(name) for name, flag in zip(jaxpr.invars, varying, strict=True) if flag}
    operations, work, obstacles = 0, 0, list[tuple[JaxprEqn, ...]]()
    for equation in needed(jaxpr):
        if not any(given := [id(name) in known for name in equation.invars]):
            continue
        name, results = name_of(equation), [True] * len(equation.outvars)
        if name == "scan":  # the state may come to depend on x
            whole, carried = scan_counts(equation)
            given[whole - carried : whole] = [True] * carried
        if name in (*CALLS, "scan", "cond") and not marked(equation):
            for inner in programs_in(equation)[: 1 if name in CALLS else None]:
                found = survey(inner, given[name == "cond" :])
                turns = equation.params.get("length", 1)
                operations, work = operations + turns * found.operations, work + turns * found.work
                obstacles += [(equation, *calls) for calls in found.obstacles]
                results = found.varying if name in CALLS else results
        else:
            is_linear = (
                name in LINEAR
                or (name in BILINEAR and not all(given))
                or (name == "div" and not given[1])
            )
            is_whole = marked(equation) == WHOLE  # its second derivatives must be compiled
            count = len([*equations(programs_in(equation)[0])]) if is_whole else 1
            operations += count
            work += count * (1 if is_linear else _NONLINEAR_WORK)
            obstacles += [(equation,)] * (
                marked(equation) in (None, WHOLE) and _may_hide_a_kink(equation)
            )
        known.update(id(name) for name, flag in zip(equation.outvars, results, strict=True) if flag)
    return Survey(operations, work, obstacles, [id(name) in known for name in jaxpr.outvars])


def _may_hide_a_kink(equation: JaxprEqn) -> bool:
    names = [name_of(one) for program in programs_in(equation) for one in equations(program)]
    is_argsort = name_of(equation) == "sort" and len(equation.invars) > 1
    hides = any(
        name.startswith(_HIDING) or "callback" in name for name in (name_of(equation), *names)
    )
    return hides or is_argsort or bool(equation.effects)
