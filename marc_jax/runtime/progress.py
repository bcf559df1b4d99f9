"""Shows on standard error how far a solve or a sweep has come."""

import contextlib
import datetime
import time
from collections.abc import Callable, Iterator
from typing import Any

_LOG_SECONDS = 30
_ESTIMATE_SECONDS = 2


def in_steps(advance: Callable[[int], object]) -> Callable[[int], None]:
    """Takes totals, and tells `advance` of each rise. Work that is done again counts once."""
    highest = 0

    def note(total: int) -> None:
        nonlocal highest
        if total > highest:
            advance(total - highest)
            highest = total

    return note


def error_console() -> Any:
    from rich.console import Console

    return Console(stderr=True, markup=False, emoji=False, highlight=False)


@contextlib.contextmanager
def progress_bar(done: int, total: int, delay: float = 0) -> Iterator[Callable[[int], None]]:
    """Yields the function that reports finished work. A log file gets a line now and then instead of a bar.

    With a `delay`, nothing shows until that many seconds after the first report, so quick work stays silent.
    """
    first: tuple[float, int] | None = None
    with contextlib.ExitStack() as stack:
        show = None if delay else stack.enter_context(_display(done, total))

        def advance(work: int) -> None:
            nonlocal done, first, show
            if not work:
                return
            now, done = time.monotonic(), done + work
            # The clock starts after the first work, which pays for compilation.
            first = first or (now, done)
            seconds, left = now - first[0], "estimating the time left"
            if seconds < delay:
                return
            if done == total or seconds > _ESTIMATE_SECONDS:
                remaining = seconds * (total - done) / max(done - first[1], 1)
                left = f"{datetime.timedelta(seconds=round(remaining))} left"
            show = show or stack.enter_context(_display(done, total))
            show(now, done, left)

        yield advance


@contextlib.contextmanager
def _display(done: int, total: int) -> Iterator[Callable[[float, int, str], None]]:
    from rich import progress

    console, logged = error_console(), -float("inf")

    def log(now: float, done: int, left: str) -> None:
        nonlocal logged
        if now - logged > _LOG_SECONDS or done == total:
            logged = now
            console.print(f"{done / total:.0%} done, {left}", soft_wrap=True)

    if not (console.is_terminal or console.is_jupyter):
        yield log
        return
    columns = progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeElapsedColumn()
    with progress.Progress(*columns, "{task.description}", console=console, refresh_per_second=2) as bar:
        task = bar.add_task("starting", total=total, completed=done)
        yield lambda _, done, left: bar.update(task, completed=done, description=left)
