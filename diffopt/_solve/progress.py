"""The progress bar."""

from typing import Any


class ProgressBar:
    """Opens at the first update. It has no total: the step limit says little about the time."""

    def __init__(self) -> None:
        self._bar: Any = None

    def update(self, nit: Any, best: Any) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="diffopt", unit=" steps")
        self._bar.set_postfix_str(f"best {float(best):.10g}", refresh=False)
        self._bar.update(int(nit) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
