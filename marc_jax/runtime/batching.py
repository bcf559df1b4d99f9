"""Solves a batch of any shape block by block, where its arrays are."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from marc_jax.model.problem import Problem, Solution
from marc_jax.model.scaling import MAX_SNR
from marc_jax.model.validation import first_entry, is_off_host
from marc_jax.runtime import blocks
from marc_jax.runtime.devices import usable_cores
from marc_jax.runtime.job import Job, working_dtype
from marc_jax.runtime.lanes import Shared
from marc_jax.runtime.program import Layout, Program, program_for
from marc_jax.runtime.staged import is_staged, run_staged
from marc_jax.runtime.threads import map_blocks
from marc_jax.runtime.tiling import Tile

#: Does one block: any host work on its rows, and the device's part through the function that takes owners.
HostStages = Callable[[Problem, slice, Callable[[Any], Solution]], Solution]


class _Plan(NamedTuple):
    """A program, and how many realisations to give it at a time."""

    program: Program
    shared: Shared
    size: int


def run(job: Job, problem: Problem, owner: Any = None) -> Solution:
    """Solve a batch of any shape with a device method."""
    if is_staged((problem, owner)):
        return run_staged(job, problem, owner)
    gains = problem.gain_sd
    if is_off_host(gains) and gains.size:
        try:
            # Outside `grad`'s context, which would make JAX compile the same programs again.
            with jax.core.eval_context():
                return _run_beside_the_gains(job, problem, owner)
        except jax.errors.JaxRuntimeError as error:
            # From the host, the device holds only a block at a time.
            if not _is_out_of_memory(error):
                raise
    owners = None if owner is None else blocks.flatten(np.asarray(owner), problem.batch_shape)
    return run_from_host(
        job, problem, lambda block, rows, solve: solve(None if owners is None else owners[rows])
    )


def _run_beside_the_gains(job: Job, problem: Problem, owner: Any) -> Solution:
    """Unless the caller chose devices, the solution is placed like the gains, for use with them."""
    gains = problem.gain_sd
    if job.devices is not None or not gains.committed:
        return _run_on_device(job, problem, owner)
    devices = tuple(sorted(gains.devices(), key=lambda device: device.id))
    solution = _run_on_device(dataclasses.replace(job, devices=devices), problem, owner)
    if not isinstance(gains.sharding, NamedSharding):
        return solution
    by_batch = PartitionSpec(*tuple(gains.sharding.spec)[: len(problem.batch_shape)])
    return jax.device_put(solution, NamedSharding(gains.sharding.mesh, by_batch))


def _run_on_device(job: Job, problem: Problem, owner: Any) -> Solution:
    plan, home = _plan(job, problem, _first_tile(job, problem)), job.chosen_devices[0]
    layout, inputs = plan.program.layout, blocks.gathered((problem, owner), home)

    def solve_rows(rows: slice, report: Callable[[int], None]) -> Solution:
        start = jax.device_put(np.int32(rows.start), home)
        block = blocks.cut_on_device(*inputs, start, layout.rows, layout.subcarriers)
        return blocks.gathered(plan.program.run(block, rows.stop - rows.start, plan.shared, report), home)

    parts = map_blocks(solve_rows, math.prod(problem.batch_shape), plan.size, job.progress)
    solution = blocks.join_on_device(parts, plan.size, problem.batch_shape, problem.subcarriers)
    if jax.device_get(jnp.isnan(solution.objective).any()):
        _check_range(jax.device_get(solution.objective))
    return solution


def run_from_host(job: Job, problem: Problem, stages: HostStages) -> Solution:
    """Solve a concrete batch through NumPy arrays, halving the tile if the device runs out of memory."""
    flat, tile = blocks.on_host(problem), _first_tile(job, problem)
    while True:
        try:
            plan = _plan(job, problem, tile)
            solve_rows = functools.partial(_solve_host_rows, plan, flat, stages)
            parts = map_blocks(solve_rows, len(flat.weights), plan.size, job.progress)
            break
        except jax.errors.JaxRuntimeError as error:
            if not _is_out_of_memory(error):
                raise
            if tile.block == 1:
                raise MemoryError(
                    f"the device has no room for one realisation with K = {problem.sources} and N = "
                    f"{problem.subcarriers}. Use float32, free the device's memory, or solve on the CPU."
                ) from error
            tile = tile.halved()
    solution = blocks.unflatten(jax.tree.map(blocks.joined, *parts), problem.batch_shape)
    _check_range(solution.objective)
    try:
        return jax.device_put(solution, job.devices[0] if job.devices else None)
    except jax.errors.JaxRuntimeError as error:
        if not _is_out_of_memory(error):
            raise
        return solution


def _solve_host_rows(
    plan: _Plan, flat: Problem, stages: HostStages, rows: slice, report: Callable[[int], None]
) -> Solution:
    block, count, layout = blocks.rows_of(flat, rows), rows.stop - rows.start, plan.program.layout

    def solve(owner: Any) -> Solution:
        inputs = blocks.padded(block, owner, layout.rows, layout.subcarriers)
        solution = plan.program.run(inputs, count, plan.shared, report)
        return blocks.trimmed(jax.tree.map(np.asarray, solution), count, flat.subcarriers)

    return stages(block, rows, solve)


def _first_tile(job: Job, problem: Problem) -> Tile:
    each = -(-math.prod(problem.batch_shape) // len(job.chosen_devices))
    return job.tile(problem, job.shared_size(problem) or problem.subcarriers).fitted(each)


def _plan(job: Job, problem: Problem, tile: Tile) -> _Plan:
    devices, shared_size = job.chosen_devices, job.shared_size(problem)
    subcarriers, is_padded = shared_size or problem.subcarriers, shared_size is not None
    layout = Layout(tile.block, problem.sources, subcarriers, working_dtype(problem), is_padded, devices)
    if problem.has_relay_axis:
        layout = layout._replace(relay_axis=(problem.relays,), block_size=problem.block_size)
    cores = usable_cores() if len(devices) == 1 and devices[0].platform == "cpu" else 1
    size = tile.share(math.prod(problem.batch_shape), cores) if cores > 1 else layout.rows
    return _Plan(program_for(job.stages(problem, tile.lanes), layout), job.shared(problem, is_padded), size)


def _is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def _check_range(objective: np.ndarray) -> None:
    # The inputs were checked, so only their products can have made a realisation invalid.
    spoilt = np.isnan(objective)
    if spoilt.any():
        dtype = objective.dtype.name
        raise ValueError(
            f"{first_entry('problem', spoilt)}: gain × budget / N is above {MAX_SNR[dtype]:g}, the limit in "
            f"{dtype}. Are the gains divided by the noise power, and the budgets in the same unit as it?"
        )
