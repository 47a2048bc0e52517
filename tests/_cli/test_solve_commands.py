import json
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

from diffopt._cli import shared_options
from diffopt._cli.main import main
from diffopt._solve.compare import standard_solvers

MODEL = """\
import jax.numpy as jnp
import numpy as np

print("chatter")
x0 = [3.0, 3.0]

def loss(x, centre=1.0):
    return jnp.abs(x[0] - centre) + (x[1] + 2) ** 2

def right(x):
    return jnp.array([jnp.sign(x[0] - 1), 2 * (x[1] + 2)])

def wrong(x):
    return right(x) * jnp.array([1.0, 0.5])

def hill(p):
    return 5 - jnp.sum((p["a"] - 2) ** 2)

def with_numpy(x):
    return np.sin(x).sum()

def typo(x):
    return y
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL, encoding="utf-8-sig")
    (tmp_path / "exits.py").write_text("import sys\nsys.exit(0)\n")
    (tmp_path / "broken.py").write_text("def f(x:\n")

    def run(*words):
        code = main([*words, "--json"])
        return code, json.loads(capsys.readouterr().out)

    return run


def test_minimize(command, tmp_path):
    code, found = command(
        "minimize",
        "model.py:loss",
        "--x0",
        "-1.2,-1e-3",
        "--args",
        "4",
        "--lower",
        "-inf",
        "-1",
        "--plot",
        "c.png",
    )
    assert (code, found["status"], found["success"]) == (0, "converged", True)
    assert_allclose(found["x"], [4, -1], atol=1e-9)
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")


def test_maximize_a_pytree(command):
    code, found = command("minimize", "model.py:hill", "--maximize", "--x0", '{"a": [0, 1]}')
    assert (code, found["fun"]) == (0, 5)
    assert_allclose(found["x"]["a"], [2, 2], atol=1e-7)


def test_an_unfinished_solve_exits_with_1_and_can_go_on(command):
    words = "minimize", "model.py:loss", "--checkpoint", "run.npz"
    code, found = command(*words, "--max-steps", "4")
    assert (code, found["status"]) == (1, "step limit")
    assert "has 4 steps already" in command(*words, "--max-steps", "3")[1]["error"]
    assert command(*words)[0] == 0


def test_check(command, tmp_path):
    assert command("check", "model.py:loss", "--grad", "right", "--plot", "t.svg")[0] == 0
    assert "<svg" in (tmp_path / "t.svg").read_text(encoding="utf-8")
    code, found = command("check", "model.py:loss", "--grad", "wrong")
    assert code == 1
    assert {c["entry"] for c in found["comparisons"] if not c["ok"]} == {"df/dx[1]"}


def test_compare(command, tmp_path):
    code, found = command(
        "compare", "model.py:loss", "--solvers", "r-algorithm", "bfgs", "--plot", "c.png"
    )
    assert (code, list(found["results"])) == (0, ["r-algorithm", "bfgs"])
    assert all(result["fun"] < 1e-9 for result in found["results"].values())
    assert (tmp_path / "c.png").exists()
    assert tuple(standard_solvers()) == shared_options.COMPARED_SOLVERS


def test_demo(command, tmp_path):
    code, found = command("demo")
    assert (code, found["contour"]["gradients"]) == (0, {"quadratic": True, "cubic": True})
    assert len(list((tmp_path / "diffopt-demo").glob("*.png"))) == 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["model.py"], "FILE.py:FUNCTION"),
        (["none.py:f"], "no file none.py"),
        (["model.py:los"], "no function 'los'; it has loss, right"),
        (["broken.py:f"], "line 1"),
        (["exits.py:f"], "exits.py, line 2: the file exits"),
        (["model.py:typo"], "model.py, line 23: NameError"),
        (
            ["model.py:with_numpy"],
            "line 20: TypeError: The objective passes a traced value to NumPy",
        ),
        (["model.py:loss", "--x0", "start"], "no variable 'start'"),
        (["model.py:loss", "--x0", "1;2"], "--x0 must be numbers"),
        (["model.py:loss", "--plot", "model.py"], "must end in .png"),
        (["model.py:loss", "--checkpoint", "model.py"], "not a diffopt checkpoint"),
    ],
)
def test_a_mistake_gets_one_line(command, words, message):
    code, found = command("minimize", *words)
    assert code == 2
    assert message in found["error"]


def test_help_and_import_load_nothing_heavy():
    program = (
        "import sys, diffopt._cli.main as command; command.build_parser().format_help()\n"
        "assert not {'jax', 'numpy'} & set(sys.modules)\n"
        "import diffopt; diffopt.minimize, diffopt.check_gradient, diffopt.solvers\n"
        "assert not {'matplotlib', 'PIL', 'ezdxf', 'optax', 'tqdm'} & set(sys.modules)\n"
        "assert not sys.modules['jax'].config.jax_enable_x64"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_explain_solves_nothing(command):
    code, told, *_ = command("minimize", "model.py:loss", "--explain", "--json")
    assert (code, told["solver"], told["unknowns"]) == (0, "InteriorPoint()", 2)
    assert "model.py:" in str(told["kinks"])
    assert "fun" not in told


def test_a_wrong_flag_is_json_too(capsys):
    with pytest.raises(SystemExit) as ended:
        main(["minimize", "model.py:loss", "--bogus", "--json"])
    assert ended.value.code == 2
    assert "--bogus" in json.loads(capsys.readouterr().out)["error"]


@pytest.mark.parametrize("name", ["minimize", "compare"])
def test_ctrl_c_exits_with_130(command, monkeypatch, name):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("diffopt._solve.driver.Driver.advance", interrupt)
    monkeypatch.setattr("diffopt._solve.interior.Interior.advance", interrupt)
    assert command(name, "model.py:loss")[0] == 130


def test_ctrl_c_within_a_callback_of_the_collector_is_not_lost():
    program = """
import gc, signal, time
from diffopt._cli import interrupts
signal.signal(signal.SIGINT, signal.default_int_handler)
interrupts.repeat_if_lost()
gc.callbacks.append(lambda *_: gc.callbacks.clear() or signal.raise_signal(signal.SIGINT))
try:
    gc.collect()
    for _ in range(500):
        time.sleep(0.01)
except KeyboardInterrupt:
    raise SystemExit(130)
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 130
