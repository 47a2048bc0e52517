"""The parts of the benchmarks that decide, and those that no machine without a GPU reaches."""

import jax
import numpy as np
import pytest

from benchmarks import devices
from benchmarks.limits import Limits


@pytest.mark.parametrize("figure", [5.9, np.nan])
def test_a_missed_floor_fails_the_run(figure, capsys):
    limits = Limits()
    limits.at_most("cost", 3, 3.5)
    limits.enforce()
    limits.at_least("speed", figure, 6)
    with pytest.raises(SystemExit, match="1"):
        limits.enforce()
    assert "MISSED speed" in capsys.readouterr().out


def test_a_second_device_is_compared_with_the_cpu():
    case = next(case for case in devices.cases() if case[0] == "periodic")
    rows = list(devices.rows(*case, jax.devices()[0], seconds=10, sizes=(1, 3, 10**12)))
    assert [len(row) for row in rows] == [len(devices.HEADER + devices.BESIDE)] * 6
    assert [row[3].startswith("~") for row in rows] == [False, False, True] * 2
    assert {tuple(row[-2:]) for row in rows} == {("0e+00", "100.0%")}


def test_results_that_differ_are_seen():
    cpu = devices.Outcome(np.zeros((2, 1)), np.array([[1.0], [4.0]]), 1, 1)
    other = devices.Outcome(np.array([[0], [1], [0]]), np.array([[2.0], [4.0], [9.0]]), 1, 1)
    assert devices.agreement(cpu, other) == (0.25, 0.5)
    assert np.isnan(devices.agreement(cpu, other._replace(values=np.nan * other.values))[0])
