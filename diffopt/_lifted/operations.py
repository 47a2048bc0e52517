"""What a node of the graph computes from its inputs, with the first two derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from diffopt._lifted.patterns import Groups, Vector, starts_of

_NO_TERMS = np.empty(0, int), np.empty(0, int)


class Inputs(NamedTuple):
    values: Vector
    """Those of each output lie side by side."""
    groups: Groups
    anchor: Vector
    """The values at which a piecewise operation picks its piece; as a rule the same."""


class Operation:
    name: str
    is_flat = False
    """Whether it has no slope, as a step has none."""

    def value(self, at: Inputs) -> Vector:
        raise NotImplementedError

    def derivatives(self, at: Inputs, value: Vector, adjoint: Vector) -> tuple[Vector, Vector]:
        """The slope by each input, and for each of `terms` the second derivative of
        `adjoint @ value`."""
        return np.zeros(at.values.size), value[:0]

    def terms(self, groups: Groups) -> tuple[Vector, Vector]:
        """Pairs of inputs that have a second derivative. The outputs count after the inputs."""
        return _NO_TERMS

    def secants(self, at: Inputs, value: Vector, slopes: Vector) -> Vector | None:
        """If it is a rounded kink: for each of `terms`, the mean curvature on the way to there."""
        return None


class Nonsmooth(Operation):
    def ties(self, at: Inputs, reach: Vector) -> Vector:
        """For each output, whether another piece takes over if inputs change by `reach`."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class Atom(Operation):
    """A smooth function of one number."""

    name: str
    function: Callable[[Vector], Vector]
    slope_and_curvature: Callable[[Vector, Vector], tuple[Any, Any]]
    """From the input and the value."""

    def value(self, at: Inputs) -> Vector:
        return self.function(at.values)

    def derivatives(self, at: Inputs, value: Vector, adjoint: Vector) -> tuple[Vector, Vector]:
        slope, curvature = self.slope_and_curvature(at.values, value)
        return slope, adjoint * curvature

    def terms(self, groups: Groups) -> tuple[Vector, Vector]:
        return (np.arange(groups.size),) * 2


class _Softplus(Atom):
    def secants(self, at: Inputs, value: Vector, slopes: Vector) -> Vector:
        return (slopes - 0.5) / at.values


def _bell(u: Vector, sign: int) -> tuple[Vector, Vector]:
    slope = sign * 2 / np.pi**0.5 * np.exp(-u * u)
    return slope, -2 * u * slope


def _inverse(slope: Vector, factor: Vector, power: int) -> tuple[Vector, Vector]:
    return slope, factor * slope**power


def _of_normal(u: Vector) -> tuple[Vector, Vector]:
    density = np.exp(-u * u / 2) / np.sqrt(2 * np.pi)
    return density, -u * density


def _of_log_normal(u: Vector) -> tuple[Vector, Vector]:
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-u / np.sqrt(2))
    return hazard, -hazard * (u + hazard)


