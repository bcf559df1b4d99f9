"""The counting bound: tighter for many sources, since each owns a whole number of subcarriers.

Every subcarrier charges its owner a rent, which leaves each source a problem of its own. A source owns at
most m subcarriers or more than m, and each of these two sides gets its own price for power, and a fee on
the count. See docs/optimum.md.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders, bids
from marc_jax.bound.margin import FEW_ROUNDINGS, SOURCE_RUN, SUBCARRIER_RUN, at_most, margin_of
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.base import Mode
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

    @property
    def counts(self) -> Array:
        """The most that the first side owns, and the least that the second does."""
        return jnp.stack([self.limit, self.limit + 1])


def counting_bound(protocol: Protocol, bidders: Bidders, terms: Terms) -> tuple[Array, tuple[Mode, ...]]:
    """A bound on every allocation among `bidders`, or NaN; and both sides' bids, `[2, K, N]`.

    Any terms will do. Relay ranges are left out.
    """
    bidders, terms = bidders.unlimited(), _admissible(terms, bidders.least_prices)
    margin, budget = margin_of(terms.rent), bidders.budget
    modes = jax.vmap(lambda prices: bids(protocol, bidders, jnp.append(prices, terms.relay_price)))(
        terms.prices
    )
    bid = functools.reduce(jnp.maximum, (at_most(m) + margin / 2 * abs(m.value) for m in modes))
    fees, counts = terms.fees * side_signs(terms.fees), terms.counts
    # A large fee can cancel the rent, so the difference's rounding is covered at the fee's size.
    least_fee = jnp.where(terms.counted, (fees - margin * FEW_ROUNDINGS * terms.fees)[..., None], 0)
    profit = jnp.maximum(bid - terms.rent - least_fee, 0)
    if bidders.allowed is not None:
        profit = jnp.where(bidders.allowed, profit, 0)
    earned = row_sum(profit, run=SUBCARRIER_RUN) + terms.prices * budget
    by_source = over_rows(jnp.maximum, earned + fees * counts + margin * (earned + terms.fees * counts))
    common = row_sum(terms.rent, run=SUBCARRIER_RUN) + terms.relay_price * budget
    return row_sum(by_source, run=SOURCE_RUN) + common + margin * common, modes


def side_signs(like: Array) -> Array:
    return jnp.array([[1], [-1]], like.dtype)


def _admissible(terms: Terms, least_prices: Array) -> Terms:
    """Terms for which the proof holds: none negative, no price too low, and whole limits."""
    return Terms(
        jnp.maximum(terms.rent, 0),
        terms.counted,
        jnp.maximum(jnp.floor(terms.limit), 0),
        jnp.maximum(terms.prices, least_prices[:-1]),
        jnp.maximum(terms.fees, 0),
        jnp.maximum(terms.relay_price, least_prices[-1]),
    )
