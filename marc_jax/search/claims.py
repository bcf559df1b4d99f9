"""What a search over all sources leaves for the rounding: each source's claim on each subcarrier."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.scaling import Budget
from marc_jax.numerics.primitives import TINY, over_rows, select_tree, stored, sum_of
from marc_jax.search.offers import Offer
from marc_jax.search.prices import Found

#: With a smaller share a source has no claim on the subcarrier, and the shares of its modes say nothing.
_LEAST_SHARE = 1e-4
#: Nor has it one if it wants less of both mean powers than this many roots of an epsilon, which is within
#: the error of the prices. The exchanges still give it the subcarrier if that gains.
_LEAST_POWER = 30


class Claims(NamedTuple):
    """Each source's offer at `prices` were it to own the subcarrier, and its share of it, `[K, N]`.

    `idle` is the offer without an owner, `[1, N]`, which still pays for the least of the relay's range.
    """

    prices: Array
    offer: Offer
    idle: Offer
    share: Array
    budget: Budget


def claims_of(found: Found, budget: Budget) -> Claims:
    """A source with a claim offers the mean of its modes, and any other its best mode.

    The time that a subcarrier is idle goes to those that claim it, who spread their power over it.
    """
    offers, shares = found.offers[:-1], found.shares[:-1]
    share = stored(sum_of(shares))
    total = jax.tree.map(lambda *parts: sum_of(map(jnp.multiply, parts, shares)), *offers)
    least = _LEAST_POWER * float(jnp.finfo(share.dtype).eps) ** 0.5 * found.prices
    wants_power = (total.x > share * least[:-1, None]) | (total.y > share * least[-1])
    has_claim = (share > _LEAST_SHARE) & wants_power
    share = jnp.where(has_claim, share, 0)
    claimed = stored(over_rows(jnp.add, share))
    best = functools.reduce(lambda one, other: select_tree(other.value > one.value, other, one), offers)
    weight = jnp.minimum(claimed, 1) / (share + TINY)
    mean = jax.tree.map(lambda part: part * weight, total)
    offer = jax.tree.map(stored, select_tree(has_claim, mean, best))
    return Claims(found.prices, offer, found.offers[-1], share / (claimed + TINY), budget)
