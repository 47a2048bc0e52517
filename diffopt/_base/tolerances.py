"""Relative tolerances, as powers of eps so that they suit any precision: `eps**COARSE`."""

COARSE = 0.25
"""1e-4 in float64. A difference above this is real, whatever the conditioning."""
NEARBY = 0.4
"""5e-7. Differences of values reach this, and a solver's last steps scatter over it."""
LOCATED = 0.45
"""9e-8. A solver that compares values finds x this well: HALF, with some room."""
HALF = 0.5
"""1.5e-8. The square of this is lost in rounding, so values place a smooth minimum no better."""
FEASIBLE = 0.625
"""1.6e-10. A violation that counts as none; well above FINE, so that solvers reach it."""
FINE = 0.75
"""2e-12. The shortest step, or the least pivot, that rounding does not yet govern."""
ROUNDING = 0.8
"""3e-13. What rounding can leave of a long sum that should be 0."""