_SMOOTH: dict[str, Any] = {
    "exp": (np.exp, lambda u, y: (y, y)),
    "exp2": (np.exp2, lambda u, y: (np.log(2) * y, np.log(2) ** 2 * y)),
    "expm1": (np.expm1, lambda u, y: (np.exp(u),) * 2),
    "log": (np.log, lambda u, y: (1 / u, -1 / u**2)),
    "log2": (np.log2, lambda u, y: (1 / u / np.log(2), -1 / u**2 / np.log(2))),
    "log1p": (np.log1p, lambda u, y: (1 / (1 + u), -1 / (1 + u) ** 2)),
    "sqrt": (np.sqrt, lambda u, y: (0.5 / y, -0.25 / y**3)),
    "rsqrt": (lambda u: 1 / np.sqrt(u), lambda u, y: (-0.5 * y**3, 0.75 * y**5)),
    "cbrt": (np.cbrt, lambda u, y: (1 / 3 / y**2, -2 / 9 / y**5)),
    "square": (np.square, lambda u, y: (2 * u, 2.0)),
    "sin": (np.sin, lambda u, y: (np.cos(u), -y)),
    "cos": (np.cos, lambda u, y: (-np.sin(u), -y)),
    "tan": (np.tan, lambda u, y: (1 + y * y, 2 * y * (1 + y * y))),
    "sinh": (np.sinh, lambda u, y: (np.cosh(u), y)),
    "cosh": (np.cosh, lambda u, y: (np.sinh(u), y)),
    "tanh": (np.tanh, lambda u, y: _inverse(np.cosh(u) ** -2, -2 * y, 1)),
    "asin": (np.arcsin, lambda u, y: _inverse((1 - u * u) ** -0.5, u, 3)),
    "acos": (np.arccos, lambda u, y: _inverse(-((1 - u * u) ** -0.5), u, 3)),
    "atan": (np.arctan, lambda u, y: _inverse(1 / (1 + u * u), -2 * u, 2)),
    "asinh": (np.arcsinh, lambda u, y: _inverse((1 + u * u) ** -0.5, -u, 3)),
    "acosh": (np.arccosh, lambda u, y: _inverse((u * u - 1) ** -0.5, -u, 3)),
    "atanh": (np.arctanh, lambda u, y: _inverse(1 / (1 - u * u), 2 * u, 2)),
    "logistic": (special.expit, lambda u, y: _inverse(y * special.expit(-u), 1 - 2 * y, 1)),
    "erf": (special.erf, lambda u, y: _bell(u, 1)),
    "erfc": (special.erfc, lambda u, y: _bell(u, -1)),
    "ndtr": (special.ndtr, lambda u, y: _of_normal(u)),
    "log_ndtr": (special.log_ndtr, lambda u, y: _of_log_normal(u)),
    "lgamma": (special.gammaln, lambda u, y: (special.digamma(u), special.polygamma(1, u))),
    "softplus": (
        lambda u: np.logaddexp(u, 0),
        lambda u, y: _inverse(special.expit(u), special.expit(-u), 1),
    ),
    "xlogx": (lambda u: special.xlogy(u, u), lambda u, y: (np.log(u) + 1, 1 / u)),
}
ATOMS = {
    name: (_Softplus if name == "softplus" else Atom)(name, *parts)
    for name, parts in _SMOOTH.items()
}
SQUARE = ATOMS["square"]


@dataclasses.dataclass(frozen=True, eq=False)
class Power(Atom):
    exponent: float


