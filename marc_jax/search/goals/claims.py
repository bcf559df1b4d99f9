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
    """Each source's bids are mixed by their shares.

    Without a bid it claims its shares of the probes, at no profit. A source that is priced just behind its
    wall gets all its rate from those. It also owes the least relay power that branching has left.
    """
    offers, idle, shares = offers[:-1], offers[-1], shares[:-1]
    modes = list(zip(offers, shares, strict=True))
    parts = [jnp.where((o.hxx > 0) | (o.value > idle.value), s + TINY, 0) for o, s in modes]
    total = sum_of(parts)
    inverse_total = 1 / jnp.maximum(total, TINY)
    probed = idle._replace(
        x=sum_of(s * o.x for o, s in modes), y=idle.y + sum_of(s * (o.y - idle.y) for o, s in modes)
    )

    def mixed(without_bid: Array, *per_mode: Array) -> Array:
        mean = sum_of(part * inverse_total * x for part, x in zip(parts, per_mode, strict=True))
        return stored(jnp.where(total > 0, mean, without_bid))

    return GoalClaims(prices, jax.tree.map(mixed, probed, *offers), sum_of(shares))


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
