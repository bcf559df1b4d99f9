import contextlib
import json
import multiprocessing
import os
import subprocess
import sys
import threading
import time

import pytest

from marc_jax.sweep import chunks, executors, open_sweep
from marc_jax.sweep.store import ChunkStore
from tests.sweep.helpers import CONFIG, DEMANDS, assert_same, run


@pytest.mark.costly
def test_four_devices_give_the_results_of_one_and_need_no_dask(tmp_path, expected):
    # xarray reaches for an installed dask itself. .ci/install-check runs a sweep where there is none.
    script = f"""
import sys
sys.modules["distributed"] = None
from marc_jax.sweep import run_sweep
run_sweep({CONFIG!r}, sys.argv[1], chunk=30, plots=False)
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", script, tmp_path / "four"]
    process = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert process.returncode == 0 and "4 x cpu" in process.stderr, process.stderr
    with open_sweep(tmp_path / "four") as four:
        assert_same(four, expected)


def test_two_chunks_are_under_way_at_once(tmp_path, monkeypatch, expected):
    pair = threading.Barrier(2, timeout=60)

    def meet_and_solve(task, devices):
        pair.wait()
        return chunks.solve_chunk(task, devices)

    monkeypatch.setattr(executors, "solve_chunk", meet_and_solve)
    assert_same(run(tmp_path), expected)


@pytest.mark.costly
def test_local_workers_are_spawned_stay_on_loopback_and_survive_a_kill(tmp_path, monkeypatch, expected):
    pytest.importorskip("distributed")
    import dask
    import psutil

    write, listening, killed = ChunkStore.write, set(), []
    others = set(multiprocessing.active_children())

    def write_and_kill(store, chunk):
        write(store, chunk)
        if not killed:
            workers = set(multiprocessing.active_children()) - others
            assert [type(worker) for worker in workers] == [multiprocessing.context.SpawnProcess] * 2
            for pid in (os.getpid(), *(worker.pid for worker in workers)):
                sockets = psutil.Process(pid).net_connections()
                listening.update(socket.laddr.ip for socket in sockets if socket.status == "LISTEN")
            killed.append(workers.pop())
            killed[0].kill()

    monkeypatch.setattr(ChunkStore, "write", write_and_kill)
    monkeypatch.setattr(executors, "solve_here", None)
    with dask.config.set({"distributed.worker.multiprocessing-method": "fork"}):
        assert_same(run(tmp_path, chunk=7, workers=2), expected)
    assert killed and listening == {"127.0.0.1"}
    assert set(multiprocessing.active_children()) == others


@pytest.mark.costly
def test_joins_a_scheduler_and_leaves_it_running(tmp_path, expected):
    pytest.importorskip("distributed")
    record, elsewhere = tmp_path / "scheduler.json", tmp_path / "worker"
    elsewhere.mkdir()
    local = [
        "--host=127.0.0.1",
        "--no-dashboard",
        "--dashboard-address=127.0.0.1:0",
        f"--scheduler-file={record}",
    ]
    with contextlib.ExitStack() as stack:
        processes = []
        for arguments in (["scheduler", "--port=0"], ["worker", "--no-nanny", "--nthreads=1"]):
            command = [sys.executable, "-m", "dask", *arguments, *local]
            processes.append(stack.enter_context(subprocess.Popen(command, cwd=elsewhere)))
            stack.callback(processes[-1].kill)
        while not (record.exists() and record.read_text().rstrip().endswith("}")):
            assert processes[0].poll() is None
            time.sleep(0.05)
        address = json.loads(record.read_text())["address"]
        assert_same(run(tmp_path / "out", chunk=7, scheduler=address), expected)
        goal = DEMANDS | {"goal": "energy-efficiency", "circuit_power": 2}
        assert_same(run(tmp_path / "goal", goal, chunk=7, scheduler=address), run(tmp_path / "here", goal))
        assert [process.poll() for process in processes] == [None, None]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chunk": 0}, "chunk must be"),
        ({"workers": 0}, "workers must be"),
        ({"workers": 2, "scheduler": "unused"}, "not both"),
        ({"scheduler": ""}, "must be an address"),
        ({"device": "cpu:99"}, "no device"),
        ({"device": []}, "list of JAX devices"),
        ({"workers": 2}, "need Dask"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(tmp_path, monkeypatch, options, message):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ValueError, match=message):
        run(tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
