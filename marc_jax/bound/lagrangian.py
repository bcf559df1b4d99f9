"""The bound from prices: D in docs/optimum.md."""

import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders, bids, highest_bid
from marc_jax.bound.margin import SUBCARRIER_RUN, at_most, margin_of
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.base import Mode
from marc_jax.numerics.primitives import row_sum


def lagrangian_bound(protocol: Protocol, bidders: Bidders, prices: Array) -> tuple[Array, tuple[Mode, ...]]:
    """A bound on every allocation among `bidders`, or NaN; and the bids, which a search can use again.

    Any prices will do: those that are too low, or negative, are raised first.
    """
    prices = jnp.maximum(prices, bidders.least_prices)
    modes, margin = bids(protocol, bidders, prices), margin_of(prices)
    highest = highest_bid(bidders, map(at_most, modes))
    bid_total, budget_total = row_sum(highest, run=SUBCARRIER_RUN), (prices * bidders.budget).sum()
    return bid_total + budget_total + margin * (jnp.abs(bid_total) + budget_total), modes


def bound_without_prices(protocol: Protocol, bidders: Bidders) -> Array:
    """0 if no subcarrier can carry anything, else infinite. An SNR of 0 at one power is 0 at every power."""
    carried = (bidders.w * protocol.snr(bidders.a, bidders.b, bidders.c)).max()
    return jnp.where(carried == 0, carried, jnp.inf)


def tighter(bound: Array, other: Array) -> Array:
    """The lower of two bounds on the same allocations. `other` may be NaN, which proves nothing."""
    return jnp.where(other < bound, other, bound)
