"""Each source's bid for each subcarrier: the inner maximum of docs/optimum.md, at given prices."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.owners import Assigned
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.base import Mode
from marc_jax.model.protocols.formulas import LARGEST_GAIN, either
from marc_jax.model.scaling import Scaled
from marc_jax.numerics.primitives import log1p, over_rows, row_sum, stored
from marc_jax.runtime.kernel import in_any_lane

#: Keeps 1 / price finite in float32 where a node has no gain at all.
_SMALLEST_PRICE = 1e-32


class RelayRange(NamedTuple):
    """Limits on each subcarrier's relay power, set by branching."""

    low: Array
    high: Array

    def within_budget(self, where: Array) -> "RelayRange":
        """No subcarrier can have more than the relay's whole budget, N, so this excludes no allocation."""
        capped = jnp.minimum(self.high, jnp.maximum(self.low, self.low.size))
        return RelayRange(self.low, jnp.where(where, capped, self.high))


class Bidders(NamedTuple):
    """Who may bid for each subcarrier. Rows are all K sources, or one row of fixed owners.

    Below `least_prices`, gain / price could leave the range in which the protocols' formulas hold.
    """

    a: Array
    b: Array
    c: Array
    w: Array
    allowed: Array | None
    fixed: Assigned | None
    relay_range: RelayRange | None
    least_prices: Array

    def spread(self, per_source: Array) -> Array:
        return per_source[:, None] if self.fixed is None else self.fixed.spread(per_source)[None]

    def collect(self, per_bid: Array) -> Array:
        return row_sum(per_bid) if self.fixed is None else self.fixed.collect(per_bid[0])


def all_sources(problem: Scaled, allowed: Array | None, relay_range: RelayRange | None) -> Bidders:
    a, b, c, w = problem.a, problem.b, problem.c, problem.weights[:, None]
    return Bidders(a, b, c, w, allowed, None, relay_range, _least_prices(row_sum(w * (a + b)), c))


def owners_only(links: Assigned, relay_range: RelayRange | None) -> Bidders:
    a, b, c, w = links.a, links.b, links.c, links.w
    least_prices = _least_prices(links.collect(w * (a + b)), c)
    return Bidders(a[None], b[None], c, w[None], None, links, relay_range, least_prices)


def _least_prices(source_gains: Array, c: Array) -> Array:
    gains = jnp.append(source_gains, row_sum(c))
    return jnp.maximum(gains / LARGEST_GAIN[c.dtype.name], _SMALLEST_PRICE)


def bids(protocol: Protocol, bidders: Bidders, prices: Array) -> tuple[Mode, ...]:
    """Each row's modes in weighted nats; `x` and `y` are their payments, price times power."""
    source_level, relay_level = bidders.w * bidders.spread(1 / prices[:-1]), bidders.w / prices[-1]
    # Rounded once: a product fused into one use of `gain - 1` and not another would disagree at low SNR.
    a, b, c = map(stored, (bidders.a * source_level, bidders.b * source_level, bidders.c * relay_level))
    modes = tuple(jax.tree.map(lambda part: part * bidders.w, mode) for mode in protocol.modes(a, b, c))
    modes = tuple(mode._replace(value=stored(mode.value)) for mode in modes)
    if bidders.relay_range is None:
        return modes
    low, high = bidders.relay_range
    limited = jnp.where(jnp.isfinite(high), 1, low).max() > 0

    def within_range() -> tuple[Mode, ...]:
        # The best value as a function of relay power has one interior peak at most, so over a range it is
        # highest at the low end or as near to the peak as the range allows.
        peak = modes[-1]
        # Without a peak any point in the range will do; the high end keeps the bid continuous in the prices.
        q = jnp.where(peak.y > 0, peak.y / prices[-1], jnp.where(jnp.isfinite(high), 2 * high, 0))
        ends = jnp.stack([jnp.broadcast_to(low, q.shape), jnp.clip(q, low, high)])
        at_ends = _fixed_relay_power(protocol, a, b, bidders.c * ends)
        at_ends = jax.tree.map(lambda part: part * bidders.w, at_ends)
        paid = prices[-1] * ends
        at_ends = at_ends._replace(value=at_ends.value - paid, slack=at_ends.slack + peak.slack, y=paid)
        at_low, near_peak = (jax.tree.map(lambda part, i=i: part[i], at_ends) for i in range(2))
        return either(low > 0, at_low, modes[0]), either((q < low) | (q > high), near_peak, peak)

    return jax.lax.cond(in_any_lane(limited), within_range, lambda: modes)


def highest_bid(bidders: Bidders, per_mode: Iterable[Array]) -> Array:
    """Each subcarrier's maximum over the modes of the sources that are allowed on it."""
    best = functools.reduce(jnp.maximum, per_mode)
    allowed = best if bidders.allowed is None else jnp.where(bidders.allowed, best, -jnp.inf)
    return over_rows(jnp.maximum, allowed)


def _fixed_relay_power(protocol: Protocol, a: Array, b: Array, C: Array) -> Mode:
    a, b, C = jnp.broadcast_arrays(a, b, C)
    x, slope = protocol.source_response(a, b, C)
    x = stored(x)

    def snr_and_tangent(x: Array) -> tuple[Array, Array]:
        snr, rise = jax.jvp(lambda x: protocol.snr(a * x, b * x, C), (x,), (jnp.ones_like(x),))
        return snr, rise / (1 + snr) - 1

    # The value is concave in x, so its tangent bounds it up to where it surely falls: nearby, or at 1.
    # Any point right of x will do as nearby, since its slope is checked.
    snr, tangent = snr_and_tangent(x)
    nearby = 2 * x + 8 * float(jnp.finfo(x.dtype).eps)
    last = jnp.where(snr_and_tangent(nearby)[1] <= 0, nearby, 1)
    zero = jnp.zeros_like(x)
    return Mode(log1p(snr) - x, jnp.maximum(tangent * (last - x), -tangent * x), x, zero, slope, zero, zero)
