"""Where the searches for a goal's prices start."""

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.bound.goal_bound import Prices, admissible, wanted_rates, weighted
from marc_jax.model.protocols import Protocol
from marc_jax.model.scaling import Budget
from marc_jax.model.utility import Utility, by_kind
from marc_jax.numerics.primitives import TINY, log1p
from marc_jax.search.goals.levels import with_fair_level
from marc_jax.search.guess import first_prices

#: A limit that may or may not bind starts with this share of the price that it would have if it did.
_DOUBTFUL_SHARE = 0.1
#: A demand is taken to ask at most this many nats of a subcarrier, which keeps its price finite.
_MOST_NATS = 30


def guess_prices(protocol: Protocol, bidders: Bidders, utility: Utility) -> Prices:
    """From the rates that equal shares of the subcarriers would give."""
    budget, dtype = bidders.budget, bidders.c.dtype
    owned = jnp.maximum(bidders.collect(jnp.ones_like(bidders.a) * bidders.present.astype(dtype)), 1)
    counts = owned if bidders.fixed is not None else jnp.maximum(owned / owned.size, 1)
    power = bidders.spread(budget / counts)
    spread_out = bidders.collect(log1p(protocol.snr(bidders.a * power, bidders.b * power, bidders.c)))
    best_snr = _best(bidders, protocol.snr(bidders.a * budget, bidders.b * budget, bidders.c * budget))
    rates = jnp.maximum(spread_out * (counts / owned), log1p(best_snr)) + TINY

    is_fair = utility.is_fair & (utility.weights > 0)
    # A fair goal is worth 1 in all. A sum is worth what its sources earn, and the needy get a part of that.
    worth = jnp.where(utility.is_fair, 1, (utility.linear * rates).sum())
    bonus = worth * jnp.where(is_fair, 1, _DOUBTFUL_SHARE * jnp.ones_like(rates)) / (rates * rates.size)
    water_level = jnp.exp(jnp.minimum(utility.demands / counts, _MOST_NATS)) * (budget / (best_snr + TINY))
    saves_power = utility.formula.constant > 0
    bonus = jnp.where(saves_power, utility.source_costs * water_level, bonus)
    bonus = jnp.where(utility.is_needy, bonus, 0)

    source, relay = by_kind(first_prices(protocol, weighted(bidders, utility.linear + bonus)), 1)
    own = jnp.append(source, jnp.repeat(relay / utility.relays, utility.relays))
    most_power = budget * utility.costs.sum()
    binds = utility.total < most_power
    total = jnp.where(binds, own.sum() * budget / (2 * utility.total + TINY), 0)
    own = jnp.where(saves_power, _DOUBTFUL_SHARE * jnp.minimum(own, utility.costs), own)
    level = utility.level(rates, jnp.minimum(most_power, utility.total))
    source, relay = by_kind(own, utility.relays)
    prices = Prices(bonus, source, relay, jnp.where(saves_power, 0, total), level)
    return with_fair_level(utility, admissible(prices, bidders, utility))


def _best(bidders: Bidders, per_bid: Array) -> Array:
    if bidders.fixed is None:
        return per_bid.max(1)
    return jax.ops.segment_max(per_bid[0], bidders.fixed.owner, bidders.fixed.weights.size).clip(0)


def lifted(utility: Utility, prices: Prices, budget: Budget, barrier: Array, most: float) -> Prices:
    """Bonuses and sources' prices raised to where a `barrier` would hold them, or by the share `most`.

    An earlier search leaves the price of a limit with slack near 0, from where it would climb slowly.
    """
    wanted = wanted_rates(utility, prices.bonus, prices.level)
    bonus = jnp.minimum(barrier / (wanted + TINY), most * prices.weights(utility))
    source = jnp.minimum(barrier / budget, most * prices.charged(utility)[: wanted.size])
    return prices._replace(
        bonus=jnp.where(utility.is_needy, jnp.maximum(prices.bonus, bonus), 0),
        source=jnp.maximum(prices.source, source),
    )
