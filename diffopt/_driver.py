"""Run the compiled loop in stretches, so that Python can show progress between them."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import lax

from diffopt._control import is_traced
from diffopt._loop import Run, advance, is_running
from diffopt._one_kernel import as_one_kernel, fits_one_kernel
from diffopt._status import Status
from diffopt._task import Task
from diffopt.solvers._base import Solver

_STRETCH_SECONDS = 0.2
_TRACED_STRETCH = 100


def drive(task: Task, run: Run, solver: Solver, max_steps: int, progress: bool) -> Run:
    if is_traced((task, run)):
        return _drive_traced(task, run, solver, max_steps, progress)
    advance_here = _fastest_advance(task, run, solver)
    with _progress_bar(progress) as show:
        nit, stretch = int(run.nit), 8
        while nit < max_steps and int(run.status) == Status.RUNNING:
            started = time.perf_counter()
            run = advance_here(task, run, min(nit + stretch, max_steps))
            nit = int(run.nit)
            room = _STRETCH_SECONDS / (time.perf_counter() - started + 1e-9)
            stretch = max(1, int(stretch * min(room, 64)))
            if show:
                show(nit, task.sign * float(run.best.fun))
    return run


def _fastest_advance(task: Task, run: Run, solver: Solver) -> Callable[[Task, Run, int], Run]:
    devices = run.best_x.devices()
    on_one_cpu = len(devices) == 1 and next(iter(devices)).platform == "cpu"
    return functools.partial(_advance_on_cpu if on_one_cpu else advance, solver=solver)


_REFUSED_KERNELS: set[Any] = set()


def _advance_on_cpu(task: Task, run: Run, until: int, solver: Solver) -> Run:
    kind = (jax.tree.structure(task), solver)
    if kind not in _REFUSED_KERNELS:
        try:
            return _advance_in_one_kernel(task, run, until, solver)
        except jax.errors.JaxRuntimeError as error:
            if "UNIMPLEMENTED" not in str(error):
                raise
            _REFUSED_KERNELS.add(kind)
    return advance(task, run, until, solver)


@functools.partial(jax.jit, static_argnames="solver")
def _advance_in_one_kernel(task: Task, run: Run, until: int, solver: Solver) -> Run:
    plain = functools.partial(advance, solver=solver)
    fits = fits_one_kernel(jax.make_jaxpr(plain)(task, run, until).jaxpr)
    return (as_one_kernel(plain) if fits else plain)(task, run, until)


def _drive_traced(task: Task, run: Run, solver: Solver, max_steps: int, progress: bool) -> Run:
    if not progress:
        return advance(task, run, max_steps, solver)
    stack = contextlib.ExitStack()
    bar: list[Any] = []

    def report(nit: Any, best: Any) -> None:
        if not bar:
            bar.append(stack.enter_context(_progress_bar(True)))
        bar[0](int(nit), float(best))

    def close() -> None:
        stack.close()
        bar.clear()

    def stretch(run: Run) -> Run:
        run = advance(task, run, lax.min(run.nit + _TRACED_STRETCH, max_steps), solver)
        jax.debug.callback(report, run.nit, task.sign * run.best.fun, ordered=True)
        return run

    run = lax.while_loop(lambda run: is_running(run) & (run.nit < max_steps), stretch, run)
    jax.debug.callback(close, ordered=True)
    return run


@contextlib.contextmanager
def _progress_bar(wanted: bool) -> Iterator[Callable[[int, float], None] | None]:
    if not wanted:
        yield None
        return
    from tqdm.auto import tqdm

    # No total: the step limit says nothing about how long a solve takes.
    with tqdm(desc="diffopt", unit=" steps") as bar:

        def show(nit: int, best: float) -> None:
            bar.set_postfix_str(f"best {best:.10g}", refresh=False)
            bar.update(nit - bar.n)

        yield show
