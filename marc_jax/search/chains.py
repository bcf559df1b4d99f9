"""Chains of moves: a source gives up a subcarrier, and each taker but the last passes another one on.

Where subcarriers tie, a surplus can be several sources away from the one that lacks it, and every shorter
chain loses. As in Bellman and Ford's shortest paths, only the best chain to each source is extended.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.rates import ownership
from marc_jax.numerics.primitives import best_columns, first_maximum, over_rows, stored
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.ledger import Ledger, Market, earnings

_NOTHING = -1


class _Chains(NamedTuple):
    """One chain to each source: its `first` and `last` subcarrier, and the one `taken` by each source on it.

    `gain` leaves out the earnings of its two ends, which depend on how it goes on. Chains to one source are
    ranked by their gain with the giver's loss and the last bid, and `record` is the best rank of any length.
    """

    first: Array
    last: Array
    taken: Array
    gain: Array
    record: Array


def after_best_chain(
    market: Market, ledger: Ledger, owner: Array, least_gain: Array, longest: Array
) -> Array:
    """The owners after the best of the shortest chains that gain, among those of 2 to `longest` moves."""
    rows = jnp.arange(len(market.budgets), dtype=jnp.int32)
    rank = stored(
        jnp.where(ledger.is_open, market.sources.value + ledger.dropped + ledger.relay_gain, -jnp.inf)
    )
    first = best_columns(rank)
    gain = jnp.where(ledger.is_open[rows, first], ledger.relay_gain[rows, first], -jnp.inf)
    chains = _Chains(first, first, jnp.where(rows[:, None] == rows, first, _NOTHING), gain, rank[rows, first])

    def lengthen(carry: tuple[_Chains, Array, Array, Array]) -> tuple[_Chains, Array, Array, Array]:
        chains, found, length, is_wanted = carry
        longer, ended, gain = _pass_on(market, ledger, owner, chains)
        gains = is_wanted & (gain > least_gain)
        is_promising = (longer.record > chains.record + least_gain).any() & (length < longest)
        return longer, jnp.where(gains, ended, found), length + 1, is_wanted & ~gains & is_promising

    start = chains, owner, jnp.int32(2), longest > 1
    return jax.lax.while_loop(lambda carry: in_any_lane(carry[-1]), lengthen, start)[1]


def _pass_on(market: Market, ledger: Ledger, owner: Array, chains: _Chains) -> tuple[_Chains, Array, Array]:
    """The chains one move longer, the owners after the best one that ends with that move, and its gain."""
    _, held, earned, own, dropped, added, relay_gain, is_open = ledger
    rows, columns = (jnp.arange(size, dtype=jnp.int32) for size in is_open.shape)
    budgets, giver = market.budgets, owner[chains.first]
    swollen = held.plus(market.sources.at(rows, chains.last))
    through = stored(earnings(swollen.at(owner).minus(own), budgets[owner]) + (chains.gain - earned)[owner])
    is_open &= (chains.taken == _NOTHING).T[:, owner]

    # The last subcarrier goes to a new source, or back to the giver of the first.
    shrunk, origin = held.at(giver).minus(own.at(chains.first)), giver[owner]
    closed = earnings(shrunk.at(owner).plus(market.sources.at(origin, columns)), budgets[origin])
    is_cycle, given = ownership(origin, rows.size), stored(dropped[chains.first][owner])
    ends = jnp.where(is_cycle, stored(closed - earned[origin]), added + given)
    gain = stored(jnp.where(is_open, through + ends + relay_gain, -jnp.inf))
    best_gain = over_rows(jnp.maximum, gain)
    final = first_maximum(best_gain)
    taken = jnp.where(rows == first_maximum(gain[:, final]), final, chains.taken[owner[final]])
    taker = over_rows(jnp.maximum, jnp.where(taken[:, None] == columns, rows[:, None], _NOTHING))

    onward = jnp.where(is_open & ~is_cycle, through + relay_gain, -jnp.inf)
    rank = stored(onward + given + market.sources.value)
    last = best_columns(rank)
    before = owner[last]
    taken = jnp.where(rows[:, None] == rows, last, chains.taken[before])
    record = jnp.maximum(chains.record, rank[rows, last])
    longer = _Chains(chains.first[before], last, taken, onward[rows, last], record)
    return longer, jnp.where(taker == _NOTHING, owner, taker), best_gain[final]
