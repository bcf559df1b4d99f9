"""Cuts any batch into blocks, feeds them to the devices, and joins the results."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marc_jax.model.problem import Problem, Solution
from marc_jax.model.scaling import MAX_SNR
from marc_jax.model.validation import first_entry, is_traced
from marc_jax.runtime.devices import default_device, enable_x64, setting, usable_cores
from marc_jax.runtime.job import Job, make_room_to_compile, padded

#: Solves the realisations in a slice of the flattened batch, given as NumPy arrays.
BlockSolver = Callable[[Problem, slice], Any]


def flatten(tree: Any, batch_shape: tuple[int, ...]) -> Any:
    return jax.tree.map(
        lambda leaf: leaf.reshape(math.prod(batch_shape), *leaf.shape[len(batch_shape) :]), tree
    )


def unflatten(tree: Any, batch_shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape((*batch_shape, *leaf.shape[1:])), tree)


def on_host(problem: Problem) -> Problem:
    """`problem` as NumPy arrays with one batch axis. Arrays on the CPU are not copied."""
    return flatten(jax.tree.map(np.asarray, problem), problem.batch_shape)


def run(job: Job, problem: Problem, owner: Any = None) -> Solution:
    """Solve a batch of any shape with a device method."""
    if is_traced((problem, owner)) or _is_staging():
        return _run_traced(job, problem, owner)
    owners = None if owner is None else flatten(np.asarray(owner), problem.batch_shape)
    return run_from_host(
        job, problem, lambda block, rows, solve: solve(None if owners is None else owners[rows])
    )


def _is_staging() -> bool:
    """Whether an enclosing `jit` is being traced: a problem that it closes over looks concrete."""
    return is_traced(jax.lax.convert_element_type(np.zeros((), np.int8), np.int16))


@jax.custom_jvp
def _not_differentiable(problem: Problem) -> Problem:
    return problem


@_not_differentiable.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "a solver cannot be differentiated. Use optimal_rate, which has first derivatives only, "
        "or pass jax.lax.stop_gradient(problem)."
    )


def _run_traced(job: Job, problem: Problem, owner: Any) -> Solution:
    """The whole batch as one program, block after block."""
    make_room_to_compile()
    shape, count = problem.batch_shape, math.prod(problem.batch_shape)
    lanes, block = job.tile(problem)
    blocks = max(-(-count // block), 1)
    block = max(-(-count // blocks), 1)
    inputs = flatten((_not_differentiable(jax.tree.map(jnp.asarray, problem)), owner), shape)
    inputs = jax.tree.map(lambda leaf: padded(jnp, leaf, blocks * block), inputs)
    stacked = unflatten((*inputs, np.arange(blocks * block) >= count), (blocks, block))
    solved = jax.lax.map(lambda one: job.block_function(min(lanes, block))(*one), stacked)
    return unflatten(jax.tree.map(lambda leaf: leaf[:count], flatten(solved, (blocks, block))), shape)


def run_from_host(
    job: Job, problem: Problem, stages: Callable[[Problem, slice, Callable[[Any], Solution]], Solution]
) -> Solution:
    """Solve a concrete batch block by block, halving the tile if the device runs out of memory.

    `stages(block, rows, solve)` does one block: any host work, then `solve(owner)` for the device's part.
    """
    flat = on_host(problem)
    count, shards = len(flat.relay_budget), len(job.devices) if job.devices else 1
    tile = job.tile(problem).fitted(-(-count // shards))
    cores = usable_cores() if shards == 1 and job.first_device.platform == "cpu" else 1

    def solve_rows(block: Problem, rows: slice) -> Solution:
        return stages(block, rows, functools.partial(job.solve, tile, block))

    while True:
        try:
            size = tile.share(count, cores) if cores > 1 else tile.block * shards
            solution = unflatten(map_blocks(solve_rows, flat, size), problem.batch_shape)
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
    _check_range(solution)
    try:
        return jax.device_put(solution, job.devices[0] if job.devices else None)
    except jax.errors.JaxRuntimeError as error:
        if not _is_out_of_memory(error):
            raise
        return solution


def _is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def _check_range(solution: Solution) -> None:
    # The inputs were checked, so only their products can have made a realisation invalid.
    spoilt = np.isnan(solution.objective)
    if spoilt.any():
        dtype = solution.objective.dtype.name
        raise ValueError(
            f"{first_entry('problem', spoilt)}: gain × budget / N is above {MAX_SNR[dtype]:g}, the limit in "
            f"{dtype}. Are the gains divided by the noise power, and the budgets in the same unit as it?"
        )


def map_blocks(solve_rows: BlockSolver, flat: Problem, size: int) -> Any:
    """`solve_rows` over blocks of at most `size` realisations, joined along the batch axis.

    Blocks run in threads: XLA leaves CPU cores idle on arrays this small, and one block's host work
    overlaps another's device work.
    """
    count = len(flat.relay_budget)
    starts = range(0, max(count, 1), size)
    # These settings are per thread when set with a `with` block.
    wide, device = setting("jax_enable_x64"), setting("jax_default_device")
    dtype = jax.dtypes.canonicalize_dtype(flat.gain_sd.dtype)

    def solve_from(start: int) -> Any:
        rows = slice(start, start + size)
        # Outside `grad`'s context, which would make JAX compile the same program again.
        with (
            jax.core.eval_context(),
            enable_x64(wide),
            jax.default_device(device),
            np.errstate(over="ignore"),
        ):
            return solve_rows(jax.tree.map(lambda leaf: leaf[rows].astype(dtype, copy=False), flat), rows)

    if len(starts) == 1:
        return solve_from(0)
    threads = max(usable_cores(), 2) if default_device().platform == "cpu" else 2
    pool = ThreadPoolExecutor(min(threads, len(starts)))
    try:
        return jax.tree.map(_joined, *pool.map(solve_from, starts))
    finally:
        pool.shutdown(cancel_futures=True)


def _joined(*parts: np.ndarray) -> np.ndarray:
    """Concatenate. Histories from the host differ in length, and are padded with their last value."""
    if parts[0].ndim == 2 and len({part.shape[1] for part in parts}) > 1:
        longest = max(part.shape[1] for part in parts)
        parts = tuple(np.pad(part, ((0, 0), (0, longest - part.shape[1])), "edge") for part in parts)
    return np.concatenate(parts)
