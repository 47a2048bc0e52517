"""The solvers, and what it takes to write one."""

from diffopt._problem.problem import Point, Problem
from diffopt.solvers._adaptive_step import AdaptiveStep
from diffopt.solvers._bfgs import BFGS
from diffopt.solvers._exact_penalty import ExactPenalty
from diffopt.solvers._fixed_step import FixedStep
from diffopt.solvers._interior_lagrangian import InteriorLagrangian
from diffopt.solvers._interior_point import InteriorPoint
from diffopt.solvers._lbfgs import LBFGS
from diffopt.solvers._optax import Optax
from diffopt.solvers._parts.solver import Report, Solver
from diffopt.solvers._r_algorithm import RAlgorithm
from diffopt.solvers._sliding_mode import SlidingMode
from diffopt.solvers._steepest_descent import SteepestDescent
from diffopt.solvers._switching_field import SwitchingField

__all__ = [
    "BFGS",
    "LBFGS",
    "AdaptiveStep",
    "ExactPenalty",
    "FixedStep",
    "InteriorLagrangian",
    "InteriorPoint",
    "Optax",
    "Point",
    "Problem",
    "RAlgorithm",
    "Report",
    "SlidingMode",
    "Solver",
    "SteepestDescent",
    "SwitchingField",
]
