"""Carriers on the host, then powers on the device."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from marc_jax.methods.carriers.base import Assignment, CarrierMethod
from marc_jax.methods.keys import realisation_keys
from marc_jax.methods.user.code import Code
from marc_jax.methods.user.method import UserMethod, is_function
from marc_jax.model.limits import within_total
from marc_jax.model.problem import Problem, Solution
from marc_jax.model.protocols import Protocol
from marc_jax.model.scaling import objective_unit, scale
from marc_jax.model.validation import is_traced
from marc_jax.runtime.batching import run_from_host
from marc_jax.runtime.blocks import joined, on_host, rows_of, unflatten
from marc_jax.runtime.job import Job
from marc_jax.runtime.kernel import Kernel, PowerMethod
from marc_jax.runtime.threads import map_blocks

_BLOCK_GAINS = 2**18


@dataclasses.dataclass(frozen=True)
class TwoStage:
    """A carrier method followed by a power method, as in `TwoStage(Greedy(), Separate(max_cycles=6))`.

    `carriers` may also be your own `function(problem, protocol, key)`.
    """

    carriers: Any
    power: Kernel

    def __post_init__(self) -> None:
        if is_function(self.carriers):
            object.__setattr__(self, "carriers", UserMethod(Code.of(self.carriers)))
        if not isinstance(self.carriers, CarrierMethod | UserMethod):
            raise ValueError(
                f"carriers must be Random(), Greedy(), Hungarian() or a function, got {self.carriers!r}"
            )
        if not isinstance(self.power, PowerMethod):
            raise ValueError(f"power must be Equal(), Separate() or Joint(), got {self.power!r}")

    @property
    def name(self) -> str:
        return f"{self.carriers.name}+{self.power.name}"

    @property
    def takes_routes(self) -> bool:
        return self.carriers.takes_routes and self.power.takes_routes

    def check_size(self, sources: int, subcarriers: int) -> None:
        self.carriers.check_size(sources, subcarriers)
        self.power.check_size(sources, subcarriers)


def run_carriers(method: CarrierMethod, protocol: Protocol, problem: Problem, key: Any) -> jax.Array:
    assign = _assigner(method, protocol, problem, key, history=False)
    size = max(_BLOCK_GAINS // (problem.relays * problem.sources * problem.subcarriers), 1)
    flat = on_host(problem)
    owners = map_blocks(lambda rows, _: assign(rows_of(flat, rows), rows).owner, len(flat.weights), size)
    return jnp.asarray(unflatten(joined(*owners), problem.batch_shape))


def run_two_stage(carriers: CarrierMethod, job: Job, problem: Problem, key: Any) -> Solution:
    assign = _assigner(carriers, job.protocol, problem, key, job.history)

    def stages(block: Problem, rows: slice, solve: Callable[[Any], Solution]) -> Solution:
        chosen: Any = assign(block, rows)
        solution = solve(chosen.owner)
        return dataclasses.replace(
            solution,
            converged=solution.converged & chosen.converged,
            iterations=solution.iterations + chosen.iterations,
            carrier_iterations=chosen.iterations,
            power_iterations=solution.iterations,
            carrier_history=None
            if chosen.history is None
            else chosen.history * objective_unit(block)[:, None],
        )

    return run_from_host(job, problem, stages)


def _assigner(
    method: CarrierMethod, protocol: Protocol, problem: Problem, key: Any, history: bool
) -> Callable[[Problem, slice], Assignment]:
    if is_traced((problem, key)):
        raise TypeError(
            f"{method.name!r} assigns carriers on the host, so it cannot run under jit, vmap or grad. Call "
            "assign_carriers outside and allocate_power inside, or use 'dual' or 'gradient'."
        )
    keys_of = (
        realisation_keys(method.name, key, problem.batch_shape)
        if method.needs_key
        else lambda rows, count: None
    )

    def assign(block: Problem, rows: slice) -> Assignment:
        scaled = scale(within_total(block, protocol))
        return method.assign(protocol, scaled, keys_of(rows, len(block.weights)), history)

    return assign
