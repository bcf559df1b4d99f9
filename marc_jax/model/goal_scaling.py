"""Between the user's units and the scaled ones, where there is a goal or a limit.

Besides what `scaling` does, the power of all nodes together is counted in the largest node's scaled unit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from marc_jax.model.first_units import first_unit_for_all, unspent_and_empty_budget_prices
from marc_jax.model.goals import Formula
from marc_jax.model.limits import meets_limits
from marc_jax.model.problem import Problem, Solution, with_fields
from marc_jax.model.protocols import Protocol
from marc_jax.model.rates import BITS_PER_NAT, ownership
from marc_jax.model.routes import relay_totals
from marc_jax.model.scaling import Budget, Scaled, nan_unless, real_allocation, solvable
from marc_jax.model.sensitivity import power_worth
from marc_jax.model.utility import Utility
from marc_jax.numerics.primitives import row_sum

#: A budget that is more than this many times another that contains it never binds, and is cut to that.
_SPARE = 2
#: No SNR in range gives a subcarrier this many nats, so demands are still out of reach when scaled to it.
_MOST_NATS = 1000
#: A budget of which less than this share is spent, or a demand that is this share of the rate, is free.
_BINDING_SHARE = 0.99


class Slopes(NamedTuple):
    """The level's derivatives: in each source's rate, against its demand, and in each budget."""

    rates: Float[Array, " K"]
    demands: Float[Array, " K"]
    budgets: Float[Array, " K+R"]
    total: Float[Array, ""]


class GoalOutcome(NamedTuple):
    """One realisation's result in scaled units. `bound` and `history` are levels."""

    owner: Int[Array, " N"]
    p: Float[Array, " N"]
    q: Float[Array, " N"]
    converged: Bool[Array, ""]
    proven_infeasible: Bool[Array, ""]
    iterations: Int[Array, ""]
    history: Float[Array, " T"] | None
    bound: Float[Array, ""]
    slopes: Slopes
    price_steps: Int[Array, ""]
    relay: Int[Array, " N"] | None


def solvable_for_goal(
    problem: Problem, owner: Array | None, padded_from: Array | None, formula: Formula
) -> tuple[Scaled, Array]:
    """As `solvable`, with the utility. `problem` has both limits."""
    assert problem.min_rate is not None and problem.total_budget is not None
    count = problem.subcarriers if padded_from is None else padded_from
    capped = _capped(problem)
    scaled, valid = solvable(capped, owner, padded_from)
    valid &= ((problem.min_rate >= 0) & (problem.min_rate < jnp.inf)).all() & (problem.total_budget >= 0)
    unit = _power_unit(capped, count)
    costs = _budgets(capped) / count / unit
    excess = jnp.maximum(problem.min_rate.max() / (_MOST_NATS * BITS_PER_NAT), 1)
    utility = Utility(
        formula._replace(offset=jnp.where(formula.per_power > 0, formula.offset / unit, formula.offset)),
        scaled.weights,
        problem.min_rate / excess * (count / BITS_PER_NAT),
        costs,
        jnp.minimum(problem.total_budget / unit, _SPARE * count * costs.sum()),
    )
    scaled = scaled._replace(utility=utility)
    return jax.tree.map(lambda leaf: jnp.where(valid, leaf, 0), scaled), valid


def unscale_for_goal(
    problem: Problem, protocol: Protocol, formula: Formula, scaled: Scaled, outcome: GoalOutcome, valid: Array
) -> Solution:
    """One realisation's `Solution`, with the bound in `upper_bound` whichever way it points.

    Rates, objective and feasibility are computed afresh from the powers that are returned.
    """
    count, capped = scaled.budget, _capped(problem)
    p, q, routing, rates = real_allocation(capped, protocol, scaled, outcome)
    objective = formula.objective(problem.weights, rates, row_sum(p + q))
    feasible = meets_limits(problem, outcome.owner, p, q, rates, routing.relay) & valid
    proven = outcome.proven_infeasible & ~feasible & valid
    minimises, unit = formula.constant > 0, _objective_unit(capped, formula, count)

    def as_objective(level: Array) -> Array:
        return jnp.where(minimises, unit / level, unit * level)

    # An allocation that uses its leeway can pass the bound, which may always be loosened.
    bound = as_objective(outcome.bound)
    uses_leeway = (rates < jnp.asarray(problem.min_rate)).any()
    bound = jnp.where(feasible & uses_leeway & (minimises == (objective < bound)), objective, bound)
    low, high = jnp.where(minimises, bound, objective), jnp.where(minimises, objective, bound)
    gap = jnp.where(high > 0, 1 - low / high, 0)
    solution = Solution(
        outcome.owner,
        p,
        q,
        rates,
        rates.sum(),
        objective,
        jnp.where(feasible, outcome.converged, proven) & valid,
        outcome.iterations,
        upper_bound=jnp.where(proven, jnp.nan, bound),
        gap=jnp.where(feasible, gap, jnp.nan),
        price_steps=outcome.price_steps,
        history=None if outcome.history is None else as_objective(outcome.history),
        feasible=feasible,
        proven_infeasible=proven,
        **routing._asdict(),
    )
    gain = jnp.where(minimises, objective * (objective / unit), unit)
    slopes = jax.tree.map(lambda slope: slope * gain, outcome.slopes)
    return nan_unless(valid, _with_prices(problem, protocol, formula, scaled, solution, slopes))


