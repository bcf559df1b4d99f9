"""The exchange of subcarriers that gains most by the model of `worth`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.rates import owned, ownership
from marc_jax.numerics.primitives import best_columns, first_maximum, over_rows, stored
from marc_jax.search.goals.worth import Source, Totals, worth

#: Pairs are sought among this many of the most contested subcarriers, or two for each source.
_SHORTLIST = 64


class Exchange(NamedTuple):
    """Two subcarriers and their new owners. A single move names the same twice."""

    gain: Array
    subcarriers: Array
    takers: Array


def best_exchange(
    sources: Source, bids: Totals, totals: Totals, owner: Array, may_take: Array, share: Array
) -> Exchange:
    """The best move of one subcarrier, swap of two, or replacement of one by another among three sources."""
    subcarriers = owner.size
    # An owner's own row has the subcarrier dropped, and the others have it added.
    owns, rows = ownership(owner, len(share)), jax.tree.map(lambda part: part[:, None], sources)
    changed = jax.tree.map(lambda total, bid: total[:, None] + jnp.where(owns, -bid, bid), totals, bids)
    present = worth(sources, totals)
    gains = stored(worth(rows, changed) - present[:, None])
    drop, add = owned(gains, owner), jnp.where(may_take, gains, -jnp.inf)
    take, taker = over_rows(jnp.maximum, add), first_maximum(add)
    moved = best_columns(take + drop)
    move = Exchange((take + drop)[moved], jnp.stack([moved, moved]), jnp.stack([taker[moved]] * 2))

    count = min(subcarriers, max(_SHORTLIST, 2 * len(share)))
    listed = jnp.arange(subcarriers, dtype=jnp.int32)
    if count < subcarriers:
        contest = over_rows(jnp.maximum, jnp.where(may_take, share, 0))
        listed = jax.lax.sort_key_val(-contest, listed)[1][:count]
    # Row i is the owner of the i-th listed subcarrier, with that one replaced by the j-th.
    holder, take, taker, drop = owner[listed], take[listed], taker[listed], drop[listed]
    without = jax.tree.map(lambda part: part[holder, listed], changed)
    replaced = jax.tree.map(lambda rest, bid: rest[:, None] + bid[:, listed][holder], without, bids)
    gains = worth(jax.tree.map(lambda part: part[holder, None], sources), replaced) - present[holder, None]
    gains = stored(jnp.where(may_take[:, listed][holder], gains, -jnp.inf))
    swaps = gains + gains.T
    chains = jnp.where(taker[:, None] == holder, -jnp.inf, gains + take[:, None] + drop)
    pairs = jnp.maximum(swaps, chains)
    given = best_columns(pairs.max(1))
    taken = best_columns(pairs[given])
    heir = jnp.where(swaps[given, taken] >= chains[given, taken], holder[taken], taker[given])
    pair = Exchange(pairs[given, taken], listed[jnp.stack([given, taken])], jnp.stack([heir, holder[given]]))
    return jax.tree.map(lambda one, other: jnp.where(pair.gain > move.gain, one, other), pair, move)
