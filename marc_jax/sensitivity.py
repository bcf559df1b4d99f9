"""How the optimum moves with the problem: the Lagrangian's derivatives at fixed allocation and prices."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.problem import Problem, Solution
from marc_jax.protocols import Protocol
from marc_jax.rates import BITS_PER_NAT, owned, ownership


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
    problem: Problem, protocol: Protocol, owner: Array, p: Array, q: Array, prices: Array, fixed_owners: bool
) -> tuple[Array, Array]:
    """One realisation's source and relay prices, completed where the search cannot give them.

    A budget that is not used up is worth nothing. A budget of 0 vanishes in scaled units; its price is what
    a first unit of power would earn on the best subcarrier that is open to it.
    """
    unit = BITS_PER_NAT / problem.subcarriers
    c, ones = problem.gain_rd, jnp.ones_like(q)
    a, b, weight = (owned(x, owner) for x in (problem.gain_sd, problem.gain_sr, problem.weights[:, None]))
    snr = protocol.snr_at(a, b, c, p, q)
    _, by_q = jax.jvp(lambda q: protocol.snr_at(a, b, c, p, q), (q,), (ones,))
    relay_price = jnp.where(q.sum() < 0.99 * problem.relay_budget, 0, prices[-1])
    relay_price = jnp.where(problem.relay_budget > 0, relay_price, (unit * weight * by_q / (1 + snr)).max())

    snr_worth = unit * problem.weights[:, None]
    cost = jnp.where(problem.relay_budget > 0, _relay_cost(relay_price, c, snr_worth), jnp.inf)
    spare = jnp.where(q.sum() > 0, 0, problem.relay_budget) * ones
    _, by_p = jax.jvp(
        lambda p: protocol.priced_snr(problem.gain_sd, problem.gain_sr, c, p, spare, cost),
        (0 * ones,),
        (ones,),
    )
    is_open = ownership(owner, problem.sources) if fixed_owners else weight * snr == 0
    first_unit = jnp.where(is_open, snr_worth * by_p, 0).max(-1)
    return jnp.where(problem.source_budget > 0, prices[:-1], first_unit), relay_price
