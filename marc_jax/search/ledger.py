"""A model of what owners earn, and of what moving one subcarrier would gain.

Given owners earn their bids, plus the worth of the budgets, less what each node loses in making its
payments fit its budget. The last row of every array here is for the idle subcarriers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.rates import owned, ownership
from marc_jax.model.scaling import is_present
from marc_jax.numerics.primitives import TINY, log1p_surplus, row_sum, stored
from marc_jax.search.claims import Claims

#: Keeps the loss finite for a node whose spending cannot respond, or would have to fall to 0.
_LEAST_RESPONSE, _LEAST_ELASTICITY = 1e-6, 1e-12


class Account(NamedTuple):
    """Bids, their payments to one node, and how fast those fall with its price."""

    value: Array
    paid: Array
    curvature: Array

    def plus(self, other: "Account") -> "Account":
        return jax.tree.map(jnp.add, self, other)

    def minus(self, other: "Account") -> "Account":
        return jax.tree.map(jnp.subtract, self, other)

    def at(self, *index: Array) -> "Account":
        return jax.tree.map(lambda part: part[index], self)


class Market(NamedTuple):
    sources: Account
    relay: Account
    budgets: Array
    relay_budget: Array
    allowed: Array


class Ledger(NamedTuple):
    """What some owners earn, and the parts of what moving one subcarrier would gain.

    `held` and `earned` are by source, `own` and `dropped` by subcarrier, the rest by taker and subcarrier.
    """

    total: Array
    held: Account
    earned: Array
    own: Account
    dropped: Array
    added: Array
    relay_gain: Array
    is_open: Array


def earnings(account: Account, budget: Array) -> Array:
    """The bids, less the loss from moving the price until the payments are `budget`, or the price is 0.

    Payments follow 1 / (1 + elasticity × the price's rise), as they do in water-filling and on DF's kink.
    """
    miss = budget - account.paid
    size = jnp.maximum(jnp.maximum(account.paid, account.curvature), _LEAST_RESPONSE * budget) + TINY
    elasticity = jnp.maximum(account.curvature / size, _LEAST_ELASTICITY)
    growth = jnp.clip(miss / size, _LEAST_RESPONSE - 1, elasticity / (1 - elasticity + _LEAST_RESPONSE))
    loss = (miss * (growth / (1 + growth)) - size * log1p_surplus(growth)) / elasticity
    # Overspending can also be cured by scaling all powers down, which scales the bids at worst.
    scaled_down = jnp.where(miss < 0, -miss * (jnp.maximum(account.value, 0) / account.paid), jnp.inf)
    return account.value - jnp.minimum(loss, scaled_down)


def open_market(claims: Claims, allowed: Array) -> Market:
    offer = jax.tree.map(lambda *parts: jnp.concatenate(parts), claims.offer, claims.idle)
    budgets = claims.prices * claims.budget
    return Market(
        Account(offer.value, offer.x, offer.hxx),
        Account(offer.value, offer.y, offer.hyy),
        budgets.at[-1].set(0),
        budgets[-1],
        jnp.pad(allowed & is_present(claims.budget, allowed), ((0, 1), (0, 0)), constant_values=True),
    )


def keep_ledger(market: Market, owner: Array) -> Ledger:
    budgets, owns = market.budgets, ownership(owner, len(market.budgets))
    held = jax.tree.map(lambda part: row_sum(jnp.where(owns, part, 0)), market.sources)
    own, own_relay = jax.tree.map(lambda part: stored(owned(part, owner)), (market.sources, market.relay))
    earned = earnings(held, budgets)
    dropped = stored(earnings(held.at(owner).minus(own), budgets[owner]) - earned[owner])
    added = earnings(jax.tree.map(lambda part: part[:, None], held).plus(market.sources), budgets[:, None])
    added = stored(added - earned[:, None])

    relayed = jax.tree.map(row_sum, own_relay)
    # With less relay power the sources' payments are lost too, and not only the bids.
    at_stake = jnp.maximum(relayed.value, 0) + budgets.sum()

    def relay_loss(account: Account) -> Array:
        return at_stake - earnings(account._replace(value=at_stake), market.relay_budget)

    relay_gain = stored(relay_loss(relayed) - relay_loss(relayed.minus(own_relay).plus(market.relay)))
    total = earned.sum() - relay_loss(relayed)
    return Ledger(total, held, earned, own, dropped, added, relay_gain, market.allowed & ~owns)
