"""Where to split a node: on the subcarrier whose shared use is furthest from a real allocation."""

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.bound.tree import RELAY, Split
from marc_jax.model.protocols import Protocol
from marc_jax.numerics.primitives import TINY, best_columns, log1p, over_rows, stored, sum_of
from marc_jax.search.offers import Offer

#: Below this share of a subcarrier, a source's power is a ratio of two rounding errors.
LEAST_SHARE = 1e-9
#: A threshold stays this share of a range away from its ends, so that both halves are smaller. An endless
#: range keeps it this far above its start.
_INSET, _ENDLESS_INSET = 0.1, 1e-3
#: A relay split has this share of the relay's payment at stake, at the least. It is always worth making,
#: since it also holds the bids within the budgets.
LEAST_RELAY_STAKE = 1e-6


def choose_split(
    protocol: Protocol,
    bidders: Bidders,
    prices: Array,
    offers: tuple[Offer, ...],
    shares: tuple[Array, ...],
    spending: Array | int,
    least_stakes: Array | None = None,
) -> tuple[Split, Array]:
    """The best split, and the nats that it has at stake: 0 if there is nothing to split.

    `spending` is each source's whole power, and `least_stakes` what a sliver of each claim has at stake.
    """
    subcarriers = bidders.c.size
    inverse_total = 1 / (over_rows(jnp.add, sum_of(shares[:-1])) + shares[-1][0] + TINY)
    bids = [(offer, share * inverse_total) for offer, share in zip(offers, shares, strict=True)]
    idle, idle_share = bids.pop()
    x = stored(sum_of(share * offer.x for offer, share in bids))
    bid_y = stored(over_rows(jnp.add, sum_of(share * offer.y for offer, share in bids)))
    y = bid_y + (idle_share * idle.y)[0]
    # The time that a subcarrier is idle goes to the sources that claim it.
    claim = stored(sum_of(share for _, share in bids))
    share = stored(jnp.where(claim > 0, claim / over_rows(jnp.add, claim), 0))
    p = stored(jnp.where(share > LEAST_SHARE, x * bidders.spread(1 / prices[:-1]) / share, 0))

    # The nats at stake: a row for each source's claim on a subcarrier, then a row for the relay's power.
    stakes = []
    if bidders.allowed is not None:
        contested = over_rows(jnp.add, bidders.allowed.astype(x.dtype)) > 1
        stake = x * (1 - share) * jnp.minimum(p / spending, 1)
        if least_stakes is not None:
            stake = jnp.maximum(stake, (1 - share) * least_stakes)
        stakes.append(jnp.where(contested, stake, 0))
    owner_rows = sum(map(len, stakes))
    if bidders.relay_range is not None:
        snr = protocol.snr(bidders.a * p, bidders.b * p, bidders.c * (y / prices[-1]))
        surplus = sum_of(share * offer.value for offer, share in bids) + x - share * bidders.w * log1p(snr)
        least = LEAST_RELAY_STAKE * bid_y + TINY
        stakes.append(jnp.maximum(over_rows(jnp.add, stored(surplus)) + bid_y, least)[None])
    if not stakes:
        return Split(jnp.int32(0), jnp.int32(0), prices[0]), jnp.zeros_like(prices[0])

    stake = jnp.concatenate(stakes).ravel()
    best = best_columns(stake)
    row, subcarrier = jax.lax.div(best, jnp.int32(subcarriers)), jax.lax.rem(best, jnp.int32(subcarriers))
    threshold = y[subcarrier] / prices[-1]
    if bidders.relay_range is not None:
        threshold = inside_range(threshold, *(end[subcarrier] for end in bidders.relay_range))
    return Split(subcarrier, jnp.where(row < owner_rows, row, RELAY), threshold), stake[best]


def inside_range(threshold: Array, low: Array, high: Array) -> Array:
    inset = jnp.where(jnp.isfinite(high), _INSET * (high - low), _ENDLESS_INSET)
    return jnp.clip(threshold, low + inset, high - inset)
