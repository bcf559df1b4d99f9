"""Improves owners by handing subcarriers from one source to another, judged on a model of the rate.

Given owners earn their bids, plus the worth of the budgets, less what each node loses in making its
payments fit its budget. The last row of every array here is for the idle subcarriers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.rates import owned, ownership
from marc_jax.numerics.primitives import (
    TINY,
    best_columns,
    first_maximum,
    log1p_surplus,
    over_rows,
    row_sum,
    stored,
)
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.claims import Claims

#: A move must gain this share of the budgets' worth, a few float32 epsilons, or rounding could cycle.
_LEAST_GAIN = 1e-6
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


class _Market(NamedTuple):
    sources: Account
    relay: Account
    budgets: Array
    relay_budget: Array
    allowed: Array


class _Ledger(NamedTuple):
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


def exchange(claims: Claims, allowed: Array, owner: Array, longest: Array) -> Array:
    """`owner` after moves of up to `longest` subcarriers (0, 1 or 2), until none gains. K means no owner."""
    market = _market(claims, allowed)
    least_gain = _LEAST_GAIN * (market.budgets.sum() + market.relay_budget)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        trial, best, best_total, rounds, _ = carry
        ledger = _ledger(market, trial)
        total, following = ledger.total, _moves(market, ledger, trial, least_gain, longest)
        is_better = total > best_total
        goes_on = is_better & (following != trial).any() & (rounds < owner.size) & (longest > 0)
        best, best_total = jnp.where(is_better, trial, best), jnp.where(is_better, total, best_total)
        return jnp.where(goes_on, following, best), best, best_total, rounds + 1, goes_on

    start: tuple[Array, ...] = (
        owner,
        owner,
        least_gain - jnp.inf,
        jnp.int32(0),
        (least_gain >= 0) & (longest > 0),
    )
    return jax.lax.while_loop(lambda carry: in_any_lane(carry[-1]), improve, start)[1]


def _market(claims: Claims, allowed: Array) -> _Market:
    offer = jax.tree.map(lambda *parts: jnp.concatenate(parts), claims.offer, claims.idle)
    budgets = claims.prices * allowed.shape[1]
    return _Market(
        Account(offer.value, offer.x, offer.hxx),
        Account(offer.value, offer.y, offer.hyy),
        budgets.at[-1].set(0),
        budgets[-1],
        jnp.pad(allowed, ((0, 1), (0, 0)), constant_values=True),
    )


def _ledger(market: _Market, owner: Array) -> _Ledger:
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
    return _Ledger(total, held, earned, own, dropped, added, relay_gain, market.allowed & ~owns)


def _moves(market: _Market, ledger: _Ledger, owner: Array, least_gain: Array, longest: Array) -> Array:
    """The owners after the best single moves that have no source in common, or else after the best pair."""
    rows, columns = len(market.budgets), jnp.arange(owner.size, dtype=jnp.int32)
    gain = stored(jnp.where(ledger.is_open, ledger.added + ledger.dropped + ledger.relay_gain, -jnp.inf))
    taker, best_gain = first_maximum(gain), over_rows(jnp.maximum, gain)
    favourite = best_columns(jnp.where(ownership(owner, rows) | ownership(taker, rows), best_gain, -jnp.inf))
    is_made = (favourite[owner] == columns) & (favourite[taker] == columns) & (best_gain > least_gain)
    is_stuck = ~is_made.any() & (longest > 1)
    paired = jax.lax.cond(
        in_any_lane(is_stuck), lambda: _pair(market, ledger, owner, least_gain), lambda: owner
    )
    return jnp.where(is_stuck, paired, jnp.where(is_made, taker, owner))


def _pair(market: _Market, ledger: _Ledger, owner: Array, least_gain: Array) -> Array:
    """A source takes the subcarrier that it bids most for, net of the giver's loss, and passes one on."""
    _, held, earned, own, dropped, added, relay_gain, is_open = ledger
    budgets = market.budgets
    rows, columns = (jnp.arange(size, dtype=jnp.int32) for size in is_open.shape)
    first = best_columns(jnp.where(is_open, market.sources.value + dropped + relay_gain, -jnp.inf))
    before = jnp.where(is_open[rows, first], relay_gain[rows, first], -jnp.inf)
    swollen, giver = held.plus(market.sources.at(rows, first)), owner[first]
    through = earnings(swollen.at(owner).minus(own), budgets[owner]) + (before - earned)[owner]

    # The second subcarrier goes to a third source, or back to the giver of the first.
    shrunk, origin = held.at(giver).minus(own.at(first)), giver[owner]
    swapped = (
        earnings(shrunk.at(owner).plus(market.sources.at(origin, columns)), budgets[origin]) - earned[origin]
    )
    ends = jnp.where(ownership(origin, rows.size), stored(swapped), added + stored(dropped[first][owner]))
    gain = stored(jnp.where(is_open, stored(through) + ends + relay_gain, -jnp.inf))
    pair_gain = over_rows(jnp.maximum, gain)
    second = first_maximum(pair_gain)
    paired = jnp.where(columns == second, first_maximum(gain[:, second]), owner)
    paired = jnp.where(columns == first[owner[second]], owner[second], paired)
    return jnp.where(pair_gain[second] > least_gain, paired, owner)
