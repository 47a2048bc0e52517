"""Keep the user's code on the thread that called, while compiled code runs.

XLA calls back on threads of its own. These lack all that belongs to the caller's: JAX's mode,
NumPy's handling of errors, context variables, connections to a database.
"""

import concurrent.futures
import queue
from collections.abc import Callable
from typing import Any, TypeVar

Answer = TypeVar("Answer")


class Caller:
    """The first exception on its thread is kept in `error`, and after it nothing more is run."""

    def __init__(self) -> None:
        self.error: BaseException | None = None
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._unanswered: Any = None

    def ask(self, function: Callable[[], Answer]) -> Answer | None:
        """`function()` on the caller's thread, from any other. None after an error."""
        reply: queue.SimpleQueue[Answer | None] = queue.SimpleQueue()
        self._requests.put((function, reply))
        return reply.get()

    def serve_during(self, job: Callable[[], Answer]) -> Answer:
        """`job()` on a new thread, while this one answers what is asked."""
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            outcome = pool.submit(job)
            outcome.add_done_callback(lambda _: self._requests.put(None))
            while not outcome.done():
                try:
                    self._answer_one()
                except BaseException as error:  # Ctrl-C too; it cannot pass through compiled code
                    self.error = self.error or error
            return outcome.result()

    def _answer_one(self) -> None:
        self._unanswered = self._unanswered or self._requests.get()
        if self._unanswered is not None:
            function, reply = self._unanswered
            reply.put(function() if self.error is None else None)
            self._unanswered = None
