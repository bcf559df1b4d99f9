"""What a search over all sources says of the owners: each source's share of each subcarrier, and its bid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.goal_bound import Prices, wanted_rates
from marc_jax.model.utility import Utility
from marc_jax.numerics.primitives import TINY, row_sum, stored, sum_of
from marc_jax.search.goals.system import earning
from marc_jax.search.offers import Offer

#: Shares that earn less than this part of a source's need come from a step that was too long.
_LEAST_PART_OF_NEED = 0.5


class GoalClaims(NamedTuple):
    """`offer` and `share` are `[K, N]`."""

    prices: Prices
    offer: Offer
    share: Array


def claims_of(prices: Prices, offers: tuple[Offer, ...], shares: tuple[Array, ...]) -> GoalClaims:
    """Each source's modes are mixed by their shares.

    A probe is no bid: its source would rather be silent. But a source that gets most of its rate from probes
    is priced just behind its wall, and without them it would seem to have no use for any subcarrier.
    """
    offers, shares = offers[:-1], shares[:-1]
    bids = [(o, s, (o.hxx > 0) | (o.value > 0)) for o, s in zip(offers, shares, strict=True)]
    lives_on_probes = row_sum(sum_of(jnp.where(is_bid, -s, s) * earning(o) for o, s, is_bid in bids)) > 0
    parts = [jnp.where(is_bid | lives_on_probes[:, None], s + TINY, 0) for _, s, is_bid in bids]
    inverse_total = 1 / jnp.maximum(sum_of(parts), TINY)

    def mixed(*per_mode: Array) -> Array:
        return stored(sum_of(part * inverse_total * x for part, x in zip(parts, per_mode, strict=True)))

    return GoalClaims(prices, jax.tree.map(mixed, *offers), sum_of(shares))


def meeting_needs(
    utility: Utility,
    prices: Prices,
    offers: tuple[Offer, ...],
    shares: tuple[Array, ...],
    memory: tuple[Array, ...],
) -> tuple[Array, ...]:
    """`shares`, with what a source lacks of its need made up from those that the search remembers.

    At a wall the last step can take all of a source's shares, which would hide where to split.
    """
    bids = [(earning(o), s, root * root) for o, s, root in zip(offers[:-1], shares, memory, strict=False)]
    earned = row_sum(sum_of(share * rate for rate, share, _ in bids))
    recalled = row_sum(sum_of(old * rate for rate, _, old in bids))
    need = prices.weights(utility) * wanted_rates(utility, prices.bonus, prices.level)
    lack = jnp.where((earned < _LEAST_PART_OF_NEED * need) & (recalled > 0), need - earned, 0)[:, None]
    divisor = jnp.maximum(recalled, TINY)[:, None]
    return (*(share + jnp.minimum(lack * old / divisor, 1) for _, share, old in bids), shares[-1])
