"""How the optimum moves with the problem: the Lagrangian's derivatives at fixed allocation and prices."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.problem import Problem, Solution
from marc_jax.model.protocols import Protocol
from marc_jax.model.rates import BITS_PER_NAT, owned, ownership
from marc_jax.numerics.primitives import fenced, row_sum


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


def unspent_and_empty_budget_prices(
    problem: Problem,
    protocol: Protocol,
    owner: Array,
    p: Array,
    q: Array,
    prices: Array,
    count: int | Array,
    fixed_owners: bool,
) -> tuple[Array, Array]:
    """One realisation's source and relay prices, completed where the search cannot give them.

    `count` is N without any padding.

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
    relay_price = jnp.where(row_sum(q) < 0.99 * problem.relay_budget, 0, prices[-1])
    relay_price = jnp.where(problem.relay_budget > 0, relay_price, first_relay_unit)

    cost = jnp.where(problem.relay_budget > 0, _relay_cost(relay_price, c, snr_worth), jnp.inf)
    first_source_unit = fenced(jnp.where(is_open, first_unit(cost), 0)).max(-1)
    source_price = jnp.where((owns & ~is_idle).any(-1), prices[:-1], 0)
    return jnp.where(problem.source_budget > 0, source_price, first_source_unit), relay_price
