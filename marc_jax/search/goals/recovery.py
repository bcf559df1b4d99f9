"""From a goal's prices, with the owners fixed, to powers that keep every budget."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.model.limits import LEEWAY
from marc_jax.model.owners import Assigned
from marc_jax.model.protocols import Protocol
from marc_jax.model.utility import Utility, by_kind
from marc_jax.numerics.primitives import TINY, log1p, row_sum, select_tree, stored
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.goals.system import Use, by_source, earning
from marc_jax.search.offers import Offer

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
    """`level` is -1 if a demand is missed. `relay` is None unless the problem has routes."""

    p: Array
    q: Array
    rates: Array
    level: Array
    relay: Array | None


def judged(protocol: Protocol, links: Assigned, utility: Utility, p: Array, q: Array) -> Powers:
    rates = _rates(protocol, links, p, q)
    is_met = (rates >= (1 - _ACCEPTED_LEEWAY * LEEWAY[p.dtype.name]) * utility.demands).all()
    level = utility.level(rates, total_power(links, utility, p, q))
    return Powers(p, q, rates, jnp.where(is_met & (level >= 0), level, -1), links.relay)


def _rates(protocol: Protocol, links: Assigned, p: Array, q: Array) -> Array:
    return links.collect(log1p(protocol.snr(links.a * p, links.b * p, links.c * q)))


def total_power(links: Assigned, utility: Utility, p: Array, q: Array) -> Array:
    source, relay = by_kind(utility.costs, utility.relays)
    return row_sum(p * links.spread(source) + q * links.spread_relays(relay))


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
    q = stored(jnp.minimum(q * links.spread_relays(factor(links.collect_relays(q))), limit))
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
        (p, q, rates, *_), count = state
        _, rise = jax.jvp(lambda p, q: _rates(protocol, links, p, q), (p, q), (p, q))
        aim = utility.demands * (1 + _FIRST_EXCESS * _EXCESS_GROWTH ** count.astype(p.dtype))
        step = jnp.log(aim / (rates + TINY)) * (rates / (rise + TINY))
        factor = links.spread(jnp.exp(jnp.where(rates < aim, jnp.minimum(step, _LONGEST_MENDING), 0)))
        after = judged(
            protocol, links, utility, *within_budgets(protocol, links, utility, p * factor, q * factor)
        )
        return select_tree(is_due(state), after, state[0]), count + 1

    return jax.lax.while_loop(lambda state: in_any_lane(is_due(state)), mend, (tried, jnp.int32(0)))[0]


def least_payments(bidders: Bidders, utility: Utility, use: Use) -> Array:
    return _RESIDUE_PAYMENT * bidders.spread(jnp.where(utility.is_needy, use.earned, use.earned.sum()))


def payments_after_step(
    offer: Offer, share: Array, root: Array, source_step: Array, relay_step: Array, least: Array
) -> tuple[Array, Array, Array]:
    """An offer's two payments, and what it earns, once its prices over its weight have taken these steps."""
    more_x = -root * root * (offer.hxx * source_step + offer.hxy * relay_step)
    more_y = -root * root * (offer.hxy * source_step + offer.hyy * relay_step)
    x, y = share * offer.x + more_x, share * offer.y + more_y
    is_kept = (share > _RESIDUE_SHARE) | (x + y > least)
    x, y = (jnp.where(is_kept, jnp.maximum(paid, 0), 0) for paid in (x, y))
    return x, y, share * earning(offer) + more_x + more_y


def shortfall_of(bidders: Bidders, weights: Array, promised: Array, tried: Powers) -> Array:
    """How far each source's rate falls short of its shares' promise.

    It does where a subcarrier is shared between modes whose mean has less rate, as under AF and CF.
    """
    shortfall = by_source(bidders, promised)[0] / (weights + TINY) - tried.rates
    return jnp.clip(shortfall, 0, _MOST_SHORTFALL * tried.rates)
