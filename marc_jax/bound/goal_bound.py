"""The bound on any goal's level, from prices for the rates as well as the budgets. See docs/goals.md.

Prices give an `Account`: a limit on what the sources' rates are worth, less the cost of the power. The goal
then says which levels that rules out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders, highest_bid
from marc_jax.bound.margin import FEW_ROUNDINGS, SOURCE_RUN, SUBCARRIER_RUN, at_most, margin_of
from marc_jax.bound.routes import Bids, all_bids, block_bids
from marc_jax.model.protocols import Protocol
from marc_jax.model.resource_blocks import block_sums
from marc_jax.model.utility import Utility, by_kind
from marc_jax.numerics.primitives import TINY, over_rows, row_sum


class Prices(NamedTuple):
    """`bonus` is what each source's rate is worth beyond `Utility.linear`, and `level` the trial level.

    `relay` is `[R]`.
    """

    bonus: Array
    source: Array
    relay: Array
    total: Array
    level: Array

    def weights(self, utility: Utility) -> Array:
        return utility.linear + self.bonus

    def shared(self, utility: Utility) -> Array:
        """What a unit of each node's power costs besides its own budget's price."""
        return (utility.power_cost(self.level) + self.total) * utility.costs

    def charged(self, utility: Utility) -> Array:
        """The K + R prices that bids pay."""
        return jnp.append(self.source, self.relay) + self.shared(utility)


class Account(NamedTuple):
    """`bonus` and `earned` are `[sides, K]`. Every allocation puts each source on one of its sides.

    Then Σ weight × rate - cost × power is at most `common` plus what those sides have `earned`.
    """

    bonus: Array
    earned: Array
    common: Array


def weighted(bidders: Bidders, weights: Array) -> Bidders:
    """`bidders`, whose weights are 1, with these weights."""
    least = bidders.least_prices * jnp.append(weights, jnp.full(bidders.relays, weights.max()))
    w, corners = bidders.spread(weights), bidders.corners
    corners = corners and tuple(corner._replace(rate=w * corner.rate) for corner in corners)
    return bidders._replace(w=w, least_prices=jnp.maximum(least, TINY), corners=corners)


def admissible(prices: Prices, bidders: Bidders, utility: Utility) -> Prices:
    """Prices for which the proof holds: none negative, and none too low for the protocols' formulas."""
    bonus = jnp.maximum(prices.bonus, 0)
    weights, (least_source, least_relay) = (
        utility.linear + bonus,
        by_kind(bidders.least_prices, bidders.relays),
    )
    return Prices(
        bonus,
        jnp.maximum(prices.source, jnp.maximum(least_source * weights, TINY)),
        jnp.maximum(prices.relay, jnp.maximum(least_relay * weights.max(), TINY)),
        jnp.maximum(prices.total, 0),
        jnp.maximum(prices.level, TINY),
    )


def open_account(
    protocol: Protocol, bidders: Bidders, utility: Utility, prices: Prices
) -> tuple[Account, Bids]:
    """The account of every allocation among `bidders`, whose weights are 1; and the bids."""
    prices, margin = admissible(prices, bidders, utility), margin_of(prices.level)
    modes = all_bids(protocol, weighted(bidders, prices.weights(utility)), prices.charged(utility))
    bid_total = row_sum(highest_bid(bidders, [block_bids(bidders, modes, at_most)]), run=SUBCARRIER_RUN)
    budgets = prices.relay.sum() * bidders.budget + prices.total * utility.total
    common = bid_total + budgets + margin * (jnp.abs(bid_total) + budgets)
    return Account(prices.bonus[None], (1 + margin) * (prices.source * bidders.budget)[None], common), modes


def wanted_rates(utility: Utility, bonus: Array, level: Array) -> Array:
    """The rates that the goal would buy at these prices."""
    return jnp.maximum(utility.needs(level), utility.logarithmic / (bonus + TINY))


def surplus(utility: Utility, bonus: Array, level: Array) -> Array:
    """The most by which each source's part of the goal can exceed its rate's worth."""
    rates = wanted_rates(utility, bonus, level)
    logs = utility.logarithmic * jnp.log(jnp.where(utility.logarithmic > 0, rates / level, 1))
    paid = bonus * rates
    return logs - paid + 2 * FEW_ROUNDINGS * margin_of(level) * (jnp.abs(logs) + paid)


def balance(utility: Utility, account: Account, level: Array) -> Array:
    """F in docs/goals.md."""
    by_source = over_rows(jnp.maximum, account.earned + surplus(utility, account.bonus, level))
    return row_sum(by_source, run=SOURCE_RUN) + account.common


def level_bound(utility: Utility, account: Account, level: Array) -> Array:
    """A level that no allocation exceeds if it meets the demands, or NaN.

    Where power has a cost, `level` must be the one that the account was opened at. Otherwise any will do.
    """
    formula, level = utility.formula, jnp.maximum(level, TINY)
    total, rounding = balance(utility, account, level), FEW_ROUNDINGS * margin_of(level) * level
    # The balance falls with the least rate at least as fast as the first, and at most as the second.
    slopes = account.bonus * utility.balanced
    gentlest = jnp.where(utility.balanced * level >= utility.demands, slopes.min(0), 0).sum()
    of_least = level + rounding + total / jnp.where(total > 0, gentlest, slopes.max(0).sum())
    excess = total - level * formula.offset
    of_ratio = level + rounding + excess / (formula.offset + jnp.where(excess > 0, 0, utility.total))
    bound = jnp.where(formula.per_power > 0, of_ratio, total)
    bound = jnp.where(formula.constant > 0, jnp.where(total >= 0, jnp.inf, -1 / total), bound)
    bound = jnp.where(formula.rate_product > 0, level * jnp.exp(total) + rounding, bound)
    return jnp.maximum(jnp.where(formula.least_rate > 0, of_least, bound), 0)


def bound_by_counting_heads(protocol: Protocol, bidders: Bidders, utility: Utility) -> Array:
    """0 if the sources that need a block cannot each have one that carries, or no rate counts.

    Otherwise infinite. An SNR of 0 at one power is 0 at every power.
    """
    carries = protocol.snr(bidders.a, bidders.b, bidders.c) > 0
    # The product of two small gains may be 0 in the dtype.
    carries |= (bidders.b > 0) & (bidders.c > 0) & protocol.uses_relay
    if bidders.block_size > 1:
        carries = block_sums(carries.astype(bidders.c.dtype), bidders.block_size) > 0
    if bidders.allowed is not None:
        carries &= bidders.allowed
    dtype, is_needy = bidders.c.dtype, utility.is_needy
    is_served = bidders.collect(carries.astype(dtype)) > 0
    in_demand = over_rows(jnp.maximum, carries.astype(dtype) * bidders.spread(is_needy.astype(dtype)))
    is_short = (is_needy & ~is_served).any() | (row_sum(in_demand) < is_needy.astype(dtype).sum())
    is_void = ~(is_served & (utility.weights > 0)).any() & (utility.formula.constant == 0)
    return jnp.where(is_short | is_void, jnp.zeros((), dtype), jnp.inf)
