"""From the shares of fixed owners' options to one route for each subcarrier: a draw, and then single changes.

A change is judged by the options' values, less what each node loses by not paying what the shares do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.rates import owned, ownership
from marc_jax.numerics.primitives import TINY, best_columns, first_maximum, row_sum, stored
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.goals.market import Standing
from marc_jax.search.goals.rounding import draw
from marc_jax.search.goals.routes.market import ManyRoutes
from marc_jax.search.goals.routes.options import at_options, by_relay, total

#: A change must gain this share of all payments. Less is within the model's rounding.
_LEAST_GAIN = 1e-6
#: The most changes: this many, and this many more for each node. About one subcarrier ties for each.
_MOST_CHANGES, _CHANGES_A_NODE = 32, 4
#: Its multiples spread evenly over the unit interval, whichever subcarriers a source has drawn.
_STRIDE = 2**0.5


class _State(NamedTuple):
    option: Array
    changes: Array
    done: Array


def round_routes(market: ManyRoutes, standing: Standing, seed: Array, is_wanted: Array) -> Array:
    """`[routes, N]`, true once in each column."""
    routing = market.routing(standing.shares[0])[:, 0]
    option = _round_options(market, standing, seed, is_wanted)
    is_relayed = (option > 0) & (option < market.options)
    kept = first_maximum(jnp.where(market.keeps_silence[:, 0], routing, -1))
    return ownership(jnp.where(is_relayed, option - 1, kept), len(routing))


def _round_options(market: ManyRoutes, standing: Standing, seed: Array, is_wanted: Array) -> Array:
    """Each subcarrier's option. One past the last stands for staying idle."""
    links, relays, count = market.bidders.fixed, market.bidders.relays, market.options
    assert links is not None
    offer, share = jax.tree.map(lambda part: part[:, 0], (standing.offers[0], standing.shares[0]))
    source_curvature, paid = (links.collect(total(share * part)) for part in (offer.hxx, offer.x))
    relay_curvature, relayed = (row_sum(by_relay(share * part, relays)) for part in (offer.hyy, offer.y))
    value, x, y = (jnp.pad(part, ((0, 1), (0, 0))) for part in offer[:3])
    relay = jnp.append(at_options(jnp.arange(relays, dtype=jnp.int32), count), jnp.int32(0))
    is_open = jnp.pad(market.is_open[: count - 1], ((1, 1), (0, 0)), constant_values=True)
    least_gain, most = (
        _LEAST_GAIN * (paid.sum() + relayed.sum()),
        _MOST_CHANGES + _CHANGES_A_NODE * (paid.size + relays),
    )

    def improve(state: _State) -> _State:
        old_value, old_x, old_y = (stored(owned(part, state.option)) for part in (value, x, y))
        old_relay = relay[state.option]
        excess = links.spread(links.collect(old_x) - paid)
        lost = _further_loss(excess, x - old_x, links.spread(source_curvature))
        excess = row_sum(jnp.where(ownership(old_relay, relays), old_y, 0)) - relayed
        lost += _further_loss(excess[old_relay], -old_y, relay_curvature[old_relay])
        before = excess[relay, None] - jnp.where(relay[:, None] == old_relay, old_y, 0)
        lost += _further_loss(before, y, relay_curvature[relay, None])
        gain = stored(jnp.where(is_open, value - old_value - lost, -jnp.inf)).ravel()
        best = best_columns(gain)
        helps = (gain[best] > least_gain) & ~state.done
        option, subcarrier = jnp.divmod(best, jnp.int32(state.option.size))
        is_changed = helps & (jnp.arange(state.option.size, dtype=jnp.int32) == subcarrier)
        return _State(
            jnp.where(is_changed, option, state.option), state.changes + 1, ~helps | (state.changes >= most)
        )

    share = jnp.concatenate([share, (1 - total(share)).clip(0)[None]])
    # The owners were drawn along the band. At the same stride, each one's ties would all fall the same way.
    drawn = draw(jnp.where(is_open, share + TINY, 0), seed, _STRIDE)
    start = _State(drawn, jnp.int32(0), ~is_wanted)
    return jax.lax.while_loop(lambda state: in_any_lane(~state.done), improve, start).option


def _further_loss(excess: Array, more: Array, curvature: Array) -> Array:
    """A node's price makes up for a small `excess` at little loss. At worst the whole payment is lost."""
    before, after = (part * part / (2 * curvature + jnp.abs(part) + TINY) for part in (excess, excess + more))
    return after - before
