"""From an allocation's prices to the derivatives of its level."""

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.goal_scaling import Slopes
from marc_jax.model.owners import assign
from marc_jax.model.protocols import Protocol
from marc_jax.model.scaling import Scaled
from marc_jax.model.utility import Utility
from marc_jax.search.goals.levels import level_slopes
from marc_jax.search.goals.node import Allocation
from marc_jax.search.goals.recovery import total_power
from marc_jax.search.recovery import marginal_prices


def slopes_of(
    protocol: Protocol, problem: Scaled, utility: Utility, best: Allocation, level: Array
) -> Slopes:
    """An allocation that was never priced, as where no level above 0 can be reached, has prices of 0."""
    owner, (p, q, rates, _), prices = best
    weights, own = prices.weights(utility), jnp.append(prices.source, prices.relay)
    links = assign(problem._replace(weights=weights), owner)
    if not protocol.is_concave:
        # The search's prices leave out what the limits on the bids' powers are worth.
        spent = jnp.append(links.collect(p), q.sum())
        marginal = marginal_prices(protocol, links, p, q) * problem.budget / spent
        own = jnp.where(spent > 0, jnp.maximum(marginal - prices.shared(utility), 0), 0)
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
