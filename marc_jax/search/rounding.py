"""From prices back to owners."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.model.rates import owned
from marc_jax.numerics.primitives import TINY, first_maximum, log1p, row_sum, stored
from marc_jax.search.prices import Found
from marc_jax.search.softmax import sum_of

#: With a smaller share of a subcarrier a source is not nearly tied for it, and its mean payment is noise.
_LEAST_SHARE = 1e-5
#: A bid that pays more than this many budgets is for a sliver of the time, and is scaled down to them.
_MOST_BUDGETS = 4
#: A move must gain this share of the budgets' worth, about one float32 epsilon, or rounding could cycle.
_LEAST_GAIN = 1e-7
#: Keeps the loss finite for a node whose spending cannot respond, or would have to fall below 0.
_LEAST_RESPONSE = 1e-6
#: For an idle subcarrier the link to the relay only breaks ties, as where there is no direct link.
_RELAY_LINK_WEIGHT = 1e-6
#: A source without subcarriers counts as having this many, which puts it far ahead for an idle one.
_STARVED_COUNT = 1e-3


class Suggestion(NamedTuple):
    """Owners to start from in place of the highest bidders, if `follow`."""

    owner: Array
    follow: Array


class _IfOwned(NamedTuple):
    """Each source's bid, payments and curvature, `[K, N]`, were it to own the whole subcarrier."""

    value: Array
    x: Array
    y: Array
    hxx: Array


def round_owners(bidders: Bidders, found: Found, suggestion: Suggestion | None = None) -> Array:
    """Each subcarrier's highest bidder, then near-ties moved while that balances the budgets."""
    bids = _whole_bids(bidders, found, suggestion)
    owner = first_maximum(bids.value)
    if suggestion is not None:
        owner = jnp.where(suggestion.follow, suggestion.owner, owner)
    owner = _balance_budgets(bids, found, owner)
    return _hand_out_idle(bidders, found.prices, bids.x, owner)


def _whole_bids(bidders: Bidders, found: Found, suggestion: Suggestion | None) -> _IfOwned:
    """The value is -inf where the subcarrier may not move to the source."""
    assert bidders.allowed is not None
    softmax, modes = found.softmax, found.softmax.modes
    value = functools.reduce(jnp.maximum, (mode.value for mode in modes))
    share = sum_of(softmax.shares)
    inverse_share = 1 / jnp.maximum(share, _LEAST_SHARE)
    movable = near_tie = share > _LEAST_SHARE

    def if_owned(part: str) -> Array:
        mean = softmax.mean(getattr(mode, part) for mode in modes) * inverse_share
        return mean if suggestion is None else jnp.where(near_tie, mean, softmax.of_best_mode(part))

    x, y, hxx = map(if_owned, ("x", "y", "hxx"))
    most = _MOST_BUDGETS * (found.prices * bidders.c.size)[:-1, None]
    value = jnp.where(x > most, value * (most / x), value)
    # Without a suggestion only near-ties move, so a node with none keeps its winners, and needs no split.
    if suggestion is not None:
        movable |= suggestion.follow & bidders.allowed
    return _IfOwned(stored(jnp.where(movable, value, -jnp.inf)), x, y, hxx)


def _balance_budgets(bids: _IfOwned, found: Found, owner: Array) -> Array:
    """Make the best single move while one saves more in `_loss` than it gives up in bids."""
    value, x, y, hxx = bids
    sources, subcarriers = x.shape
    budgets = found.prices * subcarriers
    source_index = jnp.arange(sources, dtype=jnp.int32)[:, None]
    carrier_index = jnp.arange(subcarriers, dtype=jnp.int32)
    relay_curvature = row_sum(found.softmax.mean(mode.hyy for mode in found.softmax.modes)).sum()

    def move(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        owner, moves, _ = carry
        owns = owner == source_index
        miss = budgets[:-1, None] - row_sum(jnp.where(owns, x, 0))[:, None]
        curvature = row_sum(jnp.where(owns, hxx, 0))[:, None]
        own_y = stored(owned(y, owner))
        relay_miss = budgets[-1] - row_sum(own_y)
        sign = jnp.where(owns, -1, 1).astype(x.dtype)
        change = stored(
            sign * value + _loss(miss, curvature) - _loss(miss - sign * x, curvature + sign * hxx)
        )
        gain = change + owned(change, owner)
        gain += _loss(relay_miss, relay_curvature) - _loss(relay_miss + own_y - y, relay_curvature)
        gain = stored(jnp.where(owns, -jnp.inf, gain)).ravel()
        best = first_maximum(gain)
        pays = gain[best] > _LEAST_GAIN * budgets.sum()
        owner = jnp.where(pays & (carrier_index == best % subcarriers), best // subcarriers, owner)
        return owner, moves + 1, pays

    carry = owner, jnp.int32(0), jnp.array(sources > 1)
    return jax.lax.while_loop(lambda carry: carry[2] & (carry[1] < subcarriers), move, carry)[0]


def _loss(miss: Array, curvature: Array) -> Array:
    """What water-filling loses against the bids when their payments leave `miss` of a budget unspent."""
    curvature = jnp.maximum(curvature, 0) + _LEAST_RESPONSE * jnp.abs(miss) + TINY
    return miss - curvature * log1p(jnp.maximum(miss / curvature, _LEAST_RESPONSE - 1))


def _hand_out_idle(bidders: Bidders, prices: Array, x: Array, owner: Array) -> Array:
    """A subcarrier that nobody pays for goes to the source nearest to wanting it, above all one with none."""
    assert bidders.allowed is not None
    owns = owner == jnp.arange(len(x), dtype=jnp.int32)[:, None]
    in_use = row_sum((owns & (x > 0)).astype(x.dtype))
    gain = bidders.w * (bidders.a + _RELAY_LINK_WEIGHT * bidders.b)
    appeal = gain / (prices[:-1] * (in_use + _STARVED_COUNT))[:, None]
    return jnp.where(owned(x, owner) > 0, owner, first_maximum(jnp.where(bidders.allowed, appeal, -1)))
