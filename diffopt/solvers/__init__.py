"""The solvers, and what it takes to write one."""

from diffopt._problem import Point, Problem
from diffopt.solvers._base import Report, Solver
from diffopt.solvers._r_algorithm import RAlgorithm
from diffopt.solvers._switching_field import SwitchingField

__all__ = ["Point", "Problem", "RAlgorithm", "Report", "Solver", "SwitchingField"]
