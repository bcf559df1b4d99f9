"""Stalls on a real scheduler. Its workers are threads of this process, so they share compiled programs."""

import logging
import time

import pytest

from marc_jax.sweep import cluster, stalls
from marc_jax.sweep.progress import Reporter
from marc_jax.sweep.store import ChunkStore
from tests.sweep.helpers import assert_same, run

pytestmark = pytest.mark.costly


@pytest.fixture
def dask_cluster(monkeypatch):
    distributed = pytest.importorskip("distributed")
    import dask

    monkeypatch.setattr(cluster, "_POLL_SECONDS", 0.05)
    # A worker over its limit pauses, and nothing else happens to it.
    memory = {f"distributed.worker.memory.{name}": False for name in ("target", "spill", "terminate")}
    with (
        dask.config.set(memory | {"distributed.worker.profile.enabled": False}),
        distributed.LocalCluster(
            n_workers=0,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as running,
    ):
        yield running


def add_worker(dask_cluster, memory_limit=0):
    name = f"worker-{len(dask_cluster.worker_spec)}"
    options = dask_cluster.new_spec["options"] | {"nthreads": 2, "memory_limit": memory_limit}
    dask_cluster.worker_spec[name] = dask_cluster.new_spec | {"options": options}
    dask_cluster.sync(dask_cluster._correct_state)
    return dask_cluster.workers[name]


def on_warning(monkeypatch, actions):
    """Each action runs, and is removed, when a warning first holds its text."""

    def warn(reporter, message):
        for text in [text for text in actions if text in message]:
            actions.pop(text)()

    monkeypatch.setattr(Reporter, "warn", warn)
    return actions


def test_a_paused_worker_ends_the_sweep_with_its_cause(tmp_path, monkeypatch, capsys, dask_cluster):
    monkeypatch.setattr(stalls, "_GIVE_UP_SECONDS", 0)
    # The same limit would end the sweep at the first poll that the scheduler is slow to answer.
    monkeypatch.setattr(stalls.StallWatch, "scheduler_silent", lambda watch, since, now: None)
    solve = cluster.solve_chunk

    def solve_once_paused(task, devices):
        while worker.status.name == "running":
            time.sleep(0.01)
        return solve(task, devices)

    worker = add_worker(dask_cluster, memory_limit="10MB")
    monkeypatch.setattr(cluster, "solve_chunk", solve_once_paused)
    with pytest.raises(OSError, match="every Dask worker is paused.*--memory-limit"):
        run(tmp_path, scheduler=dask_cluster.scheduler_address)
    assert "no progress: every Dask worker is paused" in capsys.readouterr().err


def test_a_sweep_says_when_it_has_no_workers_and_goes_on_when_one_joins(
    tmp_path, monkeypatch, expected, dask_cluster
):
    workers, write = [], ChunkStore.write

    def join():
        workers.append(add_worker(dask_cluster))

    def write_and_end_the_job(store, chunk):
        write(store, chunk)
        if len(workers) == 1:
            dask_cluster.sync(workers[0].close)

    monkeypatch.setattr(ChunkStore, "write", write_and_end_the_job)
    unheard = on_warning(monkeypatch, {"none yet": join, "no workers are left": join})
    assert_same(run(tmp_path, scheduler=dask_cluster.scheduler_address), expected)
    assert not unheard


def test_chunks_that_wait_on_a_paused_worker_move_to_another(tmp_path, monkeypatch, expected, dask_cluster):
    from distributed.core import Status

    first = add_worker(dask_cluster)
    # It pauses just as its first chunk arrives, too late for the scheduler to know.
    receive = first.stream_handlers["compute-task"]

    def pause_and_receive(**message):
        first.status = Status.paused
        receive(**message)

    first.stream_handlers["compute-task"] = pause_and_receive
    unheard = on_warning(monkeypatch, {"every Dask worker is paused": lambda: add_worker(dask_cluster)})
    assert_same(run(tmp_path, scheduler=dask_cluster.scheduler_address), expected)
    assert not unheard


def test_a_lost_scheduler_is_an_error_and_finished_chunks_are_kept(
    tmp_path, monkeypatch, expected, dask_cluster, solved
):
    write = ChunkStore.write

    def write_and_cut_off(store, chunk):
        write(store, chunk)
        for stream in list(dask_cluster.scheduler.client_comms.values()):
            dask_cluster.loop.add_callback(stream.comm.abort)

    add_worker(dask_cluster)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="lost the Dask scheduler"):
        patch.setattr(ChunkStore, "write", write_and_cut_off)
        run(tmp_path, chunk=20, scheduler=dask_cluster.scheduler_address)
    kept = len(list((tmp_path / "chunks").iterdir()))
    assert_same(run(tmp_path), expected)
    assert kept and len(solved) == 6 - kept


def test_a_chunks_own_error_is_not_blamed_on_the_cluster(tmp_path, monkeypatch, dask_cluster):
    def fail(task, devices):
        raise OSError("the worker's own trouble")

    monkeypatch.setattr(cluster, "solve_chunk", fail)
    add_worker(dask_cluster)
    with pytest.raises(OSError, match="the worker's own trouble"):
        run(tmp_path, scheduler=dask_cluster.scheduler_address)
