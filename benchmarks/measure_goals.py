"""Times `dual` under each goal, and SCIP on the same draws and demands."""

import dataclasses
import functools
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import marc_jax as mj
from benchmarks import plan
from benchmarks.measure import time_calls
from marc_jax.model.goals import Goal
from marc_jax.model.limits import LEEWAY
from marc_jax.runtime.devices import describe_devices, enable_x64, select_devices

Record = dict[str, Any]


def ours(name: str, protocol: str, sizes: plan.Sizes, device: str, folder: str) -> dict[str, Record]:
    """Leaves the max-min rates in `folder`, from which `scip` takes the same demands."""
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_enable_x64", sizes.goal_dtype == "float64")
    devices, batch = select_devices(device)[:1], plan.goal_batch(name, sizes)
    plain = _cast(plan.hard_problem(name, batch), sizes.goal_dtype)

    def solve(problem: mj.Problem, goal: Goal) -> mj.Solution:
        return jax.block_until_ready(mj.solve(problem, protocol, goal=goal, devices=devices))

    records: dict[str, Record] = {}
    for number, (title, task) in enumerate(plan.GOAL_TASKS.items()):
        work = functools.partial(solve, _posed(plain, task, _rates_file(folder, name, protocol)), task.goal)
        began = time.perf_counter()
        solution = work()
        first_call = time.perf_counter() - began
        timing = time_calls(work, sizes.seconds)
        if title == "max-min":
            np.save(_rates_file(folder, name, protocol), solution.objective)
        records[f"{name}-{protocol}-{title}"] = {
            "set": name,
            "protocol": protocol,
            "task": title,
            "dtype": solution.objective.dtype.name,
            "device": describe_devices(devices),
            "batch": batch,
            "per_second": batch / timing["seconds"],
            # The plain sum rate has one program, and all the goals share a second.
            "compile_seconds": max(first_call - timing["seconds"], 0) if number < 2 else None,
            **timing,
            **quality(solution, task.goal),
        }
    return records


def quality(solution: mj.Solution, goal: Goal) -> Record:
    """The gaps are over the feasible draws. The others have None for their objective."""
    is_feasible = np.asarray(solution.feasible)
    gaps = np.asarray(solution.gap, float)[is_feasible]
    bounds = np.asarray(solution.lower_bound if goal.minimises else solution.upper_bound, float)
    objectives = np.asarray(solution.objective, float)
    return {
        "feasible": float(is_feasible.mean()),
        "gap": float(gaps.mean()) if gaps.size else None,
        "worst_gap": float(gaps.max()) if gaps.size else None,
        "objectives": [float(x) if met else None for x, met in zip(objectives, is_feasible, strict=True)],
        "bounds": [float(bound) if np.isfinite(bound) else None for bound in bounds],
        "proven_infeasible": np.asarray(solution.proven_infeasible).tolist(),
    }


def scip(name: str, sizes: plan.Sizes, folder: str) -> dict[str, Record]:
    from benchmarks.peers import scip_goals

    protocol, batch = plan.GOAL_PEER_PROTOCOL, plan.goal_batch(name, sizes)
    plain = _cast(plan.hard_problem(name, batch), sizes.goal_dtype)
    records = {}
    with enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        for title, task in plan.GOAL_TASKS.items():
            problem, draws = _posed(plain, task, _rates_file(folder, name, protocol)), []
            for index in range(min(sizes.scip_draws, batch)):
                one = realisation(problem, index)
                allocation, bound, seconds, hit_limit = scip_goals.solve(one, task.goal, sizes.scip_seconds)
                found = {"objective": None} if allocation is None else score(one, task.goal, *allocation)
                draws.append({"bound": bound, "seconds": seconds, "hit_limit": hit_limit, **found})
            records[f"{name}-{protocol}-{title}"] = {"time_limit": sizes.scip_seconds, "draws": draws}
    return records


def realisation(problem: mj.Problem, index: int) -> mj.Problem:
    """A batch of one, in float64."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, float)[index : index + 1], problem)


def score(problem: mj.Problem, goal: Goal, owner: np.ndarray, p: np.ndarray, q: np.ndarray) -> Record:
    """A peer's aDF allocation for a batch of one. It counts as feasible with the leeway of our float32."""
    rates = np.asarray(mj.user_rates(problem, plan.GOAL_PEER_PROTOCOL, owner[None], p[None], q[None]))[0]
    power = p.sum() + q.sum()
    needs_and_limits = [
        (np.bincount(owner, p, problem.sources), problem.source_budget),
        (q.sum(), problem.relay_budget),
        (power, np.inf if problem.total_budget is None else problem.total_budget),
        (0 if problem.min_rate is None else problem.min_rate, rates),
    ]
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = max(np.max(np.where(need > most, 1 - most / need, 0)) for need, most in needs_and_limits)
    objective = goal.formula().objective(problem.weights[0], rates, power)
    return {
        "objective": float(objective),
        "excess": float(excess),
        "feasible": bool(excess <= LEEWAY["float32"]),
    }


def _posed(problem: mj.Problem, task: plan.GoalTask, max_min_rates: Path) -> mj.Problem:
    if not task.demand_share:
        return problem
    return dataclasses.replace(
        problem, min_rate=task.demand_share * np.load(max_min_rates)[:, None] * problem.weights
    )


def _cast(problem: mj.Problem, dtype: str) -> mj.Problem:
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), problem)


def _rates_file(folder: str, name: str, protocol: str) -> Path:
    return Path(folder) / f"max-min-{name}-{protocol}.npy"
