from . import curves as curves
from . import images as images
from . import nozzle as nozzle
from . import variational as variational
from ._fits import fit as fit
from ._solves import convergence as convergence
from ._solves import phase_plane as phase_plane
from ._solves import taylor as taylor
