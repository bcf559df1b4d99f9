"""A tighter bound for many sources, from the fact that each owns a whole number of subcarriers.

Every subcarrier charges its owner a rent, which leaves each source a problem of its own. A source owns at
most m subcarriers or more than m, and each of these two sides gets its own price for power, and a fee on
the count. See docs/optimum.md.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Market, bids
from marc_jax.bound.lagrangian import MARGIN
from marc_jax.model.protocols import Protocol
from marc_jax.numerics.primitives import over_rows, row_sum


class Terms(NamedTuple):
    """`rent` is `[N]`, and `limit` `[K]` is each source's m, over the subcarriers that are `counted` for it.

    `prices` and `fees` are `[2, K]`: first for at most m, then for more. The first side's fee is a charge
    and the second's a subsidy; both are given as magnitudes.
    """

    rent: Array
    counted: Array
    limit: Array
    prices: Array
    fees: Array
    relay_price: Array


def counting_pays(protocol: Protocol, sources: int, subcarriers: int) -> bool:
    """Where it was measured to save time.

    With fewer sources the tree is small anyway, and with more subcarriers the first gap is. Under DF the
    subcarriers' payments differ so much that their number says little.
    """
    return not protocol.has_kink and sources >= 6 and 4 * sources <= subcarriers <= 24 * sources


def certify(protocol: Protocol, market: Market, terms: Terms) -> Array:
    """A bound on every allocation in `market`, for any non-negative terms. Relay ranges are left out."""
    market = market._replace(relay_range=None)
    margin, subcarriers = MARGIN[terms.rent.dtype.name], terms.rent.size

    def side(own_terms: tuple[Array, Array, Array]) -> Array:
        prices, fee, count = own_terms
        modes = bids(protocol, market, jnp.append(prices, terms.relay_price))
        worth = over_rows(
            jnp.maximum,
            jnp.stack([m.value + m.slack + margin / 2 * (abs(m.value) + m.x + m.y) for m in modes]),
        )
        least_fee = jnp.where(terms.counted, (fee - margin / 8 * abs(fee))[:, None], 0)
        profit = jnp.maximum(worth - terms.rent - least_fee, 0)
        if market.allowed is not None:
            profit = jnp.where(market.allowed, profit, 0)
        earned = row_sum(profit, run=16) + prices * subcarriers
        return earned + fee * count + margin * (earned + abs(fee) * count)

    sides = terms.prices, terms.fees * side_signs(terms.fees), jnp.stack([terms.limit, terms.limit + 1])
    by_source = over_rows(jnp.maximum, jax.lax.map(side, sides))
    common = row_sum(terms.rent, run=16) + terms.relay_price * subcarriers
    return row_sum(by_source, run=4) + common + margin * common


def side_signs(like: Array) -> Array:
    return jnp.array([[1], [-1]], like.dtype)
