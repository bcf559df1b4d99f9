"""From a goal's prices, with the owners fixed, to powers that keep every budget."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.bound.goal_bound import Prices
from marc_jax.model.limits import LEEWAY
from marc_jax.model.owners import Assigned
from marc_jax.model.protocols import Protocol
from marc_jax.model.utility import Utility
from marc_jax.numerics.primitives import TINY, log1p, row_sum, select_tree, stored, sum_of
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.goals.system import Use, by_source, earning
from marc_jax.search.shares import Sharing

#: A demand may be missed by this share of the leeway, which leaves the rest for the change of units.
_ACCEPTED_LEEWAY = 0.1
#: No share is ever 0. So that what should be silent is, an offer is dropped if it has less of a subcarrier
#: than the first, and pays less than the second of what all earn, or of what its source does if needy.
_RESIDUE_SHARE, _RESIDUE_PAYMENT = 1e-3, 1e-7
#: A shortfall of more than this share of a rate comes from a step that was too long to say anything.
_MOST_SHORTFALL = 0.5
#: Mending takes at most this many Newton steps in the powers' logarithms, each at most this long.
_MOST_MENDINGS, _LONGEST_MENDING = 16, 2
#: It aims above a demand by the first share, which grows by the second, since the budgets take some back.
_FIRST_EXCESS, _EXCESS_GROWTH = 1e-6, 2.0


class Powers(NamedTuple):
    """`level` is -1 if a demand is missed."""

    p: Array
    q: Array
    rates: Array
    level: Array


def judged(protocol: Protocol, links: Assigned, utility: Utility, p: Array, q: Array) -> Powers:
    rates = _rates(protocol, links, p, q)
    is_met = (rates >= (1 - _ACCEPTED_LEEWAY * LEEWAY[p.dtype.name]) * utility.demands).all()
    level = utility.level(rates, total_power(links, utility, p, q))
    return Powers(p, q, rates, jnp.where(is_met & (level >= 0), level, -1))


def _rates(protocol: Protocol, links: Assigned, p: Array, q: Array) -> Array:
    return links.collect(log1p(protocol.snr(links.a * p, links.b * p, links.c * q)))


def total_power(links: Assigned, utility: Utility, p: Array, q: Array) -> Array:
    return row_sum(p * links.spread(utility.costs[:-1]) + q * utility.costs[-1])


def within_budgets(
    protocol: Protocol, links: Assigned, utility: Utility, p: Array, q: Array
) -> tuple[Array, Array]:
    """Powers scaled down to the budgets, or up to them where nothing is gained by saving."""
    is_free = (utility.formula.per_power == 0) & (utility.total >= links.budget * utility.costs.sum())

    def factor(spent: Array) -> Array:
        return jnp.where((spent > links.budget) | (is_free & (spent > TINY)), links.budget / spent, 1)

    p = stored(p * links.spread(factor(links.collect(p))))
    limit = protocol.relay_limit(links.a * p, links.b * p, links.c)
    q = stored(jnp.minimum(q, limit))
    q = stored(jnp.minimum(q * factor(row_sum(q)), limit))
    power = total_power(links, utility, p, q)
    cut = jnp.where(power > utility.total, utility.total / power, 1)
    return p * cut, q * cut


def mended(protocol: Protocol, links: Assigned, utility: Utility, tried: Powers, is_wanted: Array) -> Powers:
    """`tried`, with both powers raised on the subcarriers of each source that misses its demand.

    The budgets are kept at the others' expense. The result may still miss a demand.
    """

    def is_due(state: tuple[Powers, Array]) -> Array:
        return is_wanted & (state[0].level < 0) & (state[1] < _MOST_MENDINGS)

    def mend(state: tuple[Powers, Array]) -> tuple[Powers, Array]:
        (p, q, rates, _), count = state
        _, rise = jax.jvp(lambda p, q: _rates(protocol, links, p, q), (p, q), (p, q))
        aim = utility.demands * (1 + _FIRST_EXCESS * _EXCESS_GROWTH ** count.astype(p.dtype))
        step = jnp.log(aim / (rates + TINY)) * (rates / (rise + TINY))
        factor = links.spread(jnp.exp(jnp.where(rates < aim, jnp.minimum(step, _LONGEST_MENDING), 0)))
        after = judged(
            protocol, links, utility, *within_budgets(protocol, links, utility, p * factor, q * factor)
        )
        return select_tree(is_due(state), after, state[0]), count + 1

    return jax.lax.while_loop(lambda state: in_any_lane(is_due(state)), mend, (tried, jnp.int32(0)))[0]


def try_powers(
    protocol: Protocol,
    bidders: Bidders,
    utility: Utility,
    prices: Prices,
    sharing: Sharing,
    use: Use,
    shares: tuple[Array, ...],
    seen: Array,
) -> tuple[Powers, Array]:
    """The powers that a step leads to, and how far each source's rate falls short of its shares' promise.

    It does where a subcarrier is shared between modes whose mean has less rate, as under AF and CF.
    """
    assert bidders.fixed is not None
    p, q, promised = _powers_after(bidders, utility, sharing, use, shares, seen, prices.charged(utility))
    tried = judged(protocol, bidders.fixed, utility, *within_budgets(protocol, bidders.fixed, utility, p, q))
    shortfall = promised / (prices.weights(utility) + TINY) - tried.rates
    return tried, jnp.clip(shortfall, 0, _MOST_SHORTFALL * tried.rates)


def _powers_after(
    bidders: Bidders,
    utility: Utility,
    sharing: Sharing,
    use: Use,
    shares: tuple[Array, ...],
    seen: Array,
    charged: Array,
) -> tuple[Array, Array, Array]:
    """The offers' mean powers after a step that changes what bids see by `seen`; and each source's earnings.

    To first order they meet the limits, even where no price in the dtype does, as at a tie.
    """
    sources = use.earned.size
    by_weight = seen[:sources]
    source_step, relay_step = (
        bidders.spread(seen[sources:-1] - by_weight),
        bidders.spread(seen[-1] - by_weight),
    )
    least = _RESIDUE_PAYMENT * bidders.spread(jnp.where(utility.is_needy, use.earned, use.earned.sum()))
    xs, ys, earnings = [], [], []
    for offer, share, root in zip(sharing.offers, shares, sharing.roots, strict=True):
        more_x = -root * root * (offer.hxx * source_step + offer.hxy * relay_step)
        more_y = -root * root * (offer.hxy * source_step + offer.hyy * relay_step)
        x, y = share * offer.x + more_x, share * offer.y + more_y
        is_kept = (share > _RESIDUE_SHARE) | (x + y > least)
        xs.append(jnp.where(is_kept, jnp.maximum(x, 0), 0))
        ys.append(jnp.where(is_kept, jnp.maximum(y, 0), 0))
        earnings.append(share * earning(offer) + more_x + more_y)
    p, q = sum_of(xs) * bidders.spread(1 / charged[:-1]), sum_of(ys) / charged[-1]
    return stored(p[0]), stored(q[0]), by_source(bidders, sum_of(earnings))[0]
