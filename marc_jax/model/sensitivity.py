"""How the optimum moves with the problem: the Lagrangian's derivatives at fixed allocation and prices."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.goals import Formula, Goal
from marc_jax.model.problem import Problem, Solution, with_fields
from marc_jax.model.protocols import Protocol
from marc_jax.model.rates import BITS_PER_NAT, owned, ownership
from marc_jax.numerics.primitives import fenced, row_sum
from marc_jax.numerics.promotion import mixing_ranks, over_batch


def _relay_cost(relay_price: Array, c: Array, snr_worth: Array) -> Array:
    """The price of one unit of relay SNR, counted in units of effective SNR."""
    return jnp.where(c * snr_worth > 0, relay_price / (c * snr_worth), jnp.inf)


@functools.partial(jax.jit, static_argnames="protocol")
def optimum_gradient(problem: Problem, protocol: Protocol, solution: Solution) -> Problem:
    """The derivative of each realisation's optimal objective in each of its own fields."""
    assert solution.source_price is not None and solution.relay_price is not None
    owner, p, q = solution.owner, solution.source_power, solution.relay_power
    a, b, c = owned(problem.gain_sd, owner), owned(problem.gain_sr, owner), problem.gain_rd
    weight = owned(problem.weights[..., None], owner)
    snr_worth = weight * (BITS_PER_NAT / problem.subcarriers) / (1 + protocol.snr_at(a, b, c, p, q))
    cost = _relay_cost(solution.relay_price[..., None], c, snr_worth)
    cost = jnp.where(problem.relay_budget[..., None] > 0, cost, jnp.inf)
    _, pull_back = jax.vjp(lambda a, b, c: protocol.priced_snr(a, b, c, p, q, cost), a, b, c)
    by_a, by_b, by_c = pull_back(snr_worth)
    owns = ownership(owner, problem.sources)
    by_sd, by_sr = (jnp.where(owns, slope[..., None, :], 0) for slope in (by_a, by_b))
    leaves = by_sd, by_sr, by_c, solution.source_price, solution.relay_price, solution.user_rates
    return Problem.tree_unflatten(None, leaves)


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


def first_unit_for_all(
    problem: Problem, protocol: Protocol, owner: Array | None, count: int | Array
) -> Array:
    """What one realisation's first unit of power earns, if any nodes that have a budget may share it."""
    a, b, c = problem.gain_sd, problem.gain_sr, jnp.where(problem.relay_budget > 0, problem.gain_rd, 0)
    none = jnp.zeros_like(a)
    _, gain = jax.jvp(lambda p: protocol.snr_at(a, b, c, p, none), (none,), (none + 1,))
    if protocol.has_kink:
        # Only here is the relay's help of the first order in the powers.
        escort = protocol.relay_limit(a, b, c)
        gain = jnp.maximum(gain, protocol.snr(a, b, c * escort) / (1 + escort))
    is_open = (problem.source_budget > 0)[:, None] & (
        True if owner is None else ownership(owner, problem.sources)
    )
    return BITS_PER_NAT / count * jnp.where(is_open, problem.weights[:, None] * gain, 0).max()


def unspent_and_empty_budget_prices(
    problem: Problem,
    protocol: Protocol,
    owner: Array,
    p: Array,
    q: Array,
    prices: Array,
    count: int | Array,
    fixed_owners: bool,
    least_relay_price: Array | float = 0,
) -> tuple[Array, Array]:
    """One realisation's source and relay prices, completed where the search cannot give them.

    `count` is N without any padding, and `least_relay_price` what relay power costs even if it is plentiful.

    A budget that is not used up, or earns nothing, is worth nothing. A budget of 0 vanishes in scaled units;
    its price is what a first unit of power would earn on the best subcarrier that is open to it.
    """
    unit = BITS_PER_NAT / count
    c, ones = problem.gain_rd, jnp.ones_like(q)
    a, b, weight = (owned(x, owner) for x in (problem.gain_sd, problem.gain_sr, problem.weights[:, None]))
    snr = protocol.snr_at(a, b, c, p, q)
    _, by_q = jax.jvp(lambda q: protocol.snr_at(a, b, c, p, q), (q,), (ones,))
    snr_worth = unit * problem.weights[:, None]
    is_idle, owns = weight * snr == 0, ownership(owner, problem.sources)
    is_open = is_idle & owns if fixed_owners else is_idle
    spare = jnp.where(row_sum(q) > 0, 0, problem.relay_budget) * ones

    def first_unit(relay_cost: Array) -> Array:
        """What each source's first unit of power earns on each subcarrier."""
        gains = problem.gain_sd, problem.gain_sr, c
        _, slope = jax.jvp(lambda p: protocol.priced_snr(*gains, p, spare, relay_cost), (0 * ones,), (ones,))
        return snr_worth * slope

    first_relay_unit = fenced(unit * weight * by_q / (1 + snr)).max()
    if protocol.has_kink:
        # The relay can also wake an idle subcarrier on the kink, if it brings the source up to its price.
        helped, alone = first_unit(0 * ones), first_unit(ones)
        wakes = is_open & (problem.source_budget > 0)[:, None] & (helped > alone)
        waking = jnp.where(wakes, snr_worth * c * (helped - prices[:-1, None]) / (helped - alone), 0)
        first_relay_unit = jnp.maximum(first_relay_unit, fenced(waking).max())
    relay_price = jnp.where(row_sum(q) < 0.99 * problem.relay_budget, least_relay_price, prices[-1])
    relay_price = jnp.where(problem.relay_budget > 0, relay_price, first_relay_unit)

    cost = jnp.where(problem.relay_budget > 0, _relay_cost(relay_price, c, snr_worth), jnp.inf)
    first_source_unit = fenced(jnp.where(is_open, first_unit(cost), 0)).max(-1)
    source_price = jnp.where((owns & ~is_idle).any(-1), prices[:-1], 0)
    return jnp.where(problem.source_budget > 0, source_price, first_source_unit), relay_price
