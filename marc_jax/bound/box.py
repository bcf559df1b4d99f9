"""Bids under AF and CF with both powers limited: the source's to its budget, and the relay's to a range.

The maximum over that box is the relay-on peak, or lies on an edge. Along an edge the value is concave, so its
tangent at the point found limits what is missed. See docs/optimum.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.margin import at_most
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.base import Mode
from marc_jax.model.protocols.formulas import either
from marc_jax.numerics.primitives import log1p, stored


class Box(NamedTuple):
    """`a`, `b` and `c` are the gains at unit weight and prices, and `most_x` the worth of a source's limit.

    `relay_gain`, `low` and `high` are in units of relay power.
    """

    a: Array
    b: Array
    c: Array
    w: Array
    most_x: Array
    relay_gain: Array
    relay_price: Array
    low: Array
    high: Array

    @property
    def most_unit_x(self) -> Array:
        """At unit weight no best payment exceeds 1, so a limit beyond that may as well be 1."""
        return jnp.minimum(self.most_x / self.w, 1)


def modes_within(protocol: Protocol, box: Box, peak: Mode) -> tuple[Mode, Mode]:
    """The best bid with the least relay power, and the best of the others. Without one, the first again."""
    ends = _fixed_relay_power(protocol, box, jnp.stack([box.low, box.high])[:, None])
    at_low, at_high = (jax.tree.map(lambda part, i=i: part[i], ends) for i in range(2))
    at_budget = _whole_source_budget(protocol, box)

    is_inside = (peak.x <= box.most_x) & (peak.y > at_low.y) & (peak.y <= at_high.y)
    # An edge whose best point is proven to be its start offers nothing that `at_low` does not cover.
    candidates = (
        (at_high, (at_high.x == 0) & (at_high.slack == 0)),
        (at_budget, (at_budget.y <= at_low.y) & (at_budget.slack == 0)),
        (peak, ~is_inside),
    )
    best, highest = at_low, jnp.full_like(at_low.value, -jnp.inf)
    for mode, is_covered in candidates:
        height = stored(jnp.where(is_covered, -jnp.inf, at_most(mode)))
        best, highest = either(height > highest, mode, best), jnp.maximum(highest, height)
    doubt = stored(_doubt(protocol, box, peak, jnp.maximum(highest, at_most(at_low))))
    return at_low._replace(slack=at_low.slack + doubt), best._replace(slack=best.slack + doubt)


def _doubt(protocol: Protocol, box: Box, peak: Mode, covered: Array) -> Array:
    """A peak that is only nearly found may be inside when it seems not to be. A NaN spoils the bid.

    It is surely outside if it is higher than any rate in the box, which is at most the far corner's SNR.
    """
    allowance = at_most(peak) - peak.value
    ceiling = box.w * protocol.snr(
        box.a * box.most_unit_x, box.b * box.most_unit_x, box.relay_gain * box.high
    )
    is_outside = peak.value - allowance > 2 * ceiling
    return jnp.where(is_outside, 0, jnp.clip(at_most(peak) - covered, 0, peak.slack))


def _fixed_relay_power(protocol: Protocol, box: Box, q: Array) -> Mode:
    a, b, C = jnp.broadcast_arrays(box.a, box.b, box.relay_gain * q)
    wanted, slope = protocol.source_response(a, b, C)
    x = stored(jnp.minimum(wanted, box.most_unit_x))
    rate, slack = _along_edge(lambda x: protocol.snr(a * x, b * x, C), x, 0, box.most_unit_x, 1, 1)
    zero = jnp.zeros_like(x)
    paid, curvature = box.relay_price * q + zero, jnp.where(wanted > x, 0, slope)
    return Mode(box.w * (rate - x) - paid, box.w * slack, box.w * x, paid, box.w * curvature, zero, zero)


def _whole_source_budget(protocol: Protocol, box: Box) -> Mode:
    A, B = box.a * box.most_unit_x, box.b * box.most_unit_x
    y, slope = protocol.relay_response(A, B, box.c)
    wanted = y * (box.w / box.relay_price)
    q = stored(jnp.clip(wanted, box.low, box.high))
    rate, slack = _along_edge(
        lambda q: protocol.snr(A, B, box.relay_gain * q), q, box.low, box.high, box.w, box.relay_price
    )
    zero = jnp.zeros_like(q)
    x, y = box.w * box.most_unit_x + zero, box.relay_price * q
    curvature = jnp.where((wanted > box.low) & (wanted < box.high), box.w * slope, 0)
    return Mode(box.w * rate - x - y, slack, x, y, zero, zero, curvature)


def _along_edge(
    snr_at: Callable[[Array], Array],
    point: Array,
    start: Array | float,
    end: Array,
    weight: Array | float,
    price: Array | float,
) -> tuple[Array, Array]:
    """The rate at `point`, and the most by which another point of the edge can have a higher value."""

    def snr_and_tangent(point: Array) -> tuple[Array, Array]:
        snr, rise = jax.jvp(snr_at, (point,), (jnp.ones_like(point),))
        return snr, weight * (rise / (1 + snr)) - price

    # The tangent counts up to where the value surely falls. Any point further on will do as nearby, since
    # its slope is checked.
    snr, tangent = snr_and_tangent(point)
    nearby = jnp.minimum(2 * point + 8 * float(jnp.finfo(point.dtype).eps) * end, end)
    last = jnp.where(snr_and_tangent(nearby)[1] <= 0, nearby, end)
    return stored(log1p(snr)), stored(jnp.maximum(tangent * (last - point), tangent * (start - point)))
