"""Solving inside a caller's `jit`, `vmap` or `grad`: the whole batch as one program, block after block."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marc_jax.model.problem import Problem, Solution
from marc_jax.model.validation import is_traced
from marc_jax.runtime.blocks import flatten, padded, trimmed, unflatten
from marc_jax.runtime.job import Job
from marc_jax.runtime.lanes import Shared, Stages
from marc_jax.runtime.program import make_room_to_compile


def is_staged(inputs: Any) -> bool:
    """Whether `inputs` are traced, or an enclosing `jit` is: a problem that it closes over looks concrete."""
    return is_traced(inputs) or is_traced(jax.lax.convert_element_type(np.zeros((), np.int8), np.int16))


def run_staged(job: Job, problem: Problem, owner: Any) -> Solution:
    make_room_to_compile()
    count = math.prod(problem.batch_shape)
    lanes, block = job.tile(problem, problem.subcarriers, is_staged=True)
    blocks = max(-(-count // block), 1)
    block = max(-(-count // blocks), 1)
    stages, shared = job.stages(problem, min(lanes, block)), job.shared(problem, may_be_padded=False)
    problem = _not_differentiable(jax.tree.map(jnp.asarray, problem))
    return _solve(problem, owner, shared, stages, blocks, block)


@functools.partial(jax.jit, static_argnames=("stages", "blocks", "block"))
def _solve(problem: Problem, owner: Any, shared: Shared, stages: Stages, blocks: int, block: int) -> Solution:
    def solve_block(one: tuple[Problem, Any, Any]) -> Solution:
        problem, owner, is_padding = one
        scaling, queue = stages.start(problem, owner, shared)
        queue = stages.advance(scaling.scaled, queue, is_padding, shared, None)
        return stages.finish(problem, scaling, queue, shared)

    shape, count, rows = problem.batch_shape, math.prod(problem.batch_shape), blocks * block
    flat, owner = flatten((problem, owner), shape)
    inputs = *padded(flat, owner, rows, problem.subcarriers), np.arange(rows) >= count
    solved = flatten(jax.lax.map(solve_block, unflatten(inputs, (blocks, block))), (blocks, block))
    return unflatten(trimmed(solved, count, problem.subcarriers), shape)


@jax.custom_jvp
def _not_differentiable(problem: Problem) -> Problem:
    return problem


@_not_differentiable.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "a solver cannot be differentiated. Use optimal_rate, which has first derivatives only, "
        "or pass jax.lax.stop_gradient(problem)."
    )
