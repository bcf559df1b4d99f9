"""From prices back to owners."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Market
from marc_jax.bound.lagrangian import sum_of
from marc_jax.model.rates import owned
from marc_jax.numerics.primitives import first_maximum, log1p, row_sum, stored
from marc_jax.search.prices import Found

_LEAST_SHARE = 1e-5


class Suggestion(NamedTuple):
    """Owners to start from in place of the highest bidders, if `follow`."""

    owner: Array
    follow: Array


def round_owners(market: Market, found: Found, suggestion: Suggestion | None = None) -> Array:
    """Each subcarrier's highest bidder, then near-ties moved while that balances the budgets.

    A node that is left to spend `miss` more or less than its budget loses what water-filling would, so a
    move pays when it saves more of that than it gives up in bids.
    """
    assert market.allowed is not None
    auction, prices, modes = found.auction, found.prices, found.auction.modes
    value = functools.reduce(jnp.maximum, (mode.value for mode in modes))
    share = sum_of(auction.shares)
    inverse_share = 1 / jnp.maximum(share, _LEAST_SHARE)
    movable = near_tie = share > _LEAST_SHARE

    def if_owned(part: str) -> Array:
        mean = auction.mean(getattr(mode, part) for mode in modes) * inverse_share
        return mean if suggestion is None else jnp.where(near_tie, mean, auction.of_best_mode(part))

    x, y, hxx = map(if_owned, ("x", "y", "hxx"))
    sources, subcarriers = x.shape
    budgets = prices * subcarriers
    # A bid for a sliver of the time, at many times the budget, is worth only what the budget can pay for.
    value = jnp.where(x > 4 * budgets[:-1, None], value * (4 * budgets[:-1, None] / x), value)
    # Without a suggestion only near-ties move, so a node with none keeps its winners, and needs no split.
    if suggestion is not None:
        movable |= suggestion.follow & market.allowed
    value = stored(jnp.where(movable, value, -jnp.inf))
    source_index = jnp.arange(sources, dtype=jnp.int32)[:, None]
    carrier_index = jnp.arange(subcarriers, dtype=jnp.int32)
    relay_curvature = row_sum(auction.mean(mode.hyy for mode in modes)).sum()

    def loss(miss: Array, curvature: Array) -> Array:
        curvature = jnp.maximum(curvature, 0) + 1e-6 * jnp.abs(miss) + 1e-30
        return miss - curvature * log1p(jnp.maximum(miss / curvature, 1e-6 - 1))

    def move(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        owner, moves, _ = carry
        owns = owner == source_index
        miss = budgets[:-1, None] - row_sum(jnp.where(owns, x, 0))[:, None]
        curvature = row_sum(jnp.where(owns, hxx, 0))[:, None]
        own_y = stored(owned(y, owner))
        relay_miss = budgets[-1] - row_sum(own_y)
        sign = jnp.where(owns, -1, 1).astype(x.dtype)
        change = stored(sign * value + loss(miss, curvature) - loss(miss - sign * x, curvature + sign * hxx))
        gain = change + owned(change, owner)
        gain += loss(relay_miss, relay_curvature) - loss(relay_miss + own_y - y, relay_curvature)
        gain = stored(jnp.where(owns, -jnp.inf, gain)).ravel()
        best = first_maximum(gain)
        pays = gain[best] > 1e-7 * budgets.sum()
        owner = jnp.where(pays & (carrier_index == best % subcarriers), best // subcarriers, owner)
        return owner, moves + 1, pays

    start = first_maximum(value)
    if suggestion is not None:
        start = jnp.where(suggestion.follow, suggestion.owner, start)
    carry = start, jnp.int32(0), jnp.array(sources > 1)
    owner = jax.lax.while_loop(lambda carry: carry[2] & (carry[1] < subcarriers), move, carry)[0]

    # A subcarrier that nobody pays for goes to the source nearest to wanting it, above all one that has none.
    in_use = row_sum(((owner == source_index) & (x > 0)).astype(x.dtype))
    appeal = market.w * (market.a + 1e-6 * market.b) / (prices[:-1] * (in_use + 1e-3))[:, None]
    return jnp.where(owned(x, owner) > 0, owner, first_maximum(jnp.where(market.allowed, appeal, -1)))
