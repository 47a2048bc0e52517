"""The calculus of variations: the path x(t) that minimises the integral of F(t, x, x', ...)."""

from diffopt.models.variational._check import check_gradient
from diffopt.models.variational._objective import gradient, objective
from diffopt.models.variational._solution import Solution
from diffopt.models.variational._solve import solve

__all__ = ["Solution", "check_gradient", "gradient", "objective", "solve"]