@functools.lru_cache(256)
def power(p: float) -> Atom:
    return Power(
        "pow", lambda u: u**p, lambda u, _: (p * u ** (p - 1), p * (p - 1) * u ** (p - 2)), p
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Formula(Operation):
    """A smooth function of a few numbers."""

    name: str
    function: Callable[..., Vector]
    slopes_and_curvatures: Callable[..., tuple[Any, Any]]
    """From the value and the inputs. The curvatures are those of `pairs`."""
    pairs: tuple[tuple[int, int], ...]

    def value(self, at: Inputs) -> Vector:
        return self.function(*at.values.reshape(at.groups.count, -1).T)

    def derivatives(self, at: Inputs, value: Vector, adjoint: Vector) -> tuple[Vector, Vector]:
        inputs = at.values.reshape(value.size, -1)
        slopes, curvatures = self.slopes_and_curvatures(value, *inputs.T)
        by_input, by_pair = np.empty(inputs.shape), np.empty((len(self.pairs), value.size))
        for index, slope in enumerate(slopes):
            by_input[:, index] = slope
        for index, curvature in enumerate(curvatures):
            by_pair[index] = adjoint * curvature
        return by_input.ravel(), by_pair.ravel()

    def terms(self, groups: Groups) -> tuple[Vector, Vector]:
        firsts = starts_of(groups.sizes)[:-1]
        left, right = np.reshape(np.array(self.pairs, int), (-1, 2)).T[:, :, None] + firsts
        return left.ravel(), right.ravel()


def _of_power(y: Vector, a: Vector, b: Vector) -> Any:
    log, lower = np.where(a == 0, 0, np.log(a)), a ** (b - 1)
    mixed, twice = lower * (1 + b * log), np.where(b * (b - 1) == 0, 0, b * (b - 1) * a ** (b - 2))
    return (np.where(b == 0, 0, b * lower), y * log), (twice, mixed, mixed, y * log**2)


def _of_angle(_: Vector, a: Vector, b: Vector) -> Any:
    by_a, by_b = b / (a * a + b * b), -a / (a * a + b * b)
    mixed = by_b**2 - by_a**2
    return (by_a, by_b), (2 * by_a * by_b, mixed, mixed, -2 * by_a * by_b)


def _of_xlogy(_: Vector, a: Vector, b: Vector) -> Any:
    ratio = np.where(a == 0, 0, a / b)
    return (np.log(b), ratio), (0, 1 / b, 1 / b, np.where(a == 0, 0, -ratio / b))


def _of_relative_entropy(_: Vector, a: Vector, b: Vector) -> Any:
    return (np.log(a / b) + 1, -a / b), (1 / a, -1 / b, -1 / b, a / b**2)


ALL_PAIRS = (0, 0), (0, 1), (1, 0), (1, 1)
PRODUCT = Formula("product", np.multiply, lambda _, a, b: ((b, a), (1, 1)), ((0, 1), (1, 0)))
_where: Callable[..., Any] = np.where
SWITCH = Formula("where", _where, lambda _, c, a, b: ((0, c, 1 - c), ()), ())
COPY = Formula("copy", np.copy, lambda *_: ((1,), ()), ())
CARRY = dataclasses.replace(COPY, name="carry")
"""A copy that becomes an unknown with an equation, so that what follows it stays sparse."""
FORMULAS = {
    "pow": Formula("pow", np.power, _of_power, ALL_PAIRS),
    "atan2": Formula("atan2", np.arctan2, _of_angle, ALL_PAIRS),
    "rel_entr": Formula("rel_entr", special.rel_entr, _of_relative_entropy, ALL_PAIRS),
    "xlogy": Formula("xlogy", special.xlogy, _of_xlogy, ALL_PAIRS),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Step(Nonsmooth):
    """A function of one number that is constant between its jumps, such as a comparison with 0."""

    name: str
    function: Callable[[Vector], Vector]
    is_flat = True

    def value(self, at: Inputs) -> Vector:
        return self.function(at.anchor).astype(float)

    def ties(self, at: Inputs, reach: Vector) -> Vector:
        below, here, above = (self.function(at.values + side * reach) for side in (-1, 0, 1))
        return (below != here) | (above != here)


@dataclasses.dataclass(frozen=True)
class Spline(Operation):
    """Parabolas that join with one slope, as in Huber's loss. The inputs of an output are its
    argument, the breaks, and three coefficients for each piece."""

    breaks: int
    name = "spline"

    def _piece(self, at: Inputs) -> Any:
        table, anchor = (a.reshape(at.groups.count, -1) for a in (at.values, at.anchor))
        piece = (anchor[:, :1] > table[:, 1 : 1 + self.breaks]).sum(axis=1)
        coefficients = table[:, 1 + self.breaks :].reshape(len(table), -1, 3)
        return table[:, 0], *coefficients[np.arange(len(table)), piece].T

    def value(self, at: Inputs) -> Vector:
        u, constant, linear, square = self._piece(at)
        return constant + u * (linear + u * square)

    def derivatives(self, at: Inputs, value: Vector, adjoint: Vector) -> tuple[Vector, Vector]:
        u, _, linear, square = self._piece(at)
        slopes = np.zeros((u.size, at.values.size // u.size))
        slopes[:, 0] = linear + 2 * u * square
        return slopes.ravel(), 2 * adjoint * square

    def terms(self, groups: Groups) -> tuple[Vector, Vector]:
        return (starts_of(groups.sizes)[:-1],) * 2

    def secants(self, at: Inputs, value: Vector, slopes: Vector) -> Vector:
        table = at.values.reshape(value.size, -1)
        breaks = table[:, 1 : 1 + self.breaks]
        middle = np.c_[breaks.mean(axis=1, where=np.isfinite(breaks)), table[:, 1:]].ravel()
        there = self.derivatives(Inputs(middle, at.groups, middle), value, 0 * value)[0]
        return abs((slopes - there) / (at.values - middle))[:: table.shape[1]]


@dataclasses.dataclass(frozen=True)
class Threshold(Operation):
    """Halfway between the k-th largest input and the next. The sum of the k largest is
    k s + sum(max(a - s, 0)) for any s between these two, and is more for any other."""

    k: int
    name = "threshold"
    is_flat = True

    def value(self, at: Inputs) -> Vector:
        order = np.lexsort((-at.values, at.groups.index))
        after = starts_of(at.groups.sizes)[:-1] + self.k
        return (at.values[order[after - 1]] + at.values[order[after]]) / 2


class _Held(Operation):
    name = "stop_gradient"
    is_flat = True

    def value(self, at: Inputs) -> Vector:
        return at.anchor


class _Maximum(Nonsmooth):
    name = "max"

    def value(self, at: Inputs) -> Vector:
        if at.anchor is at.values:
            return at.groups.max(at.values, -np.inf)
        return at.groups.dot(self._winners(at), at.values)

    def _winners(self, at: Inputs) -> Vector:
        """1 for the last of the largest pieces."""
        wins = at.anchor == at.groups.spread(at.groups.max(at.anchor, -np.inf))
        numbers = np.arange(1.0, wins.size + 1)
        return (numbers == at.groups.spread(at.groups.max(wins * numbers))).astype(float)

    def derivatives(self, at: Inputs, value: Vector, adjoint: Vector) -> tuple[Vector, Vector]:
        return self._winners(at), value[:0]

    def ties(self, at: Inputs, reach: Vector) -> Vector:
        floor = at.groups.spread(at.groups.max(at.values - reach, -np.inf))
        return at.groups.sum(1.0 * (at.values + reach >= floor)) > 1


class _Norm(Nonsmooth):
    name = "norm"

    def value(self, at: Inputs) -> Vector:
        return np.sqrt(at.groups.dot(at.values, at.values))

    def derivatives(self, at: Inputs, value: Vector, adjoint: Vector) -> tuple[Vector, Vector]:
        inverse = np.where(value == 0, 0, 1 / value)
        across = adjoint * inverse
        return at.values * at.groups.spread(inverse), np.r_[across[at.groups.index], -across]

    def terms(self, groups: Groups) -> tuple[Vector, Vector]:
        return (np.arange(groups.size + groups.count),) * 2

    def ties(self, at: Inputs, reach: Vector) -> Vector:
        return at.groups.dot(at.values, at.values) <= at.groups.dot(reach, reach)


class _LogSumExp(Operation):
    name = "logsumexp"
    terms = _Norm.terms

    def value(self, at: Inputs) -> Vector:
        top = at.groups.max(at.values, -np.inf)
        rest = np.exp(below := at.values - at.groups.spread(top)) - (below == 0)
        return top + np.log1p(at.groups.sum(rest) + (at.groups.sum(1.0 * (below == 0)) - 1))

    def derivatives(self, at: Inputs, value: Vector, adjoint: Vector) -> tuple[Vector, Vector]:
        shares = np.exp(at.values - at.groups.spread(value))
        return shares, np.r_[at.groups.spread(adjoint) * shares, -adjoint]

    def secants(self, at: Inputs, value: Vector, slopes: Vector) -> Vector:
        gaps = at.groups.spread(value) - at.values
        return np.r_[(1 - slopes) / (1 + gaps) / at.groups.spread(at.groups.sizes), 0 * value]


HELD, MAXIMUM, NORM, LOG_SUM_EXP = _Held(), _Maximum(), _Norm(), _LogSumExp()
