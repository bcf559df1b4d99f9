"""From an allocation's prices to the derivatives of its level."""

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.goal_scaling import Slopes
from marc_jax.model.owners import Assigned, assign
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.mixture import Mixture
from marc_jax.model.scaling import Scaled
from marc_jax.model.utility import Utility
from marc_jax.numerics.primitives import log1p
from marc_jax.search.goals.levels import level_slopes
from marc_jax.search.goals.node import Allocation
from marc_jax.search.goals.recovery import total_power

#: A node's price is read from its smooth subcarriers if they have this share of its power.
_LEAST_SMOOTH_SHARE = 0.01


def slopes_of(
    protocol: Protocol, problem: Scaled, utility: Utility, best: Allocation, level: Array
) -> Slopes:
    """An allocation that was never priced, as where no level above 0 can be reached, has prices of 0."""
    owner, (p, q, rates, _, relay), prices = best
    weights, own = prices.weights(utility), jnp.append(prices.source, prices.relay)
    links = assign(problem._replace(weights=weights), owner, relay)
    if not all(member.is_concave for member in protocol.members):
        # The search's prices leave out what the limits on the bids' powers are worth.
        marginal = _marginal_prices(protocol, links, p, q, own + prices.shared(utility))
        own = jnp.maximum(marginal - prices.shared(utility), 0)
    # What the goal's own slope in a rate does not explain of its bonus is the demand's.
    needs = level_slopes(utility, prices.bonus, level)
    explained = jnp.where(needs > 0, prices.bonus, jnp.where(rates > 0, utility.logarithmic / rates, 0))
    formula, power = utility.formula, total_power(links, utility, p, q)
    # The prices are in the unit of the balance.
    scale = jnp.where(
        utility.is_fair,
        level / jnp.where(needs.sum() > 0, needs.sum(), 1),
        1 / (formula.offset + formula.per_power * power),
    )
    scale = jnp.where(formula.constant > 0, jnp.where(power > 0, scale * scale, 0), scale)
    slopes = Slopes(weights, jnp.maximum(prices.bonus - explained, 0), own, prices.total)
    return jax.tree.map(lambda slope: slope * scale, slopes)


def _marginal_prices(protocol: Protocol, links: Assigned, p: Array, q: Array, on_kinks: Array) -> Array:
    """What more of each budget earns where it is spent now. Where that is on kinks only, it is `on_kinks`."""
    smooth = Mixture(tuple(member for member in protocol.members if not member.has_kink))

    def snr_of(protocol: Protocol, p: Array, q: Array) -> Array:
        return protocol.snr(links.a * p, links.b * p, links.c * q)

    def by_node(sent: Array, relayed: Array) -> Array:
        return jnp.append(links.collect(sent), links.collect_relays(relayed))

    by_p, by_q = jax.grad(lambda p, q: (links.w * log1p(snr_of(smooth, p, q))).sum(), (0, 1))(p, q)
    spent = by_node(p, q)
    if protocol.has_kink:
        is_smooth = snr_of(smooth, p, q) >= snr_of(protocol, p, q)
        p, q = jnp.where(is_smooth, p, 0), jnp.where(is_smooth, q, 0)
    counted = by_node(p, q)
    marginal = jnp.where(
        counted > _LEAST_SMOOTH_SHARE * spent, by_node(p * by_p, q * by_q) / counted, on_kinks
    )
    return jnp.where(spent > 0, marginal, 0)
