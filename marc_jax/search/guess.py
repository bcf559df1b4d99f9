"""Where the price search starts, and how low it may go."""

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.model.protocols import Protocol
from marc_jax.model.scaling import Budget
from marc_jax.numerics.primitives import TINY

#: A payment is split by what each power adds as it grows by this factor, which is wide enough to span a kink.
_GROWTH = 1.5
#: Equal powers can be far from the best, so the relay's part of a payment is kept within these.
_LEAST_RELAY_PART, _MOST_RELAY_PART = 0.05, 0.6
#: A faint source starts this far beyond its wall, unless its budget would then be worth more than this.
_BEYOND_WALL, _FAINT_WORTH = 1.5, 0.5
#: Below this many nats, a payment is taken to be a whole budget's.
_FAINT_PAYMENT = 0.1
#: A price below this many epsilons of the prices' sum is lost in the bound's rounding.
_NEGLIGIBLE_EPS = 1 / 64


def first_prices(protocol: Protocol, bidders: Bidders) -> Array:
    """A guess from water-filling's rule that a subcarrier pays w SNR/(1 + SNR), favouring the strong ones."""
    counts = bidders.collect(jnp.ones_like(bidders.a) * bidders.present.astype(bidders.a.dtype))
    if bidders.fixed is None:
        counts = counts / counts.size
    counts = jnp.maximum(counts, 1)
    power = bidders.spread(bidders.budget / counts)
    snr = protocol.snr(bidders.a * power, bidders.b * power, bidders.c)
    paid = snr / (1 + snr)
    total = bidders.collect(paid)
    typical = bidders.collect(bidders.w * paid * (paid / bidders.spread(jnp.where(total > 0, total, 1))))
    worth = typical * counts / bidders.budget
    asleep = _prices_beyond_walls(protocol, bidders)
    if not protocol.uses_relay:
        return jnp.append(jnp.maximum(worth, asleep), jnp.zeros_like(worth[0]))
    A, B, C = bidders.a * power, bidders.b * power, bidders.c
    by_source, by_relay = (
        protocol.snr(A * _GROWTH, B * _GROWTH, C) - snr,
        protocol.snr(A, B, C * _GROWTH) - snr,
    )
    part = bidders.collect(paid * (by_relay / (by_source + by_relay + TINY))) / (total + TINY)
    part = jnp.clip(part, _LEAST_RELAY_PART, _MOST_RELAY_PART)
    return jnp.append(jnp.maximum((1 - part) * worth, asleep), (part * worth).sum())


def _prices_beyond_walls(protocol: Protocol, bidders: Bidders) -> Array:
    """Prices at which a faint source bids nothing. From the other side of its wall, the way back is long."""
    count = bidders.budget
    snr = protocol.snr(bidders.a * count, bidders.b * count, bidders.c * count)
    if protocol.is_concave:
        # The first bit of power meets a relay that has plenty.
        plenty = jnp.where(bidders.c > 0, bidders.b * count, 0)
        snr = protocol.snr(bidders.a * count, bidders.b * count, plenty)
    worth = bidders.w * jnp.minimum(_BEYOND_WALL * snr, _FAINT_WORTH)
    if bidders.fixed is None:
        return worth.max(1) / count
    return jax.ops.segment_max(worth[0], bidders.fixed.owner, bidders.fixed.weights.size).clip(0) / count


def typical_payment(prices: Array, budget: Budget) -> Array:
    """What a subcarrier in use pays. At low SNR each node's whole budget goes to one."""
    return jnp.maximum(prices.sum(), jnp.minimum(prices.mean() * budget, _FAINT_PAYMENT))


def price_floor(bidders: Bidders, prices: Array) -> Array:
    """Prices too low to matter to the bound, yet high enough for it to take them as they are."""
    negligible = float(jnp.finfo(prices.dtype).eps) * _NEGLIGIBLE_EPS * prices.sum()
    return jnp.maximum(bidders.least_prices, negligible)
