"""Where to split a node on a subcarrier's route, or on its relay power once the route is settled."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.bound.routes import over_routes
from marc_jax.bound.tree import RELAY, Split
from marc_jax.model.protocols import Protocol
from marc_jax.model.routes import relays_of
from marc_jax.numerics.primitives import TINY, best_columns, first_maximum, log1p, over_rows, row_sum, stored
from marc_jax.search.goals.routes.options import at_options, by_relay, open_routes, total
from marc_jax.search.goals.splitting import threshold_between
from marc_jax.search.goals.system import earning
from marc_jax.search.offers import Offer
from marc_jax.search.splitting import LEAST_RELAY_STAKE, LEAST_SHARE, inside_range


def route_split(
    protocol: Protocol,
    bidders: Bidders,
    charged: Array,
    options: Offer,
    shares: Array,
    routing: Array,
    held: Array,
) -> tuple[Split, Array]:
    """The split, and the nats at stake: what a source's shares promise beyond its likeliest route's rate.

    `shares` are the options' and `routing` the routes'. `held` is each row's share of each subcarrier.
    """
    relays, is_open, count = bidders.relays, open_routes(bidders), len(shares)
    sources, is_chosen = charged.size - relays, _is_first_maximum(routing)
    least_q = 0 if bidders.relay_range is None else bidders.relay_range.low
    per_time = jnp.where(held > LEAST_SHARE, 1 / held, 0)
    sent = total(shares * options.x) / bidders.spread(charged[:sources])
    powers = options.y / at_options(charged[sources:], count)[:, None, None]
    relayed = jnp.pad((shares * powers)[1:], [(0, len(routing) + 1 - count), (0, 0), (0, 0)])
    p, q = stored(sent * per_time), stored(total(jnp.where(is_chosen, relayed, 0)) * per_time + least_q)
    snrs = over_routes(lambda member, one: member.snr(one.a * p, one.b * p, one.c * q), protocol, bidders)
    real = held * bidders.w * log1p(total(jnp.where(is_chosen, jnp.concatenate(snrs), 0)))
    surplus = total(shares * earning(options)) - real

    # A choice matters little if the powers that it moves are a small part of what the nodes spend.
    spent = row_sum(over_rows(jnp.add, by_relay(shares * powers, relays).swapaxes(0, 1))) + TINY
    by_route = total(shares * powers / at_options(spent, count)[:, None, None]) * per_time
    load = jnp.maximum(p / bidders.spread(bidders.collect(sent) + TINY), by_route).clip(max=1)
    is_curved = np.concatenate([[not one.is_concave] * relays_of(one, relays) for one in protocol.members])
    may_curve = total((is_chosen & is_curved[:, None, None]).astype(p.dtype)) > 0
    is_contested = total(is_open.astype(p.dtype)) > 1
    least = jnp.where(may_curve, LEAST_RELAY_STAKE * total(shares * options.y), 0) + TINY
    stake = jnp.where(is_contested | may_curve, jnp.maximum(surplus * load, least), 0).ravel()

    best = best_columns(stake)
    row, subcarrier = jnp.divmod(best, jnp.int32(bidders.c.size))
    threshold = q[row, subcarrier]
    if bidders.relay_range is not None:
        parts = zip(shares[1:, :, subcarrier], powers[1:, :, subcarrier], strict=True)
        low, high = (end[subcarrier] for end in bidders.relay_range)
        threshold = threshold_between(low, high, parts, inside_range(threshold, low, high))
    route = sources + first_maximum(routing[:, row, subcarrier])
    return Split(subcarrier, jnp.where(is_contested[subcarrier], route, RELAY), threshold), stake[best]


def _is_first_maximum(values: Array) -> Array:
    return jnp.arange(len(values), dtype=jnp.int32)[:, None, None] == first_maximum(values)
