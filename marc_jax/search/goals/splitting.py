"""Where to split a goal's node: as for the sum rate, but with more at stake for the sources in need."""

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders, highest_bid
from marc_jax.bound.goal_bound import Prices, weighted
from marc_jax.bound.tree import Split
from marc_jax.model.protocols import Protocol
from marc_jax.model.utility import Utility
from marc_jax.numerics.primitives import TINY, sum_of
from marc_jax.search.goals.system import earning
from marc_jax.search.offers import Offer
from marc_jax.search.splitting import choose_split

#: A split on relay power lies no further up its range than this, so that both parts are smaller.
_HIGHEST_SPLIT = 0.8


def goal_split(
    protocol: Protocol,
    bidders: Bidders,
    utility: Utility,
    prices: Prices,
    offers: tuple[Offer, ...],
    shares: tuple[Array, ...],
    open_worth: Array,
) -> tuple[Split, Array]:
    """As `choose_split`. `open_worth` is the node's gap, in the unit of the bids."""
    charged, bids = (
        prices.charged(utility)[: prices.bonus.size + 1],
        list(zip(shares[:-1], offers, strict=False)),
    )
    spent = bidders.spread(bidders.collect(sum_of(s * o.x for s, o in bids)) / charged[:-1] + TINY)
    # However little a needy source needs, it takes a whole subcarrier's rent from the others.
    earned = sum_of((s + TINY) * earning(o) for s, o in bids) + TINY
    earned = earned if bidders.allowed is None else jnp.where(bidders.allowed, earned, 0)
    reliance = earned * bidders.spread(jnp.where(utility.is_needy, 1 / (bidders.collect(earned) + TINY), 0))
    rent = highest_bid(bidders, (o.value for _, o in bids)).clip(0)
    # If it relies on that one subcarrier, then sharing it may cause the whole gap, whatever the prices say.
    rent = jnp.maximum(rent, reliance * open_worth)
    bidders = weighted(bidders, prices.weights(utility))
    split, stake = choose_split(protocol, bidders, charged, offers, shares, spent, reliance * rent)
    if bidders.relay_range is None:
        return split, stake
    low, high = (end[split.subcarrier] for end in bidders.relay_range)
    above = (
        (s[:, split.subcarrier], (o.y[:, split.subcarrier] / charged[-1] - low).clip(0)) for s, o in bids
    )
    return split._replace(threshold=threshold_between(low, high, above, split.threshold)), stake


def threshold_between(
    low: Array, high: Array, above: Iterable[tuple[Array, Array]], otherwise: Array
) -> Array:
    """Where to split a range of relay power, from the shares of the powers that are bid `above` its start.

    A small need is met by a sliver of a large relay power. Where the rate is the product of the two powers,
    it really takes the geometric mean of that power and the subcarrier's mean.
    """
    between = low + jnp.sqrt(sum_of(share * q * q for share, q in above).sum())
    return jnp.where(between > low, jnp.minimum(between, low + _HIGHEST_SPLIT * (high - low)), otherwise)
