"""Figures that a benchmark must reach, so that a loss of speed is seen."""

import sys


class Limits:
    def __init__(self):
        self._lines, self._are_met = [], True

    def at_least(self, name, figure, floor):
        self._add(f"{name}: {figure:.2f}, at least {floor}", figure >= floor)

    def at_most(self, name, figure, ceiling):
        self._add(f"{name}: {figure:.2f}, at most {ceiling}", figure <= ceiling)

    def _add(self, line, is_met):
        self._lines.append(f"{'ok    ' if is_met else 'MISSED'} {line}")
        self._are_met &= bool(is_met)

    def enforce(self):
        """Print them all, and exit with 1 if any is missed."""
        print("", *self._lines, sep="\n")
        if not self._are_met:
            sys.exit(1)
