"""Ctrl-C and progress."""

import _thread
import signal
import subprocess
import sys
import threading
import types

import jax
import numpy as np
import optax
import pytest

import marc_jax as mj
from marc_jax.methods.carriers import greedy, hungarian
from marc_jax.runtime import progress
from tests.support import as_numpy


@pytest.fixture(autouse=True)
def interruptible():
    """A process that a shell starts in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def sample(count, **fields):
    return as_numpy(mj.Scenario(**fields).sample(jax.random.key(0), count))


def workers_end(before):
    """The limit only keeps a failure from hanging the tests."""
    workers = set(threading.enumerate()) - before
    for worker in workers:
        worker.join(60)
    return not any(worker.is_alive() for worker in workers)


@pytest.mark.parametrize("count", [2, 5000])
def test_ctrl_c_ends_a_solve_and_its_threads(count, monkeypatch):
    endless = mj.Gradient(max_iterations=10**6, patience=10**7, optimizer=optax.sgd(0.1))
    problem, before, calls = sample(count), set(threading.enumerate()), iter(range(10**6))

    def read_and_interrupt(left):
        if next(calls) == 3:
            _thread.interrupt_main()
        return np.asarray(left)

    monkeypatch.setattr(jax, "device_get", read_and_interrupt)
    with pytest.raises(KeyboardInterrupt):
        mj.solve(problem, "direct", endless)
    assert workers_end(before)


@pytest.mark.parametrize(("module", "sources"), [(greedy, 2), (hungarian, 2), (hungarian, 3)])
def test_ctrl_c_ends_the_work_on_the_host(module, sources, monkeypatch):
    real, before, checks, interrupted = (
        module.stop_if_asked,
        set(threading.enumerate()),
        [],
        threading.Event(),
    )

    def interrupt_and_check():
        checks.append(None)
        _thread.interrupt_main()
        interrupted.wait(60)
        real()

    monkeypatch.setattr(module, "stop_if_asked", interrupt_and_check)
    with pytest.raises(KeyboardInterrupt):
        mj.assign_carriers(sample(4, sources=sources), "af", module.__name__.rpartition(".")[2])
    interrupted.set()
    assert workers_end(before) and len(checks) == 1


def test_a_solve_works_once_the_main_thread_has_ended():
    script = """
import atexit, numpy as np, marc_jax as mj
gains = np.ones((1, 1), np.float32)
problem = mj.Problem(gains, gains, gains[0], 1, 1)
atexit.register(lambda: print(mj.allocate_power(problem, "direct", [0], "equal").sum_rate))
"""
    assert float(subprocess.check_output([sys.executable, "-c", script])) == pytest.approx(0.5)


def test_progress_counts_every_realisation_once_in_the_calling_thread(capsys):
    problem, heard = sample(2500), []
    mj.solve(problem, "af", "greedy+equal", progress=lambda n: heard.append((n, threading.current_thread())))
    assert sum(n for n, _ in heard) == 2500 and {thread for _, thread in heard} == {
        threading.current_thread()
    }
    assert capsys.readouterr().err == ""
    mj.allocate_power(problem, "af", [0, 1, 0, 1], "equal", progress=True)
    assert capsys.readouterr().err.endswith("100% done, 0:00:00 left\n")
    with pytest.raises(ValueError, match="progress must be True, False or a function"):
        mj.solve(problem, "af", progress="yes")


@pytest.mark.parametrize(
    ("times", "lines"), [([9, 9.5], []), ([9, 11], ["50% done, estimating the time left"])]
)
def test_a_delayed_bar_is_silent_for_quick_work(times, lines, monkeypatch, capsys):
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=iter(times).__next__))
    with progress.progress_bar(0, 4, delay=1) as advance:
        advance(1), advance(1)
    assert capsys.readouterr().err.splitlines() == lines
