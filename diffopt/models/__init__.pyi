from . import curves as curves
from . import nozzle as nozzle
from . import periodic as periodic
from . import regular as regular
from . import variational as variational
