"""What a gradient check found."""

import dataclasses

import numpy as np

from diffopt._base.display import Block, Displayed, Table


@dataclasses.dataclass(frozen=True)
class Comparison:
    """One derivative set against another, at the entry that is furthest out of tolerance."""

    derivative: str
    reference: str
    ok: bool
    entry: str
    """Such as `df/dx['w'][2]`."""
    value: float
    expected: float
    tolerance: float


@dataclasses.dataclass(frozen=True, eq=False)
class TaylorTest:
    """Along one direction, f(x + h d) - f(x) - h g.d must fall as h^2."""

    steps: np.ndarray
    changes: np.ndarray
    """|f(x + h d) - f(x)|."""
    remainders: np.ndarray
    """|f(x + h d) - f(x) - h g.d|."""
    order: float
    """The measured power of h; inf if the remainder is all rounding, as for a linear function."""
    ok: bool


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GradientReport(Displayed):
    """The result of `check_gradient`. It prints as a table, and is true if `ok` is."""

    comparisons: tuple[Comparison, ...]
    taylor: TaylorTest | None
    """None at a kink, where the test does not apply."""
    kink: bool
    notes: tuple[str, ...]
    unverified: tuple[str, ...] = ()
    """The entries that differences are too blunt to verify; `notes` says why."""

    @property
    def verdict(self) -> str:
        """One of "verified", "wrong" and "could not tell"."""
        if not all(comparison.ok for comparison in self.comparisons):
            return "wrong"
        if self.unverified or not self.comparisons:
            return "could not tell"
        return "verified" if self.taylor is None or self.taylor.ok else "wrong"

    @property
    def ok(self) -> bool:
        return self.verdict == "verified"

    @property
    def worst(self) -> Comparison | None:
        """The comparison that is furthest out of tolerance, or nearest to it."""
        return max(self.comparisons, key=_badness, default=None)

    def __bool__(self) -> bool:
        return self.ok

    def _blocks(self) -> list[Block]:
        verdict = {"verified": "passed", "wrong": "FAILED"}.get(self.verdict, "COULD NOT TELL")
        if self.kink:
            verdict += " at a kink"
        if not self.ok and self.worst is not None and not self.worst.ok:
            verdict += f": {self.worst.derivative} is off at {self.worst.entry}"
        rows = [
            (
                c.derivative,
                c.reference,
                c.entry,
                f"{c.value:.9g}",
                f"{c.expected:.9g}",
                f"{c.tolerance:.1e}",
                "WRONG" if not c.ok else "?" if self.unverified else "ok",
            )
            for c in self.comparisons
        ]
        header = ("derivative", "against", "worst entry", "value", "expected", "tolerance", "")
        lines: list[Block] = [f"Gradient check {verdict}", *([Table(header, rows)] if rows else [])]
        if self.taylor is not None and not self.unverified:
            order = self.taylor.order
            found = "within rounding" if order == np.inf else f"of order {order:.2f} (2 is right)"
            lines.append(f"Taylor remainder {found}: {'ok' if self.taylor.ok else 'WRONG'}")
        return [*lines, *self.notes]


def _badness(comparison: Comparison) -> tuple[bool, bool, float]:
    # A name that leads to one entry is of more use than a failed random direction.
    names_entry = not comparison.ok and "/d" in comparison.entry
    excess = excess_of(comparison.value, comparison.expected, comparison.tolerance)
    return not comparison.ok, names_entry, float(excess)


def excess_of(
    value: float | np.ndarray, expected: float | np.ndarray, tolerance: float | np.ndarray
) -> np.ndarray:
    """The difference in units of the tolerance; inf if the value is not finite."""
    with np.errstate(all="ignore"):
        difference = np.abs(np.subtract(value, expected))
        return np.where(np.isfinite(value), np.nan_to_num(difference / tolerance), np.inf)
