"""What a running sweep says on standard error."""

import contextlib
from collections.abc import Callable

from marc_jax.io.text import printable
from marc_jax.runtime.progress import error_console, progress_bar


class Reporter:
    def __init__(self, progress: bool) -> None:
        self._progress = progress
        self._console = error_console()

    def warn(self, message: str) -> None:
        self._console.print(printable(message), soft_wrap=True)

    def inform(self, message: str) -> None:
        if self._progress:
            self.warn(message)

    def bar(self, done: int, total: int) -> contextlib.AbstractContextManager[Callable[[int], None]]:
        """Gives the function that reports finished work."""
        if done:
            self.inform(f"resuming: {done / total:.0%} is already done")
        return progress_bar(done, total) if self._progress else contextlib.nullcontext(lambda work: None)
