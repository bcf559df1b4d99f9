"""The front door: names to methods, and the calls that users make."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from marc_jax.methods.carriers.base import CarrierMethod
from marc_jax.methods.dual import Dual
from marc_jax.methods.exhaustive import Exhaustive
from marc_jax.methods.names import (
    POWER_METHODS,
    Method,
    check_method,
    code_digests,
    get_carrier_method,
    get_method,
    is_users,
    method_name,
    pick,
    users_part,
)
from marc_jax.methods.two_stage import TwoStage, run_carriers, run_two_stage
from marc_jax.methods.user.method import UserMethod
from marc_jax.methods.user.names import name_of_function
from marc_jax.methods.user.results import Call, run_alone, run_for_owners, run_paired
from marc_jax.model.evaluation import evaluated, with_proof
from marc_jax.model.goals import Goal, SumRate, get_goal
from marc_jax.model.limits import check_demands, scored, with_both_limits, within_total
from marc_jax.model.problem import Problem, Solution, aligned_with, checked_problem, limits_of
from marc_jax.model.protocols import get_protocol
from marc_jax.model.routes import in_given_form, in_solver_form, simplified
from marc_jax.model.sensitivity import goal_gradient, optimum_gradient
from marc_jax.model.validation import check_whole_blocks, checked_owner
from marc_jax.numerics.backend import check_backend
from marc_jax.runtime.batching import run
from marc_jax.runtime.job import Job
from marc_jax.runtime.kernel import Kernel
from marc_jax.runtime.progress import in_steps, progress_bar
from marc_jax.runtime.staged import is_staged

__all__ = [
    "Method",
    "allocate_power",
    "assign_carriers",
    "check_method",
    "code_digests",
    "evaluate",
    "get_method",
    "is_users",
    "method_name",
    "name_of_function",
    "optimal_rate",
    "solve",
    "upper_bound",
]

Progress = bool | Callable[[int], object]


def solve(
    problem: Problem,
    protocol: str,
    method: str | Method | Callable[..., Any] = "dual",
    *,
    goal: str | Goal = "sum-rate",
    key: Any = None,
    history: bool = False,
    devices: Sequence[Any] | None = None,
    progress: Progress = False,
) -> Solution:
    """Assign subcarriers and powers in every realisation of `problem`.

    Args:
        problem: any batch shape, or none. Large batches are tiled.
        protocol: "af", "ndf", "adf", "cf", "direct", "two-slot", or a mixture such as "adf+cf+two-slot", in
            which each subcarrier takes the best.
        method: "dual", "gradient", "exhaustive", a pair such as "greedy+separate", or a method's object.
            The first three also run under `jit` and `vmap`. Or your own `function(problem, protocol, key)`,
            or its name: "module:function", or "module:function+joint" if it gives only owners. Its
            allocation is checked and scored as by `evaluate`, and an exception in it is a `MethodError`.
        goal: "sum-rate", "max-min", "proportional-fair", "min-power" or `EnergyEfficiency(circuit_power)`.
            "dual", "exhaustive" and "joint" pursue it and the demands. The other methods raise the sum rate
            within the budgets, and are only scored by it.
        key: for random carriers and your own function: one JAX key, or one for each realisation. Your
            function's default is `jax.random.key(0)`.
        history: whether to record the objective at each iteration.
        devices: the devices to shard the batch over; by default JAX's default device, or for a device method
            the GPUs that hold the gains. Not used under `jit`.
        progress: True for a bar on standard error, or a function to call with each number of newly finished
            realisations. Not used under `jit`.
    """
    problem, chosen = checked_problem(problem), get_method(method)
    check_method(chosen, protocol, *_sizes(problem))
    if (function := users_part(chosen)) is not None:
        call = Call(function, chosen.name, problem, get_protocol(protocol), get_goal(goal), key)
        return _solve_by_users(call, chosen, history, devices, progress)
    assert not isinstance(chosen, UserMethod)
    if isinstance(chosen, TwoStage):
        with _job(chosen.power, problem, protocol, history, devices, progress) as job:
            return _towards(goal, job, problem, functools.partial(run_two_stage, chosen.carriers, key=key))
    with _job(chosen, problem, protocol, history, devices, progress) as job:
        return _towards(goal, job, problem, run)


def _solve_by_users(
    call: Call, method: Method, history: bool, devices: Sequence[Any] | None, progress: Progress
) -> Solution:
    problem, goal = call.problem, call.goal
    check_demands(problem.min_rate, goal)
    power = method.power if isinstance(method, TwoStage) else None
    with (
        _job(power, problem, call.protocol.name, history, devices, progress) as job,
        jax.default_device(job.devices[0]) if job.devices else contextlib.nullcontext(),
    ):
        if power is not None:
            return run_paired(
                call, lambda owner: _towards(goal, job, problem, functools.partial(run, owner=owner))
            )
        solution = run_alone(call)
        if job.progress is not None:
            job.progress(math.prod(problem.batch_shape))
        return solution


def evaluate(
    problem: Problem,
    protocol: str,
    owner: Any,
    source_power: Any,
    relay_power: Any,
    *,
    bound: bool = False,
    goal: str | Goal = "sum-rate",
    relay: Any = None,
    protocol_index: Any = None,
) -> Solution:
    """The rates, objective and feasibility of anyone's allocation. Runs under `jit` and `vmap`.

    A realisation that overspends, misses a demand or splits a block keeps its true rates, and is not
    `feasible`. Nor is one with an index out of range or a negative, NaN or infinite power, and its rates are
    NaN. Only a wrong shape or type raises.

    Args:
        problem: any batch shape, or none.
        protocol: as for `solve`.
        owner: each subcarrier's source, `[..., N]`.
        source_power: the owner's power on each subcarrier, `[..., N]`.
        relay_power: the relay's. It counts as spent even where the protocol makes no use of it.
        bound: whether to run `dual` too, for `upper_bound` (or `lower_bound`), `gap` and `proven_infeasible`.
        goal: what `objective` and the bound measure, as for `solve`.
        relay: each subcarrier's relay, needed where there are several.
        protocol_index: each subcarrier's protocol, needed under a mixture.
    """
    problem, rule, goal = checked_problem(problem), get_protocol(protocol), get_goal(goal)
    if not isinstance(bound, bool | np.bool_):
        raise ValueError(f"bound must be True or False, got {bound!r}")
    check_backend()
    check_demands(problem.min_rate, goal)
    solution = evaluated(problem, rule, goal, owner, source_power, relay_power, relay, protocol_index)
    if not bound:
        return solution
    return with_proof(problem, solution, solve(problem, protocol, goal=goal), goal.minimises)


def assign_carriers(
    problem: Problem, protocol: str, method: str | CarrierMethod | Callable[..., Any], *, key: Any = None
) -> Int[Array, "*batch N"]:
    """Each subcarrier's owner, on the host: by "random" (which needs `key`), "greedy", "hungarian", or your
    own function or its name."""
    problem, chosen = checked_problem(problem), get_carrier_method(method)
    check_method(chosen, protocol, *_sizes(problem))
    check_backend()
    if isinstance(chosen, UserMethod):
        chosen.check_call()
        return run_for_owners(Call(chosen, chosen.name, problem, get_protocol(protocol), SumRate(), key))
    rule = simplified(get_protocol(protocol))
    return run_carriers(chosen, rule, in_solver_form(problem, rule), key)


def allocate_power(
    problem: Problem,
    protocol: str,
    owner: Any,
    method: str | Kernel,
    *,
    goal: str | Goal = "sum-rate",
    history: bool = False,
    devices: Sequence[Any] | None = None,
    progress: Progress = False,
) -> Solution:
    """Powers for a given `owner` `[..., N]`, by "equal", "separate" or "joint". Runs under `jit`.

    "equal" and "joint" also choose each subcarrier's relay and protocol.
    """
    problem, chosen = checked_problem(problem), pick("power method", method, POWER_METHODS)
    (owner,) = aligned_with(problem, {"owner": owner}, ["BN"])
    owner = checked_owner(owner, problem.sources, (*problem.batch_shape, problem.subcarriers))
    check_whole_blocks(owner, min(problem.block_size, problem.subcarriers))
    check_method(chosen, protocol, *_sizes(problem))
    with _job(chosen, problem, protocol, history, devices, progress) as job:
        solution = _towards(goal, job, problem, functools.partial(run, owner=owner))
    return dataclasses.replace(solution, power_iterations=solution.iterations)


def upper_bound(
    problem: Problem,
    protocol: str,
    *,
    goal: str | Goal = "sum-rate",
    devices: Sequence[Any] | None = None,
    progress: Progress = False,
) -> Float[Array, "*batch"]:
    """An objective that no feasible allocation exceeds: the one that `dual` proves. NaN if there is none."""
    if get_goal(goal).minimises:
        raise ValueError(
            f"the goal {get_goal(goal).name!r} is minimised, so its bound is from below: "
            "use solve(...).lower_bound"
        )
    bound = solve(problem, protocol, goal=goal, devices=devices, progress=progress).upper_bound
    assert bound is not None
    return bound


def optimal_rate(
    problem: Problem, protocol: str, method: Dual | Exhaustive | None = None, *, goal: str | Goal = "sum-rate"
) -> Float[Array, "*batch"]:
    """The optimal objective, with first derivatives in every field of `problem`.

    The derivatives are the Lagrangian's at the optimum (the envelope theorem), so they cost one pass more
    than the solve. `method` sets the tolerance and effort, by default `Dual()`. Where no allocation
    was found that meets the demands, the value is NaN and its derivatives are 0.
    """
    chosen = pick("method", "dual" if method is None else method, (Dual, Exhaustive))
    check_backend()
    return _optimal_rate(checked_problem(problem), get_protocol(protocol).name, chosen, get_goal(goal))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2, 3))
def _optimal_rate(problem: Problem, protocol: str, method: Kernel, goal: Goal) -> Array:
    return _objective_if_feasible(problem, solve(problem, protocol, method, goal=goal))


@_optimal_rate.defjvp
def _envelope(
    protocol: str, method: Kernel, goal: Goal, primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[Array, Array]:
    problem, rule = primals[0], get_protocol(protocol)
    solution = solve(problem, protocol, method, goal=goal)
    if _is_plain(problem, goal):
        gradient = optimum_gradient(problem, rule, solution)
    else:
        gradient = goal_gradient(problem, rule, goal, solution)
    return _objective_if_feasible(problem, solution), _change_in_each_realisation(gradient, tangents[0])


def _objective_if_feasible(problem: Problem, solution: Solution) -> Array:
    if problem.min_rate is None:
        return solution.objective
    return jnp.where(jnp.asarray(solution.feasible), solution.objective, jnp.nan)


@jax.jit
def _change_in_each_realisation(gradient: Problem, tangent: Problem) -> Array:
    batch_axes = gradient.weights.ndim - 1
    terms = jax.tree.map(lambda a, b: (a * b).sum(tuple(range(batch_axes, a.ndim))), gradient, tangent)
    return functools.reduce(jnp.add, jax.tree.leaves(terms))


def _is_plain(problem: Problem, goal: Goal) -> bool:
    return goal == SumRate() and not limits_of(problem)


def _towards(
    goal: str | Goal, job: Job, problem: Problem, run_job: Callable[[Job, Problem], Solution]
) -> Solution:
    goal, rule = get_goal(goal), simplified(job.protocol)
    check_demands(problem.min_rate, goal)
    solution = _pursue(goal, dataclasses.replace(job, protocol=rule), in_solver_form(problem, rule), run_job)
    if _is_plain(problem, goal):
        solution = dataclasses.replace(solution, rate_price=None)
    return in_given_form(solution, problem, job.protocol)


def _pursue(goal: Goal, job: Job, problem: Problem, run_job: Callable[[Job, Problem], Solution]) -> Solution:
    """Run `job` in the way that its kernel has of dealing with `goal`, limits and routes."""
    kernel = job.kernel.for_goals()
    if _is_plain(problem, goal) and (kernel is None or not problem.has_relay_axis):
        return run_job(job, problem)
    if kernel is None:
        return scored(problem, goal, run_job(job, within_total(problem, job.protocol)))
    solution = run_job(
        dataclasses.replace(job, kernel=kernel, formula=goal.formula()), with_both_limits(problem)
    )
    return dataclasses.replace(
        solution,
        upper_bound=None if goal.minimises else solution.upper_bound,
        lower_bound=solution.upper_bound if goal.minimises else None,
        demand_price=None if problem.min_rate is None else solution.demand_price,
        total_price=None if problem.total_budget is None else solution.total_price,
    )


def _sizes(problem: Problem) -> tuple[int, int, int, int]:
    return problem.sources, problem.subcarriers, problem.relays, problem.block_size


@contextlib.contextmanager
def _job(
    kernel: Any,
    problem: Problem,
    protocol: str,
    history: bool,
    devices: Sequence[Any] | None,
    progress: Progress,
) -> Iterator[Job]:
    if devices is not None and not (
        isinstance(devices, Sequence)
        and devices
        and all(isinstance(device, jax.Device) for device in devices)
    ):
        raise ValueError(f"devices must be a list of JAX devices, such as jax.devices(); got {devices!r}")
    if not isinstance(progress, bool) and not callable(progress):
        raise ValueError(f"progress must be True, False or a function of one count, got {progress!r}")
    check_backend()
    job = Job(kernel, get_protocol(protocol), bool(history), None if devices is None else tuple(devices))
    if progress is True and not is_staged(problem):
        with progress_bar(0, math.prod(problem.batch_shape)) as advance:
            yield dataclasses.replace(job, progress=in_steps(advance))
    else:
        yield dataclasses.replace(job, progress=in_steps(progress) if callable(progress) else None)
