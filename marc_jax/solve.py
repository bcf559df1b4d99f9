"""The front door: names to methods, and the calls that users make."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from marc_jax.methods.carriers.base import CarrierMethod
from marc_jax.methods.carriers.greedy import Greedy
from marc_jax.methods.carriers.hungarian import Hungarian
from marc_jax.methods.carriers.random import Random
from marc_jax.methods.dual import Dual
from marc_jax.methods.exhaustive import Exhaustive
from marc_jax.methods.gradient import Gradient
from marc_jax.methods.power.equal import Equal
from marc_jax.methods.power.joint import Joint
from marc_jax.methods.power.separate import Separate
from marc_jax.methods.two_stage import TwoStage, run_carriers, run_two_stage
from marc_jax.model.goals import Goal, SumRate, get_goal
from marc_jax.model.limits import check_demands, scored, with_both_limits, within_total
from marc_jax.model.problem import Problem, Solution, aligned_with, checked_problem, limits_of
from marc_jax.model.protocols import get_protocol
from marc_jax.model.resource_blocks import block_count
from marc_jax.model.routes import in_given_form, in_solver_form, needs_routes, relays_of, simplified
from marc_jax.model.sensitivity import goal_gradient, optimum_gradient
from marc_jax.model.validation import check_whole_blocks, checked_owner, known_name
from marc_jax.numerics.backend import check_backend
from marc_jax.runtime.batching import run
from marc_jax.runtime.job import Job
from marc_jax.runtime.kernel import Kernel, PowerMethod
from marc_jax.runtime.progress import in_steps, progress_bar
from marc_jax.runtime.staged import is_staged

CARRIER_METHODS: tuple[type[CarrierMethod], ...] = (Random, Greedy, Hungarian)
POWER_METHODS: tuple[type[Kernel], ...] = (Equal, Separate, Joint)
JOINT_METHODS: tuple[type[Kernel], ...] = (Dual, Gradient, Exhaustive)

Method = Kernel | TwoStage
Progress = bool | Callable[[int], object]


def solve(
    problem: Problem,
    protocol: str,
    method: str | Method = "dual",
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
            The first three also run under `jit` and `vmap`.
        goal: "sum-rate", "max-min", "proportional-fair", "min-power" or `EnergyEfficiency(circuit_power)`.
            "dual", "exhaustive" and "joint" pursue it and the demands. The other methods raise the sum rate
            within the budgets, and are only scored by it.
        key: for random carriers: one JAX key, or one for each realisation.
        history: whether to record the objective at each iteration.
        devices: the devices to shard the batch over; by default JAX's default device, or for a device method
            the GPUs that hold the gains. Not used under `jit`.
        progress: True for a bar on standard error, or a function to call with each number of newly finished
            realisations. Not used under `jit`.
    """
    problem, chosen = checked_problem(problem), get_method(method)
    check_method(chosen, protocol, *_sizes(problem))
    if isinstance(chosen, TwoStage):
        with _job(chosen.power, problem, protocol, history, devices, progress) as job:
            return _towards(goal, job, problem, functools.partial(run_two_stage, chosen.carriers, key=key))
    with _job(chosen, problem, protocol, history, devices, progress) as job:
        return _towards(goal, job, problem, run)


def assign_carriers(
    problem: Problem, protocol: str, method: str | CarrierMethod, *, key: Any = None
) -> Int[Array, "*batch N"]:
    """Each subcarrier's owner, by "random" (which needs `key`), "greedy" or "hungarian", on the host."""
    problem, chosen = checked_problem(problem), _pick("carrier method", method, CARRIER_METHODS)
    check_method(chosen, protocol, *_sizes(problem))
    check_backend()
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
    problem, chosen = checked_problem(problem), _pick("power method", method, POWER_METHODS)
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
    chosen = _pick("method", "dual" if method is None else method, (Dual, Exhaustive))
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


def check_method(
    method: Method | CarrierMethod,
    protocol: str,
    sources: int,
    subcarriers: int,
    relays: int = 1,
    block_size: int = 1,
) -> None:
    """Raise `ValueError` if `method` cannot solve such problems."""
    rule = get_protocol(protocol)
    if needs_routes(rule, subcarriers, relays, block_size) and not method.takes_routes:
        features = {
            "several relays": relays_of(rule, relays) > 1,
            "resource blocks": min(block_size, subcarriers) > 1,
            "a mixture of protocols": len(rule.members) > 1,
        }
        others = "'dual' for the optimum, or 'greedy+joint' or 'greedy+equal' as a baseline"
        if isinstance(method, CarrierMethod | PowerMethod):
            others = "'greedy' or 'random'" if isinstance(method, CarrierMethod) else "'joint' or 'equal'"
        found = " and ".join(feature for feature, is_there in features.items() if is_there)
        raise ValueError(f"{method.name!r} has no meaning with {found}. Use {others}.")
    method.check_size(sources, block_count(subcarriers, block_size))


def _sizes(problem: Problem) -> tuple[int, int, int, int]:
    return problem.sources, problem.subcarriers, problem.relays, problem.block_size


def get_method(method: str | Method, options: Mapping[str, Any] | None = None) -> Method:
    """The object for a method's name, with `options` set on it or on whichever stage has them."""
    if isinstance(method, str) and "+" in method:
        carriers, _, power = method.partition("+")
        method = TwoStage(
            _pick("carrier method", carriers, CARRIER_METHODS), _pick("power method", power, POWER_METHODS)
        )
    if isinstance(method, TwoStage):
        return TwoStage(*_with_options(method.name, [method.carriers, method.power], options or {}))
    pairs = [f"{first.name}+{second.name}" for first in CARRIER_METHODS for second in POWER_METHODS]
    chosen = _pick("method", method, JOINT_METHODS, pairs)
    return _with_options(chosen.name, [chosen], options or {})[0]


def _pick(
    argument: str, method: object, classes: Sequence[type[Any]], other_names: Sequence[str] = ()
) -> Any:
    if isinstance(method, tuple(classes)):
        return method
    by_name = {option.name: option for option in classes}
    return by_name[known_name(argument, method, [*by_name, *other_names])]()


def _with_options(name: str, stages: list[Any], options: Mapping[str, Any]) -> list[Any]:
    stage_of = {
        field.name: index for index, stage in enumerate(stages) for field in dataclasses.fields(stage)
    }
    if options and not stage_of:
        raise ValueError(f"{name} has no options, got {', '.join(map(repr, options))}")
    for option, value in options.items():
        option = known_name(f"option of {name}", option, stage_of)
        stage = stages[stage_of[option]]
        if not isinstance(getattr(stage, option), float) and isinstance(value, float) and value.is_integer():
            value = int(value)
        stages[stage_of[option]] = dataclasses.replace(stage, **{option: value})
    return stages


@contextlib.contextmanager
def _job(
    kernel: Kernel,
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
