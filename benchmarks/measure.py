"""Takes the measurements, each in a process of its own, so that none inherits a compilation or memory."""

import functools
import importlib
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import marc_jax as mj
from benchmarks import memory
from benchmarks.peers.base import Answer, instances
from benchmarks.plan import Case, Peer, problems
from marc_jax.runtime.devices import describe_devices, select_devices

#: A peer runs with its fastest settings whose mean rate is within this of its best settings'.
PEER_ACCURACY = 1e-4
#: How many realisations' objectives are kept, to compare with a peer's on the same draws.
KEPT = 64


def measure_case(case: Case, device: str, seconds: float) -> dict[str, Any]:
    jax.config.update("jax_enable_compilation_cache", False)
    devices = select_devices(device)[:1]
    record: dict[str, Any] = {**case._asdict(), "device": describe_devices(devices), "batches": {}}
    for batch in case.batches:
        problem, owner = problems(case.protocol, case.sources, case.subcarriers, batch)
        work = functools.partial(_solve, case, problem, owner, devices)
        is_main = batch == case.batches[0]
        began = time.perf_counter()
        # Larger batches than the first reuse its programs.
        result = work() if batch <= case.batches[0] else None
        first_call = time.perf_counter() - began
        timing = _time(work, seconds if is_main else seconds / 3)
        growth = memory.growth_during(work)
        inputs = sum(leaf.nbytes for leaf in jax.tree.leaves(problem))
        record["batches"][str(batch)] = {
            **timing,
            "working_bytes": None if growth is None else growth + inputs,
        }
        if is_main:
            record |= timing | {
                "batch": batch,
                "per_second": batch / timing["seconds"],
                "compile_seconds": max(first_call - timing["seconds"], 0),
                "process_peak_bytes": memory.process_peak(),
                "device_peak_bytes": (devices[0].memory_stats() or {}).get("peak_bytes_in_use"),
                "passes": timing["seconds"] / _one_pass(problem, case.protocol, devices[0], seconds / 3),
                **_quality(problem, case.protocol, result),
            }
    return record


def _solve(case: Case, problem: mj.Problem, owner: np.ndarray, devices: list[Any]) -> Any:
    """The user's whole call: checks, transfers and all, from arrays on the host."""
    result: Any
    if case.method in ("greedy", "hungarian"):
        result = mj.assign_carriers(problem, case.protocol, case.method)
    elif case.method in ("separate", "joint"):
        result = mj.allocate_power(problem, case.protocol, owner, case.method, devices=devices)
    else:
        result = mj.solve(problem, case.protocol, case.method, devices=devices)
    return jax.block_until_ready(result)


def _time(work: Callable[[], object], at_least: float) -> dict[str, float]:
    """The median time of calls repeated for `at_least` seconds, and the cores kept busy meanwhile."""
    times: list[float] = []
    cpu_began = time.process_time()
    while sum(times) < at_least:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    cores = (time.process_time() - cpu_began) / sum(times)
    return {"seconds": statistics.median(times), "repeats": len(times), "cores": cores}


def _one_pass(problem: mj.Problem, protocol: str, device: Any, seconds: float) -> float:
    """The time to evaluate and sum the plain rate once on each subcarrier, with the data on the device."""
    snrs = jax.device_put((problem.gain_sd[:, 0], problem.gain_sr[:, 0], problem.gain_rd), device)
    total = jax.jit(lambda A, B, C: mj.rate(protocol, A, B, C).sum(-1))
    total(*snrs).block_until_ready()
    return _time(lambda: total(*snrs).block_until_ready(), seconds)["seconds"]


def _quality(problem: mj.Problem, protocol: str, result: Any) -> dict[str, Any]:
    """Carrier methods are scored at equal powers."""
    solution = (
        result if isinstance(result, mj.Solution) else mj.allocate_power(problem, protocol, result, "equal")
    )
    objectives = np.asarray(solution.objective, np.float64)
    return {
        "rate": objectives.mean(),
        "objectives": objectives[:KEPT].tolist(),
        "converged": float(np.mean(solution.converged)),
        "gap": None if solution.gap is None else float(np.mean(solution.gap)),
    }


def measure_peer(name: str, peer: Peer) -> dict[str, Any]:
    module = importlib.import_module(f"benchmarks.peers.{name}")
    given = instances(*problems(peer.protocol, 2, peer.subcarriers, peer.timed))
    solvers = [module.build(2, peer.subcarriers, settings) for settings in module.SETTINGS]
    solvers[0](given[0])
    trials = [_summary([solve(one) for one in given[: peer.pilot]]) for solve in solvers]
    least_rate = (1 - PEER_ACCURACY) * max(trial["rate"] for trial in trials)
    chosen = min(range(len(trials)), key=lambda i: (trials[i]["rate"] < least_rate, -trials[i]["per_second"]))
    began, cpu_began = time.perf_counter(), time.process_time()
    answers = [solvers[chosen](one) for one in given]
    return {
        **peer._asdict(),
        **_summary(answers),
        "cores": (time.process_time() - cpu_began) / (time.perf_counter() - began),
        "settings": module.SETTINGS[chosen],
        "trials": [
            {"settings": settings, **trial} for settings, trial in zip(module.SETTINGS, trials, strict=True)
        ],
    }


def _summary(answers: list[Answer]) -> dict[str, float]:
    rate, seconds, finished = np.mean(answers, axis=0).tolist()
    return {"rate": rate, "per_second": 1 / seconds, "finished": finished}


def measure_command(device: str) -> dict[str, float]:
    """`marc-jax solve` on the default scenario twice, from an empty compilation cache, start-up included."""
    times = {}
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"XDG_CACHE_HOME": cache}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        for name in ("first_seconds", "second_seconds"):
            began = time.perf_counter()
            command = [sys.executable, "-m", "marc_jax", "solve", "--device", device]
            finished = subprocess.run(command, env=environment, capture_output=True, text=True)
            times[name] = time.perf_counter() - began
            if finished.returncode:
                raise RuntimeError(finished.stderr.strip())
    return times
