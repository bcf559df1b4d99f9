"""How long a user waits for the first results, compilation included. Each call needs a new process."""

import os
import time
from collections.abc import Callable
from typing import Any

import jax

import marc_jax as mj
from benchmarks.plan import FIRST_SET, Sizes, hard_problem, paper_problem
from marc_jax.runtime.devices import select_devices


def first_call(name: str, sizes: Sizes, device: str, cache: str) -> dict[str, Any]:
    """`dual` under AF, with the cache in the folder `cache`; then with another tolerance, and as it was."""
    os.environ["XDG_CACHE_HOME"] = cache
    os.environ.pop("MARC_JAX_CACHE_MIB", None)
    jax.config.update("jax_compilation_cache_dir", None)
    jax.config.update("jax_enable_compilation_cache", True)
    count, devices = sizes.first_results, select_devices(device)[:1]
    problem = hard_problem(name, count) if name == FIRST_SET else paper_problem(2, sizes.subcarriers, count)
    methods = {"seconds": mj.Dual(), "other_tolerance": mj.Dual(tolerance=6e-5), "steady": mj.Dual()}
    record: dict[str, Any] = {"count": count, "sources": problem.sources, "subcarriers": problem.subcarriers}
    for what, method in methods.items():
        record[what] = _seconds(mj.solve, problem, "af", method, devices=devices)
    return record


def _seconds(work: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    began = time.perf_counter()
    jax.block_until_ready(work(*arguments, **options))
    return time.perf_counter() - began
