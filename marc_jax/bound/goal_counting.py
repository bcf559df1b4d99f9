"""The counting bound for any goal: as in `counting`, and each side also has its own price for its rate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.bound.counting import side_signs
from marc_jax.bound.goal_bound import Account, Prices, admissible, weighted
from marc_jax.bound.margin import FEW_ROUNDINGS, SUBCARRIER_RUN, at_most, margin_of
from marc_jax.bound.routes import Bids, all_bids, block_bids
from marc_jax.model.protocols import Protocol
from marc_jax.model.utility import Utility
from marc_jax.numerics.primitives import row_sum

#: For `vmap`: the prices of which each side has its own.
_BY_SIDE = Prices(0, 0, None, None, None)  # type: ignore[arg-type]


class GoalTerms(NamedTuple):
    """`prices.bonus`, `prices.source` and `fees` are `[2, K]`: for at most `limit` blocks, and for more.

    The first side's fee is a charge and the second's a subsidy; both are given as magnitudes.
    """

    rent: Array
    limit: Array
    prices: Prices
    fees: Array

    @property
    def counts(self) -> Array:
        """The most that the first side owns, and the least that the second does."""
        return jnp.stack([self.limit, self.limit + 1])


def is_ruled_out(utility: Utility, terms: GoalTerms) -> Array:
    """The sides on which a source that needs a subcarrier has none."""
    return jnp.stack([utility.is_needy & (terms.limit < 1), jnp.zeros_like(utility.is_needy)])


def open_counted_account(
    protocol: Protocol, bidders: Bidders, utility: Utility, terms: GoalTerms
) -> tuple[Account, Bids]:
    """The account of every allocation among `bidders` that serves the needy; and both sides' bids.

    Any terms will do. Relay ranges are left out, and the weights of `bidders` are 1.
    """
    bidders = bidders.unlimited()
    prices = admissible(terms.prices, bidders, utility)
    rent, fees = jnp.maximum(terms.rent, 0), jnp.maximum(terms.fees, 0)
    terms = GoalTerms(rent, jnp.maximum(jnp.floor(terms.limit), 0), prices, fees)
    margin, budget = margin_of(rent), bidders.budget

    def side_bids(prices: Prices) -> tuple[Bids, Array]:
        modes = all_bids(protocol, weighted(bidders, prices.weights(utility)), prices.charged(utility))
        return modes, block_bids(bidders, modes, lambda mode: at_most(mode) + margin / 2 * abs(mode.value))

    modes, bid = jax.vmap(side_bids, (_BY_SIDE,))(prices)
    signed = fees * side_signs(fees)
    # A large fee can cancel the rent, so the difference's rounding is covered at the fee's size.
    profit = jnp.maximum(bid - rent - (signed - margin * FEW_ROUNDINGS * fees)[..., None], 0)
    earned = row_sum(jnp.where(bidders.may_own, profit, 0), run=SUBCARRIER_RUN) + prices.source * budget
    earned += signed * terms.counts + margin * (earned + fees * terms.counts)
    common = row_sum(rent, run=SUBCARRIER_RUN) + prices.relay.sum() * budget + prices.total * utility.total
    earned = jnp.where(is_ruled_out(utility, terms), -jnp.inf, earned)
    return Account(prices.bonus, earned, common + margin * common), modes
