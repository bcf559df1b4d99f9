"""Where chunks are solved: in this process, or on Dask workers. Both keep only a few in flight."""

import concurrent.futures
import contextlib
import itertools
import logging
import queue
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import jax

from marc_jax.runtime.devices import select_devices
from marc_jax.sweep.chunks import Chunk, Task, solve_chunk

# With two chunks under way, one's sampling and carrier allocation overlap the other's device work.
_THREADS = 2
_CONNECT_SECONDS = 15
_POLL_SECONDS = 2
_SCHEDULER_LOST = "lost the Dask scheduler; finished chunks are kept, so run the sweep again"


def solve_here(tasks: Iterator[Task], devices: Sequence[jax.Device]) -> Generator[Chunk, None, None]:
    pool = concurrent.futures.ThreadPoolExecutor(_THREADS, thread_name_prefix="sweep")
    try:
        # One more waits in the queue, so that no thread idles while a chunk is written.
        pending = {pool.submit(solve_chunk, task, devices) for task in itertools.islice(tasks, _THREADS + 1)}
        while pending:
            done, pending = concurrent.futures.wait(pending, return_when="FIRST_COMPLETED")
            for future in sorted(done, key=lambda future: future.exception() is not None):
                yield future.result()
                pending.update(pool.submit(solve_chunk, task, devices) for task in itertools.islice(tasks, 1))
    finally:
        pool.shutdown(cancel_futures=True)


def import_dask() -> Any:
    try:
        import distributed
    except ImportError:
        raise ValueError(
            "workers and schedulers need Dask: run pip install '.[cluster]' in marc-jax's folder"
        ) from None
    return distributed


def solve_on_cluster(
    tasks: Iterator[Task],
    workers: int | None,
    scheduler: str | None,
    device: str,
    notify: Callable[[str], None],
) -> Generator[Chunk, None, None]:
    """Results travel back through Dask, which also runs a lost worker's chunks again."""
    distributed = import_dask()
    with contextlib.ExitStack() as stack:
        cluster = scheduler or stack.enter_context(_local_cluster(workers))
        client = stack.enter_context(
            distributed.Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
        )
        pending: set[Any] = set()
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threads = None
        while True:
            try:
                before, threads = threads, sum(client.nthreads().values())
            except OSError:
                raise OSError(_SCHEDULER_LOST) from None
            if threads == 0 != before:
                notify("waiting for a Dask worker to join")
            for task in itertools.islice(tasks, max(0, 2 * max(threads, 1) - len(pending))):
                future = client.submit(_Job(task, device), key=f"chunk-{uuid.uuid4().hex}")
                future.add_done_callback(finished.put)
                pending.add(future)
            if not pending:
                return
            try:
                future = finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            pending.remove(future)
            yield _result(future)


class _Job:
    """A task as a callable, so that Dask does not look inside it for graph keys."""

    def __init__(self, task: Task, device: str) -> None:
        self.task, self.device = task, device

    def __call__(self) -> Chunk:
        return solve_chunk(self.task, select_devices(self.device))


def _result(future: Any) -> Chunk:
    try:
        return future.result()
    except import_dask().KilledWorker:
        raise OSError(
            "one chunk's workers keep dying, probably out of memory; resume with a smaller chunk size"
        ) from None
    except concurrent.futures.CancelledError:
        raise OSError(_SCHEDULER_LOST) from None


@contextlib.contextmanager
def _local_cluster(workers: int | None) -> Iterator[Any]:
    import dask

    settings = {
        "distributed.worker.multiprocessing-method": "spawn",
        # Dask's defaults slow large allocations, and would stay in this process's environment.
        "distributed.nanny.pre-spawn-environ": {},
    }
    with (
        dask.config.set(settings),
        import_dask().LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            # Even without a dashboard the scheduler serves HTTP, by default on a fixed port.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
            silence_logs=logging.ERROR,
            # The workers may share a GPU.
            env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
        ) as cluster,
    ):
        yield cluster
