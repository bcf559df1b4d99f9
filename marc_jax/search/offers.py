"""What the price search chooses among on a subcarrier: the bids, and leaving it idle.

At low SNR, D is flat up to the price at which a source wakes up, and then rises like a wall. A mode that
bids nothing would hide that wall, so it offers a probe instead: a fixed allocation, whose value is negative
and falls in a straight line with the prices. No probe is worth more than the true bid.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.bound.corners import Corner
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.base import Mode
from marc_jax.model.protocols.formulas import either
from marc_jax.numerics.primitives import log1p, stored


class Offer(NamedTuple):
    """A value, its payments, and its second derivatives in the prices, as in `Mode`."""

    value: Array
    x: Array
    y: Array
    hxx: Array
    hxy: Array
    hyy: Array


def plan_probes(protocol: Protocol, bidders: Bidders) -> tuple[Corner, ...]:
    """One for each mode: a corner of the limits on the powers."""
    if bidders.corners is not None:
        return bidders.corners
    assert bidders.relay_range is not None
    p = jnp.asarray(bidders.power_limit, bidders.c.dtype)
    return tuple(
        Corner(bidders.w * log1p(protocol.snr(bidders.a * p, bidders.b * p, bidders.c * q)), p, q)
        for q in bidders.relay_range.within_budget(True, bidders.budget)
    )


def make_offers(
    bidders: Bidders, modes: tuple[Mode, ...], probes: tuple[Corner, ...], prices: Array
) -> tuple[Offer, ...]:
    """One `[rows, N]` offer for each mode, and last the idle one, `[1, N]`."""
    offers = []
    for index, (mode, probe) in enumerate(zip(modes, probes, strict=True)):
        adds_nothing = (mode.x <= 0) | (mode.y <= modes[0].y) if index else mode.x <= 0
        # Padding hides no wall. Its modes pay nothing, so the search does not feel it.
        adds_nothing &= bidders.present
        offer = as_offer(either(adds_nothing, probe.priced(bidders.spread(prices[:-1]), prices[-1]), mode))
        offers.append(offer._replace(value=stored(offer.value), x=stored(offer.x), y=stored(offer.y)))
    zero = jnp.zeros_like(bidders.c)[None]
    owed = zero if bidders.relay_range is None else prices[-1] * bidders.relay_range.low[None]
    return (*offers, Offer(-owed, zero, owed, zero, zero, zero))


def as_offer(mode: Mode) -> Offer:
    return Offer(mode.value, mode.x, mode.y, mode.hxx, mode.hxy, mode.hyy)
