"""Ctrl-C, at the two moments when Python would make a traceback of it or lose it."""

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def ending_at_once() -> Iterator[None]:
    """For imports, which turn a KeyboardInterrupt into other errors."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # as in a background job, which ignores it
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def repeat_if_lost() -> None:
    """Python drops an exception that is raised in JAX's callback for the garbage collector."""
    report = sys.unraisablehook

    def hook(lost: Any) -> None:
        if isinstance(lost.exc_value, KeyboardInterrupt):
            threading.Timer(0.01, _thread.interrupt_main).start()
        else:
            report(lost)

    sys.unraisablehook = hook
