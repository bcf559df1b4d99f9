"""What a running sweep says on standard error."""

import contextlib
import datetime
import time
from collections.abc import Callable, Iterator

_LOG_SECONDS = 30


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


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
        started, logged, finished = time.monotonic(), -float("inf"), 0

        def advance(work: int) -> None:
            nonlocal logged, finished
            if not work:
                return
            finished += work
            now = time.monotonic()
            seconds = (now - started) * (total - done - finished) / finished
            left = f"{datetime.timedelta(seconds=round(seconds))} left"
            bar.update(task, advance=work, description=left)
            if not live and (now - logged > _LOG_SECONDS or done + finished == total):
                logged = now
                self.inform(f"{(done + finished) / total:.0%} done, {left}")

        with bar if live else contextlib.nullcontext():
            yield advance
