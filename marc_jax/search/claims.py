"""What a search over all sources leaves for the rounding: each source's claim on each subcarrier."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.numerics.primitives import TINY, select_tree, stored, sum_of
from marc_jax.search.offers import Offer
from marc_jax.search.prices import Found

#: With a smaller share a source is not tied for the subcarrier, and the shares of its modes say nothing.
_LEAST_SHARE = 1e-2


class Claims(NamedTuple):
    """Each source's offer at `prices` were it to own the subcarrier, and its share of it, `[K, N]`."""

    prices: Array
    offer: Offer
    share: Array


def claims_of(found: Found) -> Claims:
    """A source that is tied between its modes offers their mean, and any other its best."""
    offers, shares = found.offers[:-1], found.shares[:-1]
    share = stored(sum_of(shares))
    best = functools.reduce(lambda one, other: select_tree(other.value > one.value, other, one), offers)
    inverse_share = 1 / (share + TINY)
    mean = jax.tree.map(
        lambda *parts: sum_of(part * own for part, own in zip(parts, shares, strict=True)) * inverse_share, *offers
    )
    return Claims(found.prices, jax.tree.map(stored, select_tree(share > _LEAST_SHARE, mean, best)), share)
