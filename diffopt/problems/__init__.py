"""The 35 standard nonsmooth test problems, to run any solver on.

>>> import diffopt
>>> problem = diffopt.problems.set_b()["CB2"]
>>> problem.is_solved(diffopt.minimize(problem.fun, problem.x0).fun)
True
"""

from diffopt.problems._set_a import set_a
from diffopt.problems._set_b import set_b
from diffopt.problems._standard_problem import StandardProblem

__all__ = ["StandardProblem", "set_a", "set_b"]
