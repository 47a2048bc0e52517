"""A water cannon's nozzle: simulate the flow, differentiate it, and design the shape."""

from diffopt.models.nozzle._adjoint import Adjoint, adjoint
from diffopt.models.nozzle._cannon import Cannon
from diffopt.models.nozzle._design import Design, Maximum
from diffopt.models.nozzle._flow import Flow, FlowHistory, FlowStatus
from diffopt.models.nozzle._objective import gradient, objective
from diffopt.models.nozzle._optimize import optimize
from diffopt.models.nozzle._shape import cone, from_radii, radii
from diffopt.models.nozzle._simulate import simulate

__all__ = [
    "Adjoint",
    "Cannon",
    "Design",
    "Flow",
    "FlowHistory",
    "FlowStatus",
    "Maximum",
    "adjoint",
    "cone",
    "from_radii",
    "gradient",
    "objective",
    "optimize",
    "radii",
    "simulate",
]
