"""Runs blocks in threads, so that the calling thread stays free for Ctrl-C and for showing progress.

XLA leaves CPU cores idle on arrays this small, and one block's host work overlaps another's device work.
"""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from marc_jax.runtime.devices import default_device, enable_x64, setting, usable_cores

#: Solves the realisations in a slice of the flattened batch, and reports how many of them are finished.
BlockSolver = Callable[[slice, Callable[[int], None]], Any]

_POLL_SECONDS = 0.1
_worker = threading.local()


def stop_if_asked() -> None:
    """For long loops in a block: ends it once the solve was interrupted, or another block failed."""
    if hasattr(_worker, "stop") and _worker.stop.is_set():
        raise CancelledError


def submit(pool: ThreadPoolExecutor, work: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Once the main thread has ended, as in an `atexit` handler, pools take no work, and it is done here."""
    with contextlib.suppress(RuntimeError):
        return pool.submit(work, *arguments)
    future: Future[Any] = Future()
    future.set_result(work(*arguments))
    return future


def map_blocks(
    solve_rows: BlockSolver, count: int, size: int, progress: Callable[[int], object] | None = None
) -> list[Any]:
    """`solve_rows` on each block of at most `size` of `count` realisations. An empty batch is one block.

    `progress` hears now and then how many are finished in all.
    """
    starts = range(0, max(count, 1), size)
    finished, stop = dict.fromkeys(starts, 0), threading.Event()
    # These settings are per thread when set with a `with` block.
    wide, device = setting("jax_enable_x64"), setting("jax_default_device")

    def solve_from(start: int) -> Any:
        _worker.stop = stop
        with (
            jax.core.eval_context(),
            enable_x64(wide),
            jax.default_device(device),
            np.errstate(over="ignore"),
        ):
            return solve_rows(
                slice(start, min(start + size, count)), lambda done: finished.update({start: done})
            )

    pool = ThreadPoolExecutor(max(usable_cores(), 2) if default_device().platform == "cpu" else 2)
    try:
        futures = [submit(pool, solve_from, start) for start in starts]
        pending = set(futures)
        while pending:
            done, pending = wait(pending, _POLL_SECONDS, FIRST_EXCEPTION)
            for future in done:
                future.result()
            if progress is not None:
                progress(sum(finished.values()))
        return [future.result() for future in futures]
    except Exception:
        # What comes next may need the memory that the other blocks hold.
        stop.set()
        pool.shutdown(cancel_futures=True)
        raise
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
