"""Run a user's Python file, and find in it what the options name."""

import argparse
import contextlib
import importlib.machinery
import importlib.util
import json
import re
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from diffopt._base.inputs import lists_as_arrays
from diffopt._base.options import require_count
from diffopt._files.output import require_writable


class UserFile:
    def __init__(self, path: Path, module: Any, options: argparse.Namespace, name: str) -> None:
        self._path, self._module, self._options = path, module, options
        self.fun = self._function(name)
        self.x0 = self._value(options.x0, "--x0")
        self.args = tuple(self._value([text], "--args") for text in options.args)

    @property
    def grad(self) -> Any:
        return self._function(self._options.grad)

    def solve_options(self) -> dict[str, Any]:
        """The keywords of `minimize`."""
        ineq, eq = self._function(self._options.ineq), self._function(self._options.eq)
        return {"args": self.args, "grad": self.grad, "ineq": ineq, "eq": eq} | self.limits()

    def limits(self) -> dict[str, Any]:
        given = self._options
        sides = [(given.lower, "--lower"), (given.upper, "--upper")]
        bounds = tuple(words and self._value(words, flag) for words, flag in sides)
        return {
            "bounds": bounds if given.lower or given.upper else None,
            "max_steps": given.max_steps and require_count("--max-steps", given.max_steps, 0),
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
    if options.plot is not None:
        require_writable(options.plot, (".png", ".svg", ".pdf"))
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
    except SystemExit as error:
        raise ValueError(
            f"{path}, line {_last_line_in(loader.path, error)}: the file exits when it is run "
            f'({error.code!r}); put that under if __name__ == "__main__"'
        ) from error
    except Exception as error:
        line = _last_line_in(loader.path, error)
        if line is None and isinstance(error, ValueError | TypeError | OSError | MemoryError):
            raise
        place = path if line is None else f"{path}, line {line}"
        raise ValueError(f"{place}: {type(error).__name__}: {error}".splitlines()[0]) from error
    finally:
        sys.path.remove(folder)


def _last_line_in(filename: str, error: BaseException | None) -> int | None:
    while error is not None:
        frames = traceback.extract_tb(error.__traceback__)
        if lines := [frame.lineno for frame in frames if frame.filename == filename]:
            return lines[-1]
        error = error.__cause__
    return None