def _with_prices(
    problem: Problem, protocol: Protocol, formula: Formula, scaled: Scaled, solution: Solution, slopes: Slopes
) -> Solution:
    """`slopes` are the objective's, in scaled quantities. An infeasible realisation has no prices."""
    assert problem.min_rate is not None and problem.total_budget is not None
    count, capped = scaled.budget, _capped(problem)
    owner, p, q, budgets = solution.owner, solution.source_power, solution.relay_power, _budgets(capped)
    spent = jnp.append(
        row_sum(jnp.where(ownership(owner, problem.sources), p, 0)),
        relay_totals(q, solution.relay, problem.relays),
    )
    by_rate = slopes.rates * (count / BITS_PER_NAT)
    by_demand = slopes.demands * (count / BITS_PER_NAT)
    by_demand = jnp.where(problem.min_rate > _BINDING_SHARE * solution.user_rates, by_demand, 0)
    by_total = slopes.total / _power_unit(capped, count)
    by_total = jnp.where(spent.sum() > _BINDING_SHARE * problem.total_budget, by_total, 0)
    shared = by_total + power_worth(formula, solution.objective, spent.sum())
    own = jnp.where(spent > _BINDING_SHARE * budgets, slopes.budgets * count / budgets, 0)
    first_units = unspent_and_empty_budget_prices(
        with_fields(capped, weights=by_rate),
        protocol,
        owner,
        p,
        q,
        solution.relay,
        own + shared,
        count,
        scaled.owner is not None,
        shared,
    )
    own = jnp.where(budgets > 0, own, jnp.maximum(jnp.append(*first_units) - shared, 0))
    # With no power at all, it is the total budget that holds every node back.
    is_starved = problem.total_budget == 0
    first_unit = first_unit_for_all(with_fields(problem, weights=by_rate), protocol, scaled.owner, count)
    by_total = jnp.where(is_starved, first_unit, by_total)
    own = jnp.where(is_starved, 0, own)
    prices = {
        "source_price": own[: problem.sources],
        "relay_price": own[problem.sources :].reshape(problem.relay_budget.shape),
        "total_price": by_total,
        "demand_price": by_demand,
        "rate_price": by_rate,
    }
    known = {name: jnp.where(jnp.asarray(solution.feasible), x, jnp.nan) for name, x in prices.items()}
    return Solution(**vars(solution) | known)


def _capped(problem: Problem) -> Problem:
    """The same problem with budgets that are of the size of the powers, as the scaling assumes."""
    most = _SPARE * jnp.asarray(problem.total_budget)
    return with_fields(
        problem,
        source_budget=jnp.minimum(problem.source_budget, most),
        relay_budget=jnp.minimum(problem.relay_budget, most),
    )


def _budgets(problem: Problem) -> Array:
    return jnp.append(problem.source_budget, problem.relay_budget)


def _power_unit(problem: Problem, count: Budget) -> Array:
    largest = _budgets(problem).max()
    return jnp.where(largest > 0, largest / count, 1)


def _objective_unit(problem: Problem, formula: Formula, count: Budget) -> Array:
    """The objective at a level of 1."""
    largest, power = problem.weights.max(), _power_unit(problem, count)
    per_rate = jnp.where(formula.rate_product > 0, 1, largest)
    per_rate = jnp.where((formula.least_rate > 0) & (largest > 0), 1 / largest, per_rate)
    per_level = per_rate * (BITS_PER_NAT / count) / jnp.where(formula.per_power > 0, power, 1)
    return jnp.where(formula.constant > 0, power, per_level)
