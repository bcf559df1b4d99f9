"""The options on each subcarrier, and what each is worth at given prices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.owners import Assigned
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.base import Mode
from marc_jax.model.protocols.formulas import either
from marc_jax.model.scaling import Scaled
from marc_jax.numerics.primitives import log1p, row_sum, stored
from marc_jax.runtime.kernel import in_any_lane


class RelayRange(NamedTuple):
    """Limits on each subcarrier's relay power, set by branching."""

    low: Array
    high: Array


class Market(NamedTuple):
    """Who may bid for each subcarrier. Rows are all K sources, or one row of fixed owners."""

    a: Array
    b: Array
    c: Array
    w: Array
    allowed: Array | None
    fixed: Assigned | None
    relay_range: RelayRange | None

    def spread(self, per_source: Array) -> Array:
        return per_source[:, None] if self.fixed is None else self.fixed.spread(per_source)[None]

    def collect(self, per_option: Array) -> Array:
        return row_sum(per_option) if self.fixed is None else self.fixed.collect(per_option[0])


def open_market(problem: Scaled, allowed: Array | None, relay_range: RelayRange | None) -> Market:
    return Market(problem.a, problem.b, problem.c, problem.weights[:, None], allowed, None, relay_range)


def fixed_market(links: Assigned, relay_range: RelayRange | None) -> Market:
    return Market(links.a[None], links.b[None], links.c, links.w[None], None, links, relay_range)


def bids(protocol: Protocol, market: Market, prices: Array) -> tuple[Mode, ...]:
    """Each row's modes in weighted nats; `x` and `y` are what they pay, price times power."""
    source_depth, relay_depth = market.w * market.spread(1 / prices[:-1]), market.w / prices[-1]
    # Rounded once: a product fused into one use of `gain - 1` and not another would disagree at low SNR.
    a, b, c = map(stored, (market.a * source_depth, market.b * source_depth, market.c * relay_depth))
    modes = tuple(jax.tree.map(lambda part: part * market.w, mode) for mode in protocol.modes(a, b, c))
    modes = tuple(mode._replace(value=stored(mode.value)) for mode in modes)
    if market.relay_range is None:
        return modes
    low, high = market.relay_range
    limited = jnp.where(jnp.isfinite(high), 1, low).max() > 0

    def within_range() -> tuple[Mode, ...]:
        # The best value as a function of relay power has one interior peak at most, so over a range it is
        # highest at the low end or as near to the peak as the range allows.
        peak = modes[-1]
        # Without a peak any point in the range will do; the high end keeps the bid continuous in the prices.
        q = jnp.where(peak.y > 0, peak.y / prices[-1], jnp.where(jnp.isfinite(high), 2 * high, 0))
        ends = jnp.stack([jnp.broadcast_to(low, q.shape), jnp.clip(q, low, high)])
        at_ends = _fixed_relay_power(protocol, a, b, market.c * ends)
        at_ends = jax.tree.map(lambda part: part * market.w, at_ends)
        paid = prices[-1] * ends
        at_ends = at_ends._replace(value=at_ends.value - paid, slack=at_ends.slack + peak.slack, y=paid)
        at_low, near_peak = (jax.tree.map(lambda part, i=i: part[i], at_ends) for i in range(2))
        return either(low > 0, at_low, modes[0]), either((q < low) | (q > high), near_peak, peak)

    return jax.lax.cond(in_any_lane(limited), within_range, lambda: modes)


def _fixed_relay_power(protocol: Protocol, a: Array, b: Array, C: Array) -> Mode:
    a, b, C = jnp.broadcast_arrays(a, b, C)
    x, slope = protocol.source_response(a, b, C)
    x = stored(x)

    def snr_and_tangent(x: Array) -> tuple[Array, Array]:
        snr, rise = jax.jvp(lambda x: protocol.snr(a * x, b * x, C), (x,), (jnp.ones_like(x),))
        return snr, rise / (1 + snr) - 1

    # The value is concave in x, so its tangent bounds it up to where it surely falls: nearby, or at 1.
    snr, tangent = snr_and_tangent(x)
    nearby = 2 * x + 8 * float(jnp.finfo(x.dtype).eps)
    last = jnp.where(snr_and_tangent(nearby)[1] <= 0, nearby, 1)
    zero = jnp.zeros_like(x)
    return Mode(log1p(snr) - x, jnp.maximum(tangent * (last - x), -tangent * x), x, zero, slope, zero, zero)
