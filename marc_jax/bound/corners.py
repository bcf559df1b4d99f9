"""Bids under DF and `direct`, with the two powers together limited to a few budgets.

Each mode is a ray in the plane of the two powers, and the limit cuts it off at a corner. Between the rays the
SNR is linear, so the maximum is on a ray or on the edge that joins the corners. See docs/optimum.md.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.bound.margin import at_most
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.base import Mode
from marc_jax.model.protocols.formulas import either
from marc_jax.model.scaling import Budget
from marc_jax.numerics.primitives import TINY, log1p, stored

#: No allocation has more than 2 budgets on a subcarrier. With more, the limit never stands in for a price.
_BUDGETS = 3
#: Only corners with less rate than this cut a mode. There float32 cannot resolve the price at which a source
#: spends its budget, and the edge is straight to within the margin.
_FAINT = 1e-4


class Corner(NamedTuple):
    """A fixed allocation on each subcarrier, and its weighted rate."""

    rate: Array
    p: Array
    q: Array

    def priced(self, source_price: Array, relay_price: Array) -> Mode:
        zero = jnp.zeros_like(self.rate)
        x, y = source_price * self.p + zero, relay_price * self.q + zero
        return Mode(self.rate - x - y, zero, x, y, zero, zero, zero)


def find_corners(
    protocol: Protocol, a: Array, b: Array, c: Array, w: Array, budget: Budget
) -> tuple[Corner, ...]:
    """One for each mode: the relay silent, and the relay with as much power as is of use."""
    most = jnp.asarray(_BUDGETS * budget, c.dtype)
    powers = [(most, 0 * most)]
    if protocol.uses_relay:
        useful = jnp.minimum(protocol.relay_limit(a, b, c), 1 / TINY)
        powers.append((most / (1 + useful), most * (useful / (1 + useful))))
    return tuple(Corner(stored(w * log1p(protocol.snr(a * p, b * p, c * q))), p, q) for p, q in powers)


def where_faint(corners: tuple[Corner, ...], w: Array) -> Array:
    """The bids that may be cut."""
    return jnp.maximum(corners[0].rate, corners[-1].rate) < _FAINT * w


def cut_at_corners(
    modes: tuple[Mode, ...], corners: tuple[Corner, ...], w: Array, source_price: Array, relay_price: Array
) -> tuple[Mode, ...]:
    """Each mode, or its corner if the mode lies beyond that."""
    priced = [corner.priced(source_price, relay_price) for corner in corners]
    is_faint = where_faint(corners, w)
    is_beyond = [
        is_faint & (mode.x + mode.y > end.x + end.y) for mode, end in zip(modes, priced, strict=True)
    ]
    cut = tuple(map(either, is_beyond, priced, modes))
    if len(cut) == 1:
        return cut
    # Along the edge the logarithm is above its chord by at most an eighth of its rise squared.
    rise = corners[1].rate - corners[0].rate
    bulge, uncut = rise * (rise / (8 * w + TINY)), jnp.maximum(*map(at_most, modes))
    slacks = (jnp.minimum(uncut - mode.value, mode.slack + bulge) for mode in cut)
    is_cut = is_beyond[0] | is_beyond[1]
    return tuple(
        mode._replace(slack=jnp.where(is_cut, slack, mode.slack))
        for mode, slack in zip(cut, slacks, strict=True)
    )
