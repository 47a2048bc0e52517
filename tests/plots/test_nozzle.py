import types

import numpy as np
import pytest

from diffopt.models import nozzle
from diffopt.plots import nozzle as plots


def test_the_shape_is_drawn_in_millimetres():
    x, wall = plots.shape(nozzle.cone(0.01)).axes[0].lines[0].get_data()
    np.testing.assert_allclose(wall, np.interp(x, [0, 253], [33, 10]), rtol=1e-3)


def test_the_jet_and_the_pressure_show_the_flow():
    flow = nozzle.simulate(nozzle.cone(0.01), cells=32, history=True)
    time, speed = plots.jet_speed(flow).axes[0].lines[0].get_data()
    assert (time[-1], speed.max()) == pytest.approx((1.657 + 0.3, 508), rel=0.01)
    assert plots.pressure(flow).axes[0].collections[0].get_array().max() == pytest.approx(
        float(flow.max_pressure) / 1e6, rel=0.01
    )


def test_slight_tension_has_a_colour_of_its_own():
    flow = nozzle.simulate(nozzle.cone(0.01), cells=32, history=True)
    scale = plots.pressure(flow).axes[0].collections[0].norm
    assert scale([-0.1, 0, float(flow.max_pressure) / 1e6]).tolist() == pytest.approx(
        [0, 0.5, 1], abs=0.01
    )


def test_searches_are_drawn_from_where_they_meet_the_limits():
    best = types.SimpleNamespace(force=7e4, cells=96)
    design = nozzle.Design((best,), (np.array([0, 0, 6e4, 7e4]), np.zeros(3)))
    search, _ = plots.convergence(design).axes[0].lines
    assert search.get_xydata().tolist() == [[3, 60], [4, 70]]


def test_failed_cones_are_marked():
    marks = plots.cones([0.002, 0.01], [np.nan, 6e4]).axes[0].lines[1]
    assert marks.get_xdata().tolist() == [2]


def test_a_flow_without_history_is_refused():
    with pytest.raises(ValueError, match="history=True"):
        plots.pressure(nozzle.simulate(nozzle.cone(0.01), cells=32))
