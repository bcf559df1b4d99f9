"""A quick model of what a set of subcarriers is worth to a source, for choosing owners.

The set's bids are added up. The source's weight then changes by a factor until it has the rate that it needs
or wants. Two water levels follow that factor: its own, as far as its budget lets it, and the relay's.
"""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.model.scaling import Budget
from marc_jax.model.utility import Utility
from marc_jax.numerics.primitives import TINY, row_sum, stored
from marc_jax.search.goals.claims import GoalClaims
from marc_jax.search.goals.system import earning

#: The relay's help soon saturates, so its water level rises by at most e to this power.
_RELAY_REACH = 1.0
#: The weight's factor stays within e to plus or minus this.
_WIDEST = 6.0
#: A need that is still missed there costs at least this many times the worth of all rates, if all of it is.
_FINE = 10
#: A source that has to thin its power over far too many subcarriers keeps this share of its level.
_LEAST_LEVEL = 0.02
#: Power that costs nothing counts as costing this, so that its logarithm is finite.
_LEAST_COST = 1e-9
#: A source with nothing counts as having this share of its usual rate, for the same reason.
_STARVED_SHARE = 1e-5
#: A demand's model has this share of a fair level's softness, and asks for this many of those on top.
_DEMAND_SOFTNESS, _DEMAND_CUSHION = 0.25, 2
#: It asks for this share more times the square of the caution, which also discounts the relay's help.
_CAUTIOUS_CUSHION = 0.01


class Totals(NamedTuple):
    """Sums of bids: the weighted rate, the two payments, and what each node's level adds as it doubles."""

    earned: Array
    x: Array
    y: Array
    own: Array
    relay: Array


class Source(NamedTuple):
    """What the model knows of each source. Rates are times the source's weight, like `Totals.earned`.

    `budget` is in the unit of `Totals.x`, of which `shared` is a real cost and not the own budget's price.
    `escort` is what the relay pays for each unit that the source does. `softness` is a third level, made up,
    so that a small shortfall has a price instead of a wall.
    """

    budget: Array
    shared: Array
    escort: Array
    linear: Array
    logarithmic: Array
    need: Array
    softness: Array
    fine: Array


class Model(NamedTuple):
    """`size` is what all rates are worth. `caution` counts earlier roundings that came out badly."""

    utility: Utility
    claims: GoalClaims
    budget: Budget
    size: Array
    caution: Array

    def bids(self) -> Totals:
        offer = self.claims.offer
        alone = jnp.clip(offer.hyy - offer.hxy * (offer.hxy / (offer.hxx + TINY)), 0, offer.y)
        return Totals(stored(earning(offer)), offer.x, offer.y, offer.hxx, alone / (1 + self.caution) ** 2)

    def sources(self, level: Array, softness: Array) -> Source:
        """At a trial least rate, where a shortfall of the share `softness` raises a weight e-fold."""
        utility, (prices, offer, share) = self.utility, self.claims
        weights, charged = prices.weights(utility), prices.charged(utility)[: prices.bonus.size]
        own, cross = row_sum(jnp.stack([share * offer.hxx, share * offer.hxy]))
        cushion = _DEMAND_CUSHION * _DEMAND_SOFTNESS * softness + _CAUTIOUS_CUSHION * self.caution**2
        demand, fair = utility.demands * (1 + cushion), utility.balanced * level
        need = weights * jnp.maximum(demand, fair)
        give = jnp.where(fair > demand, utility.balanced * prices.level, _DEMAND_SOFTNESS * demand)
        return Source(
            charged * self.budget,
            prices.shared(utility)[: charged.size] / charged,
            jnp.maximum(cross, 0) / (own + TINY),
            utility.linear / (weights + TINY),
            utility.logarithmic,
            need,
            weights * softness * give + TINY,
            jnp.maximum(_FINE * self.size / (need + TINY), math.exp(_WIDEST)),
        )


