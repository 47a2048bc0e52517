"""A user's Python file, and the arguments that point into it."""

import argparse
import contextlib
import importlib.machinery
import importlib.util
import json
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

SOLVER_NAMES = (
    "r-algorithm",
    "bfgs",
    "lbfgs",
    "adaptive-step",
    "sliding-mode",
    "optax-lbfgs",
    "optax-adam",
)


def add_function_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("target", metavar="FILE.py:FUNCTION", help="a JAX function f(x, *args)")
    parser.add_argument(
        "--x0",
        nargs="+",
        default=["x0"],
        metavar="VALUE",
        help="numbers, JSON, or the name of a variable in the file (default: its x0)",
    )
    parser.add_argument(
        "--args", nargs="+", default=[], metavar="VALUE", help="further arguments, each like --x0"
    )
    parser.add_argument("--grad", metavar="NAME", help="a hand-written gradient in the file")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="a picture: .png, .svg or .pdf")


def add_solve_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ineq", metavar="NAME", help="a function whose values must be <= 0")
    parser.add_argument("--eq", metavar="NAME", help="a function whose values must be 0")
    parser.add_argument("--lower", nargs="+", metavar="VALUE", help="lower bounds, like --x0")
    parser.add_argument("--upper", nargs="+", metavar="VALUE", help="upper bounds, like --x0")
    parser.add_argument("--max-steps", type=int, metavar="N", help="the step limit")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="the time limit")


class UserFile:
    def __init__(self, path: Path, module: Any, options: argparse.Namespace, name: str) -> None:
        self._path, self._module, self._options = path, module, options
        self.fun = self._function(name)
        self.grad = self._function(options.grad)
        self.x0 = self._value(options.x0, "--x0")
        self.args = tuple(self._value([text], "--args") for text in options.args)

    def solve_options(self) -> dict[str, Any]:
        """The keywords of `minimize`."""
        given = self._options
        sides = [(given.lower, "--lower"), (given.upper, "--upper")]
        bounds = tuple(words and self._value(words, flag) for words, flag in sides)
        return {
            "args": self.args,
            "grad": self.grad,
            "ineq": self._function(given.ineq),
            "eq": self._function(given.eq),
            "bounds": bounds if given.lower or given.upper else None,
            "max_steps": given.max_steps,
            "time_limit": given.time_limit,
        }

    def _function(self, name: str | None) -> Any:
        if name is None or callable(getattr(self._module, name, None)):
            return name and getattr(self._module, name)
        own = [
            key
            for key, item in vars(self._module).items()
            if callable(item) and getattr(item, "__module__", None) == self._module.__name__
        ]
        raise ValueError(
            f"{self._path} has no function {name!r}; it has {', '.join(own) or 'none'}"
        )

    def _value(self, words: list[str], flag: str) -> Any:
        from diffopt._inputs import lists_as_arrays

        text = " ".join(words)
        with contextlib.suppress(ValueError):
            numbers = [float(word) for word in re.split(r"\s*,\s*|\s+", text.strip())]
            return lists_as_arrays(numbers) if len(numbers) > 1 else numbers[0]
        if text.isidentifier():
            if hasattr(self._module, text):
                return getattr(self._module, text)
            raise ValueError(f"{self._path} has no variable {text!r}; give values with {flag}")
        try:
            return lists_as_arrays(json.loads(text, parse_int=float))
        except json.JSONDecodeError as error:
            raise ValueError(
                f"{flag} must be numbers, JSON or a variable's name, not {text!r}"
            ) from error


@contextlib.contextmanager
def opened(options: argparse.Namespace) -> Iterator[UserFile]:
    """Run the file. An exception from its code becomes a message with the file's line."""
    file, _, name = options.target.rpartition(":")
    if not file or not name.isidentifier():
        raise ValueError(f"name the function as FILE.py:FUNCTION, not {options.target!r}")
    path = Path(file)
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    _require_picture_name(options.plot)
    loader = importlib.machinery.SourceFileLoader("_diffopt_user_file", str(path.resolve()))
    spec: Any = importlib.util.spec_from_loader(loader.name, loader)
    module = sys.modules[loader.name] = importlib.util.module_from_spec(spec)
    folder = str(path.resolve().parent)
    sys.path.append(folder)  # last, so that a neighbour called jax.py or json.py does no harm
    try:
        exec(compile(path.read_bytes(), loader.path, "exec"), vars(module))
        yield UserFile(path, module, options, name)
    except SyntaxError as error:
        raise ValueError(f"{error.filename}, line {error.lineno}: {error.msg}") from error
    except Exception as error:
        line = _last_line_in(loader.path, error)
        if line is None:
            raise
        summary = f"{type(error).__name__}: {error}".splitlines()[0]
        raise ValueError(f"{path}, line {line}: {summary}") from error
    finally:
        sys.path.remove(folder)


def _last_line_in(filename: str, error: BaseException | None) -> int | None:
    while error is not None:
        frames = traceback.extract_tb(error.__traceback__)
        if lines := [frame.lineno for frame in frames if frame.filename == filename]:
            return lines[-1]
        error = error.__cause__
    return None


def _require_picture_name(path: Path | None) -> None:
    """Before the work, so that a slip here does not lose its result."""
    if path is not None and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"--plot must end in .png, .svg or .pdf, not {path.name!r}")
    if path is not None and (path.is_dir() or not path.parent.is_dir()):
        raise ValueError(f"--plot cannot be written to {path}: name a file in a folder that exists")


def draw(path: Path | None, picture: Callable[[Any], Any]) -> None:
    """Save `picture(diffopt.plots)` if a path was given."""
    if path is not None:
        from diffopt import plots

        picture(plots).savefig(path, dpi=110)


def record_of(result: Any) -> dict[str, Any]:
    """A result for JSON."""
    record = {"status": str(result.status)}
    names = "success message x fun violation stationarity nit nfev solver".split()  # noqa: SIM905
    return record | {name: getattr(result, name) for name in names}
