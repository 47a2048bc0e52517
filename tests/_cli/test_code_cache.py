import os
import subprocess
import sys

import pytest

RUN = """
import platformdirs, sys
from diffopt._cli.main import main
platformdirs.user_cache_dir = lambda *_, **__: "cache"
sys.exit(main())
"""


@pytest.mark.parametrize("keeps_the_time_file", [False, True])
@pytest.mark.slow
def test_the_cache_heals_after_a_killed_run(tmp_path, keeps_the_time_file):
    def run():
        settings = {name: value for name, value in os.environ.items() if name[:4] != "JAX_"}
        command = [sys.executable, "-c", RUN, "minimize", "model.py:f", "--x0", "0"]
        command += ["--solver", "r-algorithm"]
        done = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")

    (tmp_path / "model.py").write_text("def f(x):\n    return abs(x - 1).sum()\n")
    (tmp_path / "cache").mkdir()
    run()
    entry = max(tmp_path.glob("cache/*-cache"), key=lambda file: file.stat().st_size)
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2 * keeps_the_time_file])
    if not keeps_the_time_file:
        entry.with_name(entry.name.replace("-cache", "-atime")).unlink()
    run()
    assert entry.stat().st_size > 0.9 * size
