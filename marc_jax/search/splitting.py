"""Where to split a node: on the subcarrier whose shared use is furthest from a real allocation."""

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Market
from marc_jax.bound.tree import RELAY, Split
from marc_jax.model.protocols import Protocol
from marc_jax.numerics.primitives import log1p, over_rows, stored
from marc_jax.search.prices import Found


def choose_split(protocol: Protocol, market: Market, found: Found) -> tuple[Split, Array]:
    """The best split, and whether there is anything to split."""
    auction, prices = found.auction, found.prices
    subcarriers = market.c.size
    x = stored(auction.mean(mode.x for mode in auction.modes))
    y = stored(over_rows(jnp.add, auction.mean(mode.y for mode in auction.modes)))
    # A source that bids no power has no claim: its share of the subcarrier goes to those that do.
    claim = stored(auction.mean((mode.x > 0).astype(x.dtype) for mode in auction.modes))
    share = stored(jnp.where(claim > 0, claim / over_rows(jnp.add, claim), 0))
    p = stored(jnp.where(share > 1e-9, x * market.spread(1 / prices[:-1]) / share, 0))

    # The nats at stake: a row for each source's claim on a subcarrier, then a row for the relay's power.
    stakes = []
    if market.allowed is not None:
        contested = over_rows(jnp.add, (claim > 0).astype(x.dtype)) > 1
        stakes.append(jnp.where(contested, x * (1 - share) * jnp.minimum(p / subcarriers, 1), 0))
    owner_rows = sum(map(len, stakes))
    if market.relay_range is not None:
        snr = protocol.snr(market.a * p, market.b * p, market.c * (y / prices[-1]))
        surplus = auction.mean(mode.value for mode in auction.modes) + x - share * market.w * log1p(snr)
        stakes.append((over_rows(jnp.add, stored(surplus)) + y)[None])
    if not stakes:
        return Split(jnp.int32(0), jnp.int32(0), prices[0]), jnp.array(False)

    stake = jnp.concatenate(stakes).ravel()
    best = jax.lax.argmax(stake, 0, jnp.int32)
    row, subcarrier = jax.lax.div(best, jnp.int32(subcarriers)), jax.lax.rem(best, jnp.int32(subcarriers))
    threshold = y[subcarrier] / prices[-1]
    if market.relay_range is not None:
        # Away from the ends of a finite range, so that both halves are smaller.
        low, high = (end[subcarrier] for end in market.relay_range)
        inset = jnp.where(jnp.isfinite(high), 0.1 * (high - low), 0)
        threshold = jnp.clip(threshold, low + inset, high - inset)
    return Split(subcarrier, jnp.where(row < owner_rows, row, RELAY), threshold), stake[best] > 0
