"""The prices that no search gives: of a budget that is not used up, and of one that is 0."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.problem import Problem, with_fields
from marc_jax.model.protocols import Protocol
from marc_jax.model.rates import BITS_PER_NAT, owned, ownership, relayed_gains
from marc_jax.model.resource_blocks import block_sums, over_subcarriers
from marc_jax.model.routes import relay_totals
from marc_jax.model.sensitivity import relay_cost
from marc_jax.numerics.primitives import fenced

#: A relay that spends less than this share of its budget has power to spare.
_BINDING_SHARE = 0.99
#: A route whose SNR is within this many epsilons of the present one can take over at no loss.
_TIE_EPS = 8


def first_unit_for_all(
    problem: Problem, protocol: Protocol, owner: Array | None, count: int | Array
) -> Array:
    """What one realisation's first unit of power earns, if any nodes that have a budget may share it."""

    def gain_through(protocol: Protocol, problem: Problem) -> Array:
        a, b, c = problem.gain_sd, problem.gain_sr, jnp.where(problem.relay_budget > 0, problem.gain_rd, 0)
        none = jnp.zeros_like(a)
        _, gain = jax.jvp(lambda p: protocol.snr_at(a, b, c, p, none), (none,), (none + 1,))
        if protocol.has_kink:
            # Only here is the relay's help of the first order in the powers.
            escort = protocol.relay_limit(a, b, c)
            gain = jnp.maximum(gain, protocol.snr(a, b, c * escort) / (1 + escort))
        return gain

    is_open = (problem.source_budget > 0)[:, None] & (
        True if owner is None else ownership(owner, problem.sources)
    )
    gain = _by_relay(gain_through, protocol, problem)
    return BITS_PER_NAT / count * jnp.where(is_open, problem.weights[:, None] * gain, 0).max()


def unspent_and_empty_budget_prices(
    problem: Problem,
    protocol: Protocol,
    owner: Array,
    p: Array,
    q: Array,
    relay: Array | None,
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
    unit, ones, shape = BITS_PER_NAT / count, jnp.ones_like(q), problem.relay_budget.shape
    source_price, relay_price = prices[: problem.sources], prices[problem.sources :].reshape(shape)
    a, weight = owned(problem.gain_sd, owner), owned(problem.weights[:, None], owner)
    b, c = relayed_gains(problem.gain_sr, problem.gain_rd, relay)
    snr, snr_worth = protocol.snr(a * p, owned(b, owner) * p, c * q), unit * problem.weights[:, None]
    is_idle, owns = weight * snr == 0, ownership(owner, problem.sources)
    is_open = is_idle & owns if fixed_owners else _open_to(owns, is_idle, problem.block_size)
    relayed = relay_totals(q, relay, problem.relays).reshape(shape)
    spare = jnp.where(relayed > 0, 0, problem.relay_budget)

    def first_unit(protocol: Protocol, problem: Problem, spare: Array, cost: Array) -> Array:
        """What each source's first unit of power earns on each subcarrier."""
        gains = problem.gain_sd, problem.gain_sr, problem.gain_rd
        _, slope = jax.jvp(lambda p: protocol.priced_snr(*gains, p, spare * ones, cost), (0 * ones,), (ones,))
        return snr_worth * slope

    def first_relay_unit(protocol: Protocol, problem: Problem) -> Array:
        b, c, none = owned(problem.gain_sr, owner), problem.gain_rd, jnp.zeros_like(q)
        alone, by_q = jax.jvp(lambda q: protocol.snr_at(a, b, c, p, q), (none,), (ones,))
        may_take_over = alone >= snr * (1 - _TIE_EPS * float(jnp.finfo(snr.dtype).eps))
        gain = fenced(jnp.where(may_take_over, unit * weight * by_q / (1 + snr), 0)).max()
        if not protocol.has_kink:
            return gain
        # The relay can also wake an idle subcarrier on the kink, if it brings the source up to its price.
        helped, alone = (first_unit(protocol, problem, none, cost) for cost in (none, ones))
        wakes = is_open & (problem.source_budget > 0)[:, None] & (helped > alone)
        waking = jnp.where(wakes, snr_worth * c * (helped - source_price[:, None]) / (helped - alone), 0)
        return jnp.maximum(gain, fenced(waking).max())

    def first_source_unit(protocol: Protocol, problem: Problem, spare: Array, price: Array) -> Array:
        cost = jnp.where(problem.relay_budget > 0, relay_cost(price, problem.gain_rd, snr_worth), jnp.inf)
        return fenced(jnp.where(is_open, first_unit(protocol, problem, spare, cost), 0)).max(-1)

    relay_price = jnp.where(relayed < _BINDING_SHARE * problem.relay_budget, least_relay_price, relay_price)
    first_relayed = _by_relay(first_relay_unit, protocol, problem).reshape(shape)
    relay_price = jnp.where(problem.relay_budget > 0, relay_price, first_relayed)
    first_sent = _by_relay(first_source_unit, protocol, problem, spare, relay_price).max(0)
    spending_price = jnp.where((owns & ~is_idle).any(-1), source_price, 0)
    return jnp.where(problem.source_budget > 0, spending_price, first_sent), relay_price


def _open_to(owns: Array, is_idle: Array, block_size: int) -> Array:
    """The idle subcarriers that each source can have: in its own blocks, and in those that are all idle."""
    if block_size == 1:
        return is_idle
    is_free = block_sums((~is_idle).astype(jnp.float32), block_size) == 0
    return is_idle & (owns | over_subcarriers(is_free, block_size, is_idle.size))


def _by_relay(function: Callable[..., Array], protocol: Protocol, problem: Problem, *per_relay: Any) -> Array:
    """`function` of a protocol and of the problem with one relay: the highest over protocols, `[R, ...]`."""
    if not problem.has_relay_axis:
        return function(protocol, problem, *per_relay)[None]

    def highest(gain_sr: Array, gain_rd: Array, budget: Array, *others: Any) -> Array:
        alone = with_fields(problem, gain_sr=gain_sr, gain_rd=gain_rd, relay_budget=budget)
        return functools.reduce(jnp.maximum, (function(one, alone, *others) for one in protocol.members))

    return jax.vmap(highest)(problem.gain_sr, problem.gain_rd, problem.relay_budget, *per_relay)
