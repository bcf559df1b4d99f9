"""Times our methods. `run` gives each call a process, so that none inherits a compilation or memory."""

import functools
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
from benchmarks.plan import Case, Group, greedy_owners, hard_problem, paper_problem
from marc_jax.runtime.devices import describe_devices, select_devices

#: How many realisations' objectives are kept, to compare with a peer's on the same draws.
KEPT = 256


def measure_sets(group: Group, protocol: str, device: str, seconds: float) -> dict[str, dict[str, Any]]:
    """`dual` on each of a group's sets. Only the first compiles."""
    jax.config.update("jax_enable_compilation_cache", False)
    devices = select_devices(device)[:1]
    records = {}
    for name in group.sets:
        problem = hard_problem(name, group.batch)
        case = Case("dual", protocol, problem.sources, problem.subcarriers, (group.batch,))
        work = functools.partial(_solve, case, problem, None, devices)
        began = time.perf_counter()
        solution = work()
        first_call = time.perf_counter() - began
        timing = time_calls(work, seconds)
        records[f"{name}-{protocol}"] = {
            "set": name,
            **case._asdict(),
            **timing,
            "device": describe_devices(devices),
            "batch": group.batch,
            "per_second": group.batch / timing["seconds"],
            "compile_seconds": max(first_call - timing["seconds"], 0) if name == group.sets[0] else None,
            **_quality(problem, protocol, solution),
        }
    return records


def measure_case(case: Case, device: str, seconds: float) -> dict[str, Any]:
    jax.config.update("jax_enable_compilation_cache", False)
    devices = select_devices(device)[:1]
    record: dict[str, Any] = {**case._asdict(), "device": describe_devices(devices), "batches": {}}
    for batch in case.batches:
        problem = paper_problem(case.sources, case.subcarriers, batch)
        owner = greedy_owners(problem, case.protocol)
        work = functools.partial(_solve, case, problem, owner, devices)
        is_main = batch == case.batches[0]
        began = time.perf_counter()
        # Larger batches than the first reuse its programs.
        result = work() if batch <= case.batches[0] else None
        first_call = time.perf_counter() - began
        timing = time_calls(work, seconds if is_main else seconds / 3)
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


def _solve(case: Case, problem: mj.Problem, owner: np.ndarray | None, devices: list[Any]) -> Any:
    """The user's whole call: checks, transfers and all, from arrays on the host."""
    result: Any
    if case.method in ("greedy", "hungarian"):
        result = mj.assign_carriers(problem, case.protocol, case.method)
    elif case.method in ("separate", "joint"):
        result = mj.allocate_power(problem, case.protocol, owner, case.method, devices=devices)
    else:
        result = mj.solve(problem, case.protocol, case.method, devices=devices)
    return jax.block_until_ready(result)


def time_calls(work: Callable[[], object], at_least: float) -> dict[str, float]:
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
    return time_calls(lambda: total(*snrs).block_until_ready(), seconds)["seconds"]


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
        "worst_gap": None if solution.gap is None else float(np.max(solution.gap)),
    }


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
