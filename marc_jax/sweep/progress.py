"""What a running sweep says on standard error."""

import contextlib
import datetime
import time
from collections.abc import Callable, Iterator

from marc_jax.io.text import printable

_LOG_SECONDS = 30
_ESTIMATE_SECONDS = 2


class Reporter:
    def __init__(self, progress: bool) -> None:
        from rich.console import Console

        self._progress = progress
        self._console = Console(stderr=True, markup=False, emoji=False, highlight=False)

    def warn(self, message: str) -> None:
        self._console.print(printable(message), soft_wrap=True)

    def inform(self, message: str) -> None:
        if self._progress:
            self.warn(message)

    @contextlib.contextmanager
    def bar(self, done: int, total: int) -> Iterator[Callable[[int], None]]:
        """Yields the function that reports finished work. A log file gets a line now and then instead."""
        from rich import progress

        if done:
            self.inform(f"resuming: {done / total:.0%} is already done")
        live = self._progress and (self._console.is_terminal or self._console.is_jupyter)
        bar = progress.Progress(
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.description}"),
            console=self._console,
            refresh_per_second=2,
            disable=not live,
        )
        task = bar.add_task("starting", total=total, completed=done)
        logged = -float("inf")
        first: tuple[float, int] | None = None

        def advance(work: int) -> None:
            nonlocal done, first, logged
            if not work:
                return
            now, done = time.monotonic(), done + work
            # The clock starts after the first chunk, which pays for compilation.
            first = first or (now, done)
            seconds, left = now - first[0], "estimating the time left"
            if done == total or seconds > _ESTIMATE_SECONDS:
                remaining = seconds * (total - done) / max(done - first[1], 1)
                left = f"{datetime.timedelta(seconds=round(remaining))} left"
            bar.update(task, completed=done, description=left)
            if not live and (now - logged > _LOG_SECONDS or done == total):
                logged = now
                self.inform(f"{done / total:.0%} done, {left}")

        with bar if live else contextlib.nullcontext():
            yield advance
