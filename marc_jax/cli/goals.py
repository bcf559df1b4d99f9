"""The goal and the limits on the command line: reading the flags, and saying what became of the demands."""

from typing import Any

import numpy as np

from marc_jax.cli.proof import Proof
from marc_jax.cli.terminal import Row
from marc_jax.cli.values import refuse_unused
from marc_jax.methods.two_stage import TwoStage
from marc_jax.methods.user.method import UserMethod
from marc_jax.model.goals import GOALS, EnergyEfficiency, Goal, SumRate, get_goal
from marc_jax.model.limits import LEEWAY
from marc_jax.model.problem import Problem, Solution, limits_of
from marc_jax.model.rates import RATE_UNIT
from marc_jax.model.validation import check_positive, known_name
from marc_jax.solve import Method


def goal_from_flags(name: str, circuit_power: float | None) -> Goal:
    name = known_name("goal", name, GOALS)
    if name != EnergyEfficiency.name:
        refuse_unused(
            {"circuit_power": circuit_power}, f"it is for --goal {EnergyEfficiency.name}, not {name}"
        )
    elif circuit_power is None:
        raise ValueError(f"--goal {name} needs --circuit-power, what the network draws besides transmitting")
    else:
        check_positive("--circuit-power", circuit_power)
    return get_goal(name, circuit_power)


def counts_power(goal: Goal) -> bool:
    """Whether the objective depends on the power of all nodes together."""
    return bool(goal.formula().per_power)


def objective_unit(goal: Goal) -> str:
    if goal.minimises:
        return "in the budgets' unit"
    return f"{RATE_UNIT} per unit of power" if counts_power(goal) else RATE_UNIT


def restrictions(problem: Problem) -> dict[str, Any]:
    """The problem's limits, and its block size unless that is 1."""
    return limits_of(problem) | ({"block_size": problem.block_size} if problem.block_size > 1 else {})


def goal_details(problem: Problem, goal: Goal) -> dict[str, Any]:
    """What a result file needs to say what was asked for."""
    return {"goal": goal.name, **vars(goal), **restrictions(problem)}


def goal_rows(problem: Problem, goal: Goal, method: Method) -> list[Row]:
    """Nothing for the sum rate without limits."""
    if goal == SumRate() and not limits_of(problem):
        return []
    text = ", ".join([goal.name, *(f"{name.replace('_', ' ')} {x:g}" for name, x in vars(goal).items())])
    if not _pursues_goal(method):
        text += f" ({method.name} is scored by the goal and any demands, but does not pursue them)"
    rows = [("goal", text)]
    if problem.min_rate is not None:
        rows.append(("min rate", f"{_extent(problem.min_rate)} {RATE_UNIT}"))
    if problem.total_budget is not None:
        rows.append(("total budget", _extent(problem.total_budget)))
    return rows


def _pursues_goal(method: Method) -> bool:
    if isinstance(method, TwoStage):
        return _pursues_goal(method.power) or (
            isinstance(method.carriers, UserMethod) and method.carriers.takes_goal
        )
    return method.takes_goal if isinstance(method, UserMethod) else method.for_goals() is not None


def feasibility_rows(
    problem: Problem, solution: Solution, proof: Proof | None, is_users: bool = False
) -> list[Row]:
    """Our own methods can only miss a demand. A user's can break any rule, so its count always shows."""
    missed = ~np.asarray(solution.feasible)
    if problem.min_rate is None and not missed.any() and not is_users:
        return []
    rows = [("infeasible", f"{missed.sum():,} of {missed.size:,}")]
    if not missed.any():
        return rows
    rates = np.asarray(solution.user_rates, np.float64)[missed]
    demands = np.zeros_like(rates) if problem.min_rate is None else np.asarray(problem.min_rate)[missed]
    is_valid = ~np.isnan(rates).any(-1)
    lack = np.divide(demands - rates, demands, out=np.zeros_like(rates), where=demands > 0).max(-1)
    if is_users:
        rows.append(("causes", _causes(is_valid, lack > LEEWAY[solution.objective.dtype.name], problem)))
    if problem.min_rate is None:
        return rows
    rows.append(("proven infeasible", _proven(missed, solution, proof)))
    if is_valid.any():
        lack = 100 * np.maximum(lack[is_valid], 0)
        rows.append(
            ("shortfall", f"mean {lack.mean():.3g}%, worst {lack.max():.3g}% of a demand, where infeasible")
        )
    return rows


def _causes(is_valid: np.ndarray, is_short: np.ndarray, problem: Problem) -> str:
    """Each infeasible realisation counts once."""
    block = " or a split block" * (problem.block_size > 1)
    counts = {
        f"a negative or NaN power or an index out of range{block}": ~is_valid,
        "a missed demand": is_valid & is_short,
        f"an overspent budget{block}": is_valid & ~is_short,
    }
    return "; ".join(f"{found.sum():,} with {cause}" for cause, found in counts.items() if found.any())


def _proven(missed: np.ndarray, solution: Solution, proof: Proof | None) -> str:
    if proof is not None:
        text = f"{(missed & proof.is_infeasible).sum():,} of those {missed.sum():,}"
        met = (missed & proof.is_feasible).sum()
        return f"{text}; dual meets the demands in {met:,}" if met else text
    if by_owners := np.count_nonzero(np.asarray(solution.proven_infeasible)):
        return f"{by_owners:,} of those {missed.sum():,}, but only with this method's owners"
    return "not known with --no-bound"


def _extent(values: Any) -> str:
    least, most = np.asarray(values).min(), np.asarray(values).max()
    return f"{least:g}" if least == most else f"{least:g} to {most:g}"
