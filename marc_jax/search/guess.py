"""Where the price search starts, and how low it may go."""

import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Market
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.formulas import LARGEST_GAIN
from marc_jax.numerics.primitives import row_sum


def first_prices(protocol: Protocol, market: Market) -> Array:
    """A guess from water-filling's rule that a subcarrier pays w SNR/(1 + SNR), favouring the strong ones."""
    subcarriers = market.c.size
    counts = market.collect(jnp.ones_like(market.a))
    if market.fixed is None:
        counts = counts / counts.size
    counts = jnp.maximum(counts, 1)
    power = market.spread(subcarriers / counts)
    snr = protocol.snr(market.a * power, market.b * power, market.c)
    paid = snr / (1 + snr)
    total = market.collect(paid)
    typical = market.collect(market.w * paid * (paid / market.spread(jnp.where(total > 0, total, 1))))
    worth = typical * counts / subcarriers
    if not protocol.uses_relay:
        return jnp.append(worth, jnp.zeros_like(worth[0]))
    return jnp.append(0.7 * worth, 0.3 * worth.sum())


def price_floor(market: Market, prices: Array) -> Array:
    """Prices too low to matter to the bound, yet high enough that gain / price stays in range."""
    gains = jnp.append(market.collect(market.w * (market.a + market.b)), row_sum(market.c))
    negligible = float(jnp.finfo(prices.dtype).eps) / 64 * prices.sum()
    return jnp.maximum(gains / LARGEST_GAIN[prices.dtype.name], jnp.maximum(negligible, 1e-32))
