"""How the optimum moves with the problem: the Lagrangian's derivatives at fixed allocation and prices."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.goals import Formula, Goal
from marc_jax.model.problem import Problem, Solution, Structure, with_fields
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.mixture import under_index
from marc_jax.model.rates import BITS_PER_NAT, owned, relayed_gains
from marc_jax.numerics.primitives import row_sum
from marc_jax.numerics.promotion import mixing_ranks, over_batch


def relay_cost(relay_price: Array, c: Array, snr_worth: Array) -> Array:
    """The price of one unit of relay SNR, counted in units of effective SNR."""
    return jnp.where(c * snr_worth > 0, relay_price / (c * snr_worth), jnp.inf)


@functools.partial(jax.jit, static_argnames="protocol")
def optimum_gradient(problem: Problem, protocol: Protocol, solution: Solution) -> Problem:
    """The derivative of each realisation's optimal objective in each of its own fields."""
    assert solution.source_price is not None and solution.relay_price is not None
    owner, p, q = solution.owner, solution.source_power, solution.relay_power
    relay, index = solution.relay, solution.protocol_index

    def links(gain_sd: Array, gain_sr: Array, gain_rd: Array) -> tuple[Array, Array, Array]:
        b, c = relayed_gains(gain_sr, gain_rd, relay)
        return owned(gain_sd, owner), owned(b, owner), c

    def of_relay(per_relay: Array) -> Array:
        return per_relay[..., None] if relay is None else owned(per_relay[..., None], relay)

    gains = problem.gain_sd, problem.gain_sr, problem.gain_rd
    (a, b, c), weight = links(*gains), owned(problem.weights[..., None], owner)
    snr = under_index(protocol, index, lambda member: member.snr_at(a, b, c, p, q))
    snr_worth = weight * (BITS_PER_NAT / problem.subcarriers) / (1 + snr)
    cost = relay_cost(of_relay(solution.relay_price), c, snr_worth)
    cost = jnp.where(of_relay(problem.relay_budget) > 0, cost, jnp.inf)

    def priced_snr(*gains: Array) -> Array:
        return under_index(protocol, index, lambda member: member.priced_snr(*links(*gains), p, q, cost))

    by_gain = jax.vjp(priced_snr, *gains)[1](snr_worth)
    leaves = *by_gain, solution.source_price, solution.relay_price, solution.user_rates
    return Problem.tree_unflatten(Structure(block_size=problem.block_size), leaves)


def power_worth(formula: Formula, objective: Array, power: Array) -> Array:
    """What the objective itself loses by one more unit of power."""
    return jnp.where(formula.constant > 0, 1, formula.per_power * objective / (formula.offset + power))


@functools.partial(jax.jit, static_argnames=("protocol", "goal"))
@mixing_ranks()
def goal_gradient(problem: Problem, protocol: Protocol, goal: Goal, solution: Solution) -> Problem:
    """As `optimum_gradient`, for any goal and limits. It is 0 where the solution is not feasible."""
    formula = goal.formula()

    def gradient(problem: Problem, solution: Any) -> Problem:
        power, rates = row_sum(solution.source_power + solution.relay_power), solution.user_rates
        by_total = 0 if problem.total_budget is None else solution.total_price
        by_demand = 0 if problem.min_rate is None else solution.demand_price
        relay_price = solution.relay_price + by_total + power_worth(formula, solution.objective, power)
        by_field = optimum_gradient(
            with_fields(problem, weights=solution.rate_price),
            protocol,
            dataclasses.replace(solution, relay_price=relay_price),
        )
        counts = problem.weights > 0
        if formula.least_rate:
            # Several sources tie for the least rate, and only their prices tell each one's part.
            part = jnp.maximum(solution.rate_price - by_demand, 0)
            by_weight = jnp.where(counts, -solution.objective * part, 0)
        elif formula.rate_product:
            ratios = jnp.where(counts & (solution.objective > 0), rates / solution.objective, 1)
            by_weight = jnp.where(counts, solution.objective * jnp.log(ratios) / problem.weights.sum(), 0)
        else:
            by_weight = jnp.where(goal.minimises, 0, rates / (formula.offset + formula.per_power * power))
        by_field = with_fields(
            by_field,
            relay_budget=solution.relay_price,
            weights=by_weight,
            min_rate=None if problem.min_rate is None else -by_demand,
            total_budget=None if problem.total_budget is None else by_total,
        )
        sign = -1 if goal.minimises else 1
        return jax.tree.map(lambda slope: jnp.where(solution.feasible, sign * slope, 0), by_field)

    return over_batch(gradient, problem.batch_shape)(problem, solution)
