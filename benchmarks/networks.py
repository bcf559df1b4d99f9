"""Times `dual` on a carrier with relays, blocks and a mixture, as the number of options grows."""

import functools
import time
from typing import Any

import jax
import numpy as np

import marc_jax as mj
from benchmarks import memory, plan
from benchmarks.hard_sets import cell
from benchmarks.measure import time_calls
from marc_jax.model.protocols import get_protocol
from marc_jax.model.routes import route_count
from marc_jax.runtime.devices import select_devices


def measure_network(network: plan.Network, sizes: plan.Sizes, device: str) -> dict[str, Any]:
    """An option is a source on a subcarrier, by one route."""
    jax.config.update("jax_enable_compilation_cache", False)
    devices, rng = select_devices(device)[:1], np.random.default_rng(plan.SEED)
    sources, subcarriers, relays = network
    batch, routes = (
        max(plan.NETWORK_BATCH // sizes.shrink, 2),
        route_count(get_protocol(plan.MIXTURE), relays),
    )
    arguments = cell(rng, batch, sources, subcarriers, plan.CARRIER_SPACING, relays=relays)
    problem = plan.single_precision(arguments, plan.BLOCK_SIZE)
    work = functools.partial(_solve, problem, devices)
    began = time.perf_counter()
    solution = work()
    first_call = time.perf_counter() - began
    timing = time_calls(work, sizes.seconds)
    return {
        **network._asdict(),
        **timing,
        "routes": routes,
        "options": sources * subcarriers * routes,
        "batch": batch,
        "per_second": batch / timing["seconds"],
        "compile_seconds": max(first_call - timing["seconds"], 0),
        "program_bytes": memory.largest_program(devices[0]),
        "converged": float(np.mean(solution.converged)),
        "gap": float(np.mean(np.asarray(solution.gap))),
        "worst_gap": float(np.max(np.asarray(solution.gap))),
    }


def _solve(problem: mj.Problem, devices: list[Any]) -> mj.Solution:
    return jax.block_until_ready(mj.solve(problem, plan.MIXTURE, devices=devices))
