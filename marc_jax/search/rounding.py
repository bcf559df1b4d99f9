"""From shares back to owners."""

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.model.rates import ownership
from marc_jax.numerics.primitives import first_maximum, over_rows, row_sum, running_sums
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.claims import Claims
from marc_jax.search.exchanges import exchange

#: Steps of this size spread most evenly over the unit interval.
_GOLDEN = (5**0.5 - 1) / 2
#: Only shares of at least this part of a subcarrier's largest are drawn from.
_LEAST_SHARE = 0.5
#: For an idle subcarrier the link to the relay only breaks ties, as where there is no direct link.
_RELAY_LINK_WEIGHT = 1e-6
#: A source without subcarriers counts as having this many, which puts it far ahead for an idle one.
_STARVED_COUNT = 1e-3


def round_owners(bidders: Bidders, claims: Claims, seed: Array, longest_move: Array) -> Array:
    """Owners drawn by their shares, then exchanged. Another `seed` breaks the ties in another way."""
    assert bidders.allowed is not None
    allowed, drawn = bidders.allowed, _draw(claims.share, seed)
    owner = jax.lax.cond(
        in_any_lane(longest_move > 0), lambda: exchange(claims, allowed, drawn, longest_move), lambda: drawn
    )
    return _hand_out_idle(bidders, claims.prices, owner)


def spread_evenly(index: Array) -> Array:
    """Places in the unit interval, of which any run of whole `index` values covers it evenly."""
    return (index * _GOLDEN) % 1


def _draw(share: Array, seed: Array) -> Array:
    """Subcarriers that tie alike go to their claimants in proportion. K stands for no owner."""
    subcarriers = share.shape[1]
    idle = 1 - over_rows(jnp.add, share)
    least = _LEAST_SHARE * jnp.maximum(over_rows(jnp.maximum, share), idle)
    share, idle = (jnp.where(part >= least, part, 0) for part in (share, idle))
    below = running_sums(share)
    place = spread_evenly(jnp.arange(subcarriers, dtype=share.dtype) + seed.astype(share.dtype) ** 2 + 1)
    return over_rows(jnp.add, (below <= place * (below[-1] + idle)).astype(share.dtype)).astype(jnp.int32)


def _hand_out_idle(bidders: Bidders, prices: Array, owner: Array) -> Array:
    """A subcarrier without an owner goes to the source nearest to wanting it, above all one with none."""
    assert bidders.allowed is not None
    sources = len(bidders.a)
    in_use = row_sum(ownership(owner, sources).astype(prices.dtype))
    gain = bidders.w * (bidders.a + _RELAY_LINK_WEIGHT * bidders.b)
    appeal = gain / (prices[:-1] * (in_use + _STARVED_COUNT))[:, None]
    return jnp.where(owner < sources, owner, first_maximum(jnp.where(bidders.allowed, appeal, -1)))
