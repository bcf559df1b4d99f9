"""Solving chunks on Dask workers. Nothing here waits on the cluster for long, so that a stall gets told."""

import asyncio
import concurrent.futures
import contextlib
import itertools
import logging
import time
import uuid
from collections.abc import Awaitable, Callable, Generator, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

from marc_jax.runtime.devices import select_devices
from marc_jax.sweep.chunks import Chunk, Task, solve_chunk
from marc_jax.sweep.stalls import MEMORY_ADVICE, RESUME, StallWatch, Workers, stuck_workers

_CONNECT_SECONDS = 15
_POLL_SECONDS = 2
_SCHEDULER_LOST = f"lost the Dask scheduler. {RESUME}"

T = TypeVar("T")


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
    with contextlib.ExitStack() as stack:
        cluster = scheduler or stack.enter_context(_local_cluster(workers))
        client = stack.enter_context(_connect(cluster))
        flight = stack.enter_context(contextlib.closing(_InFlight(client, device)))
        watch = StallWatch(notify, own_workers=scheduler is None)
        threads, asked = 1, time.monotonic()
        survey: Future[tuple[Workers, set[str]]] | None = _start(client, _survey)
        while True:
            for task in itertools.islice(tasks, max(0, 2 * threads - len(flight.pending))):
                flight.submit(task)
            if not flight.pending:
                return
            awaited: list[Future[Any]] = [*flight.pending, *([survey] if survey else [])]
            concurrent.futures.wait(awaited, _POLL_SECONDS, "FIRST_COMPLETED")
            for chunk in flight.finished():
                watch.chunk_finished()
                yield chunk
            now = time.monotonic()
            if survey is None:
                if now - asked >= _POLL_SECONDS:
                    survey, asked = _start(client, _survey), now
            elif survey.done():
                (present, stranded), survey = _outcome(survey), None
                watch.observe(present, now)
                threads = max(1, sum(worker["nthreads"] for worker in present.values()))
                flight.submit_again(stranded)
            else:
                watch.scheduler_silent(asked, now)


class _InFlight:
    """The chunks that have been submitted and not yet handed on."""

    def __init__(self, client: Any, device: str) -> None:
        self._client, self._device = client, device
        self.pending: dict[Future[Chunk], tuple[str, Task]] = {}

    def submit(self, task: Task) -> None:
        key, job = f"chunk-{uuid.uuid4().hex}", _Job(task, self._device)
        self.pending[_start(self._client, lambda client: _solve(client, job, key))] = key, task

    def submit_again(self, keys: set[str]) -> None:
        for future, (key, task) in list(self.pending.items()):
            if key in keys and future.cancel():
                del self.pending[future]
                self.submit(task)

    def finished(self) -> Iterator[Chunk]:
        """Results come before errors, so that they are stored."""
        done = [future for future in self.pending if future.done()]
        for future in sorted(done, key=lambda future: future.cancelled() or future.exception() is not None):
            del self.pending[future]
            yield _outcome(future)

    def close(self) -> None:
        for future in self.pending:
            future.cancel()


class _Job:
    """A task as a callable, so that Dask does not look inside it for graph keys."""

    def __init__(self, task: Task, device: str) -> None:
        self.task, self.device = task, device

    def __call__(self) -> Chunk:
        return solve_chunk(self.task, select_devices(self.device))


def _start(client: Any, request: Callable[[Any], Awaitable[T]]) -> Future[T]:
    """Run `request` in the client's own thread. Dask's blocking calls can wait for ever on a lost peer."""

    async def run() -> T:
        if client.status != "running":
            raise OSError(_SCHEDULER_LOST)
        return await request(client)

    if client.status != "running":
        raise OSError(_SCHEDULER_LOST)
    return asyncio.run_coroutine_threadsafe(run(), client.loop.asyncio_loop)


def _outcome(future: Future[T]) -> T:
    if future.cancelled():  # By a client that closes itself.
        raise OSError(_SCHEDULER_LOST)
    return future.result()


async def _solve(client: Any, job: _Job, key: str) -> Chunk:
    future = client.submit(job, key=key)
    # Waiting apart from `gather`, which logs tracebacks when it is cancelled.
    ended: Future[Any] = Future()
    ended.set_running_or_notify_cancel()
    future.add_done_callback(ended.set_result)
    try:
        await asyncio.wrap_future(ended)
        return await client.gather(future, asynchronous=True)
    except import_dask().KilledWorker:
        cause = "one chunk's workers keep dying, probably out of memory"
        raise OSError(f"{cause}; {MEMORY_ADVICE}. {RESUME}") from None
    except (concurrent.futures.CancelledError, OSError):
        if future.status == "error":  # The chunk's own.
            raise
        raise OSError(_SCHEDULER_LOST) from None
    finally:
        future.release()


async def _survey(client: Any) -> tuple[Workers, set[str]]:
    """The workers, and the keys that wait on a paused one while another could run them."""
    scheduler = client.scheduler
    try:
        workers = (await scheduler.identity())["workers"]
        stuck = stuck_workers(workers)
        if not stuck or all(worker["status"] != "running" for worker in workers.values()):
            return workers, set()
        # Dask moves tasks only from a worker that has more of them than threads.
        assigned = await scheduler.processing()
    except OSError:
        raise OSError(_SCHEDULER_LOST) from None
    return workers, {key for address in stuck for key in assigned.get(address, ())}


@contextlib.contextmanager
def _connect(cluster: Any) -> Iterator[Any]:
    try:
        client = import_dask().Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise OSError(f"cannot reach the Dask scheduler ({error}); check that it runs there") from None
    try:
        yield client
    finally:
        # A silent scheduler cannot be taken leave of, which must not hide why the sweep ended.
        with contextlib.suppress(TimeoutError):
            client.close()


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
