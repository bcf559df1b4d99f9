"""Solving chunks in this process, with only a few in flight."""

import concurrent.futures
import itertools
from collections.abc import Generator, Iterator, Sequence

import jax

from marc_jax.sweep.chunks import Chunk, Task, solve_chunk

# With two chunks under way, one's sampling and carrier allocation overlap the other's device work.
_THREADS = 2


def solve_here(tasks: Iterator[Task], devices: Sequence[jax.Device]) -> Generator[Chunk, None, None]:
    pool = concurrent.futures.ThreadPoolExecutor(_THREADS, thread_name_prefix="sweep")
    try:
        # One more waits in the queue, so that no thread idles while a chunk is written.
        pending = {pool.submit(solve_chunk, task, devices) for task in itertools.islice(tasks, _THREADS + 1)}
        while pending:
            done, pending = concurrent.futures.wait(pending, return_when="FIRST_COMPLETED")
            for future in sorted(done, key=lambda future: future.exception() is not None):
                if future.exception() is not None:
                    # The others are waited for in any case, so their work is worth keeping.
                    pool.shutdown(cancel_futures=True)
                    yield from (x.result() for x in pending if not x.cancelled() and x.exception() is None)
                yield future.result()
                pending.update(pool.submit(solve_chunk, task, devices) for task in itertools.islice(tasks, 1))
    finally:
        pool.shutdown(cancel_futures=True)
