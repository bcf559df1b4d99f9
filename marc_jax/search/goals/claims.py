"""What a search over all sources says of the owners: each source's share of each subcarrier, and its bid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.goal_bound import Prices
from marc_jax.numerics.primitives import TINY, stored, sum_of
from marc_jax.search.offers import Offer


class GoalClaims(NamedTuple):
    """`offer` and `share` are `[K, N]`."""

    prices: Prices
    offer: Offer
    share: Array


def claims_of(prices: Prices, offers: tuple[Offer, ...], shares: tuple[Array, ...]) -> GoalClaims:
    """Each source's modes are mixed by their shares. A probe is no bid: its source would rather be silent."""
    offers, shares = offers[:-1], shares[:-1]
    parts = [jnp.where((o.hxx > 0) | (o.value > 0), s + TINY, 0) for o, s in zip(offers, shares, strict=True)]
    inverse_total = 1 / jnp.maximum(sum_of(parts), TINY)

    def mixed(*per_mode: Array) -> Array:
        return stored(sum_of(part * inverse_total * x for part, x in zip(parts, per_mode, strict=True)))

    return GoalClaims(prices, jax.tree.map(mixed, *offers), sum_of(shares))
