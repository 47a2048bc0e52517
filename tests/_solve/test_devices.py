import json
import os
import socket
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

from tests._solve import devices_program


@pytest.fixture(scope="module")
def single():
    return devices_program.results(None)


def run_together(commands, devices):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    # Processes hang in their collectives if only one of them finds its code in the cache.
    environment["JAX_ENABLE_COMPILATION_CACHE"] = str(len(commands) == 1)
    environment = {k: v for k, v in environment.items() if not k.lower().endswith("_proxy")}
    processes = [
        subprocess.Popen(
            [sys.executable, devices_program.__file__, *arguments],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for arguments in commands
    ]
    try:
        outputs = [process.communicate(timeout=1200)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [
        json.loads(next(line for line in out.splitlines() if line[:1] == "{")) for out in outputs
    ]


def assert_equal_to(single, found, devices):
    assert found.pop("rows on a device") == 12 // devices
    for name, value in found.items():
        assert_allclose(value, single[name], atol=1e-9, err_msg=name)


@pytest.mark.slow
def test_four_devices_equal_one(single):
    assert_equal_to(single, *run_together([[]], devices=4), devices=4)


@pytest.mark.slow
def test_two_processes_equal_one(single):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    for found in run_together([[port, "0"], [port, "1"]], devices=1):
        assert_equal_to(single, found, devices=2)
