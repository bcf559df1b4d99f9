import pytest

from marc_jax.sweep.stalls import StallWatch


def worker(now, status="running", executing=0):
    metrics = {"memory": 900 * 2**20, "task_counts": {"executing": executing}}
    return {"status": status, "last_seen": now - 1e6, "memory_limit": 2**30, "metrics": metrics}


@pytest.fixture
def said():
    return []


@pytest.fixture
def watch(said):
    return StallWatch(said.append, own_workers=False)


@pytest.mark.parametrize("status", ["running", "paused"])
def test_a_chunk_may_take_a_day(watch, said, status):
    for now in range(0, 86400, 100):
        watch.observe({"a": worker(now, status, executing=1)}, now)
    assert not said


def test_a_queue_of_jobs_is_waited_for_with_reminders(watch, said):
    for now in range(0, 3600, 10):
        watch.observe({}, now)
    assert len(said) == 12 and all("none yet" in line for line in said)
    watch.chunk_finished()
    watch.observe({}, 3600)
    assert "no workers are left" in said[12] and "wall time" in said[12]


def test_paused_workers_are_told_at_once_and_end_the_sweep_only_if_they_stay_so(watch, said):
    for now, status in [(0, "paused"), (500, "running"), (700, "paused"), (1200, "paused")]:
        watch.observe({"a": worker(now, status)}, now)
        assert "every Dask worker is paused" in said[-1] and "900 of 1,024 MiB" in said[-1]
    with pytest.raises(OSError, match="no progress for 10 minutes.*--memory-limit.*chunks are kept"):
        watch.observe({"a": worker(1400, "paused")}, 1400)


def test_one_paused_worker_among_others_is_told_without_flooding(watch, said):
    for now in range(0, 200, 2):
        watch.observe({"a": worker(now, "paused"), "b": worker(now)}, now)
        watch.chunk_finished()
    assert len(said) == 1 and "1 of 2 Dask workers paused" in said[0]


@pytest.mark.parametrize("progress", [False, True])
def test_workers_that_keep_dying_are_told_unless_chunks_finish(watch, said, progress):
    for now, address in enumerate("abcd"):
        watch.observe({address: worker(now)}, now)
        if progress:
            watch.chunk_finished()
    assert ["2 Dask workers have died" in line for line in said] == ([] if progress else [True])


def test_a_frozen_worker_is_named(watch, said):
    for now in (0, 20, 40):
        watch.observe({"frozen": worker(0, executing=1), "well": worker(now)}, now)
    assert len(said) == 1 and "frozen has not reported for 40 s" in said[0]


def test_a_silent_scheduler_is_told_and_then_given_up(watch, said):
    for now in (5, 40):
        watch.scheduler_silent(0, now)
    assert len(said) == 1 and "scheduler has not answered for 40 s" in said[0]
    with pytest.raises(OSError, match="has not answered.*chunks are kept"):
        watch.scheduler_silent(0, 700)


def test_the_sweeps_own_workers_get_time_to_restart_but_not_for_ever(said):
    watch = StallWatch(said.append, own_workers=True)
    for now in (0, 5, 40):
        watch.observe({}, now)
        assert len(said) == (now == 40)
    with pytest.raises(OSError, match="died and not restarted"):
        watch.observe({}, 700)
