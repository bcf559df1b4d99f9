"""Demands and the total budget: whether an allocation meets them, and how other methods keep to them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from marc_jax.model.goals import Formula, Goal
from marc_jax.model.problem import Problem, Solution, with_fields
from marc_jax.model.protocols import Protocol
from marc_jax.model.rates import ownership
from marc_jax.model.routes import relay_totals
from marc_jax.model.validation import is_traced
from marc_jax.numerics.primitives import row_sum
from marc_jax.numerics.promotion import mixing_ranks, over_batch

#: The share of itself by which a budget or a demand may be missed and still count as met.
LEEWAY = {"float32": 1e-5, "float64": 1e-9}


def check_demands(demands: Any, goal: Goal) -> None:
    """`demands` is an array, or None."""
    if not goal.minimises or (demands is not None and is_traced(demands)):
        return
    with jax.core.eval_context():
        if demands is None or (demands.size and not jax.device_get(demands.any())):
            raise ValueError(
                f"the goal {goal.name!r} needs a positive min_rate: with no demand, the least power is 0"
            )


def meets_limits(
    problem: Problem,
    owner: Array,
    p: Array,
    q: Array,
    rates: Array,
    relay: Array | None,
    leeway: float | None = None,
) -> Array:
    """Whether one realisation's allocation keeps every budget and meets every demand."""
    leeway = LEEWAY[rates.dtype.name] if leeway is None else leeway
    spent = row_sum(jnp.where(ownership(owner, problem.sources), p, 0))
    relayed = relay_totals(q, relay, problem.relay_budget.size)
    is_met = spent <= (1 + leeway) * problem.source_budget
    if problem.min_rate is not None:
        is_met &= rates >= (1 - leeway) * problem.min_rate
    is_met &= (relayed <= (1 + leeway) * problem.relay_budget).all()
    if problem.total_budget is not None:
        is_met &= spent.sum() + relayed.sum() <= (1 + leeway) * problem.total_budget
    return is_met.all()


def with_both_limits(problem: Problem) -> Problem:
    """`problem` with limits that never bind in place of those that it lacks, so that one program does."""
    dtype = problem.gain_sd.dtype
    absent = {
        "min_rate": np.broadcast_to(np.zeros((), dtype), problem.weights.shape),
        "total_budget": np.broadcast_to(np.full((), np.inf, dtype), problem.batch_shape),
    }
    return with_fields(problem, **{name: x for name, x in absent.items() if getattr(problem, name) is None})


def within_total(problem: Problem, protocol: Protocol) -> Problem:
    """`problem` without limits, and with all budgets cut by one factor until they fit the total budget."""
    plain = with_fields(problem, min_rate=None, total_budget=None)
    if problem.total_budget is None:
        return plain
    arrays: Any = jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(problem)) else np
    relayed = problem.relay_budget.sum(-1) if problem.has_relay_axis else problem.relay_budget
    wanted = problem.source_budget.sum(-1) + relayed * float(protocol.uses_relay)
    fits = wanted <= problem.total_budget
    factor = arrays.where(fits, 1, problem.total_budget / arrays.where(fits, 1, wanted))
    return with_fields(
        plain,
        source_budget=problem.source_budget * factor[..., None],
        relay_budget=arrays.asarray(
            problem.relay_budget * (factor[..., None] if problem.has_relay_axis else factor)
        ),
    )


def scored(problem: Problem, goal: Goal, solution: Solution) -> Solution:
    """The solution of a method that ignores goals, with the `objective` and `feasible` that it earns."""
    # The gains are not needed, and may be large and on the host.
    empty = np.zeros((*problem.weights.shape, 0), problem.gain_sd.dtype)
    light = with_fields(problem, gain_sd=empty, gain_sr=empty, gain_rd=empty[..., 0, :])
    allocation = (
        solution.owner,
        solution.source_power,
        solution.relay_power,
        solution.user_rates,
        solution.relay,
    )
    objective, feasible = _score(light, goal.formula(), *allocation)
    # Whatever the method proved or priced was for the sum rate, and within other budgets.
    unproved: dict[str, Any] = dict.fromkeys(("upper_bound", "gap", "source_price", "relay_price"))
    return dataclasses.replace(solution, objective=objective, feasible=feasible, **unproved)


@jax.jit
@mixing_ranks()
def _score(problem: Problem, formula: Formula, *allocation: Any) -> tuple[Array, Array]:
    def score(
        problem: Problem, owner: Array, p: Array, q: Array, rates: Array, relay: Any
    ) -> tuple[Array, Array]:
        objective = formula.objective(problem.weights, rates, row_sum(p + q))
        is_valid = ~jnp.isnan(rates.sum())
        if problem.min_rate is not None:
            is_valid &= (problem.min_rate >= 0).all()
        return jnp.where(is_valid, objective, jnp.nan), meets_limits(
            problem, owner, p, q, rates, relay
        ) & is_valid

    return over_batch(score, problem.batch_shape)(problem, *allocation)