class _Levels(NamedTuple):
    """As the own level doubles, the source pays `own` more, and with the relay `both`.

    Its logarithm is that of the weight's factor less `log_cost`, up to `log_most`. `kept` is the share
    of the payments that the budget allows.
    """

    earned: Array
    own: Array
    both: Array
    log_cost: Array
    log_most: Array
    relay: Array
    softness: Array
    kept: Array

    def log_own(self, log_factor: Array) -> Array:
        return jnp.minimum(log_factor - self.log_cost, self.log_most)

    def earned_at(self, log_factor: Array) -> Array:
        relayed = self.relay * jnp.minimum(log_factor, _RELAY_REACH)
        return self.earned + self.both * self.log_own(log_factor) + relayed + self.softness * log_factor

    def log_factor_for(self, need: Array) -> tuple[Array, Array]:
        """The inverse of `earned_at`, and its slope. It is the least of four lines: a level moves or not."""
        missing = need - self.earned
        none = jnp.zeros_like(missing)
        own_lines = (-self.both * self.log_cost, self.both), (self.both * self.log_most, none)
        relay_lines = (none, self.relay), (self.relay * _RELAY_REACH, none)
        highest, slope = jnp.full_like(missing, -jnp.inf), missing
        for (own, own_rise), (relay, relay_rise) in itertools.product(own_lines, relay_lines):
            inverse = 1 / (self.softness + own_rise + relay_rise)
            crossing = (missing - own - relay) * inverse
            highest, slope = jnp.maximum(highest, crossing), jnp.where(crossing > highest, inverse, slope)
        return highest, slope


def _levels(source: Source, totals: Totals) -> _Levels:
    own = jnp.maximum(totals.own, TINY) * (1 + source.escort)
    most = jnp.clip(1 + (source.budget - totals.x) / own, _LEAST_LEVEL, 1 / TINY)
    log_cost = jnp.log((source.shared + source.escort) / (1 + source.escort) + _LEAST_COST)
    # Power that no level can take back, as of bids at their limits, is cut, and the rate with it.
    kept = source.budget / jnp.maximum(totals.x - own, source.budget)
    both = kept * own * (1 + source.escort)
    relay = totals.relay.clip(0)
    return _Levels(kept * totals.earned, own, both, log_cost, jnp.log(most), relay, source.softness, kept)


def log_factor_of_need(source: Source, totals: Totals) -> tuple[Array, Array]:
    """The logarithm of the weight's factor at which the source meets its need, and its slope in the need."""
    return _levels(source, totals).log_factor_for(source.need)


def worth(source: Source, totals: Totals) -> Array:
    """The source's part of the goal, less what it costs the others in relay and shared power."""
    levels, least = _levels(source, totals), _STARVED_SHARE * source.logarithmic + TINY
    at_rest = jnp.maximum(levels.earned_at(jnp.zeros_like(totals.x)), least)
    wanted = jnp.log(source.linear + source.logarithmic / at_rest + TINY)
    wanted /= 1 + jnp.where(source.logarithmic > 0, levels.relay / at_rest, 0)
    needed = jnp.where(source.need > 0, levels.log_factor_for(source.need)[0], -_WIDEST)
    log_factor = jnp.clip(jnp.maximum(wanted, needed), -_WIDEST, _WIDEST)
    earned, factor = jnp.maximum(levels.earned_at(log_factor), 0), jnp.exp(log_factor)

    more_x = jnp.maximum(levels.own * (jnp.exp(levels.log_own(log_factor)) - 1), -totals.x)
    more_y = source.escort * more_x + levels.relay * (jnp.minimum(factor, math.exp(_RELAY_REACH)) - 1)
    paid = source.shared * (totals.x + more_x) + jnp.maximum(totals.y + more_y, 0)
    cost = levels.kept * paid + source.softness * factor
    missed = jnp.where(needed > _WIDEST, jnp.maximum(source.need - earned, 0), 0)
    log_rate = jnp.log(jnp.maximum(earned, least) / (source.logarithmic + TINY))
    return source.linear * earned + source.logarithmic * log_rate - cost - missed * source.fine
