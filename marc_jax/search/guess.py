"""Where the price search starts, and how low it may go."""

import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.model.protocols import Protocol

#: How a subcarrier's payment is first split. The sources pay more, since their power serves two links.
_SOURCE_PART, _RELAY_PART = 0.7, 0.3
#: A price below this many epsilons of the prices' sum is lost in the bound's rounding.
_NEGLIGIBLE_EPS = 1 / 64


def first_prices(protocol: Protocol, bidders: Bidders) -> Array:
    """A guess from water-filling's rule that a subcarrier pays w SNR/(1 + SNR), favouring the strong ones."""
    subcarriers = bidders.c.size
    counts = bidders.collect(jnp.ones_like(bidders.a))
    if bidders.fixed is None:
        counts = counts / counts.size
    counts = jnp.maximum(counts, 1)
    power = bidders.spread(subcarriers / counts)
    snr = protocol.snr(bidders.a * power, bidders.b * power, bidders.c)
    paid = snr / (1 + snr)
    total = bidders.collect(paid)
    typical = bidders.collect(bidders.w * paid * (paid / bidders.spread(jnp.where(total > 0, total, 1))))
    worth = typical * counts / subcarriers
    if not protocol.uses_relay:
        return jnp.append(worth, jnp.zeros_like(worth[0]))
    return jnp.append(_SOURCE_PART * worth, _RELAY_PART * worth.sum())


def price_floor(bidders: Bidders, prices: Array) -> Array:
    """Prices too low to matter to the bound, yet high enough for it to take them as they are."""
    negligible = float(jnp.finfo(prices.dtype).eps) * _NEGLIGIBLE_EPS * prices.sum()
    return jnp.maximum(bidders.least_prices, negligible)
