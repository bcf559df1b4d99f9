"""From the options' shares to one route for each subcarrier."""

import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.bound.routes import over_routes
from marc_jax.model.protocols import Protocol
from marc_jax.numerics.primitives import TINY, over_rows, stored
from marc_jax.search.goals.routes.options import open_routes, total

#: Every open route has this share at the least, so that one is chosen where no option has any.
_LEAST_SHARE = 1e-18


def keeps_silence(protocol: Protocol, bidders: Bidders) -> Array:
    """`[routes, rows, N]`: the open routes whose silent mode is the best. No price changes that order."""
    snrs = over_routes(lambda member, one: member.snr(one.a, one.b, 0 * one.b), protocol, bidders)
    snr = stored(jnp.where(open_routes(bidders)[:, None], jnp.concatenate(snrs), -1))
    return snr >= over_rows(jnp.maximum, snr)


def route_shares(shares: Array, keeps: Array, is_open: Array) -> Array:
    """`[routes, rows, N]`, adding up to 1. The silent option's share goes to the routes that keep it."""
    shares = shares.clip(0)
    relayed = jnp.pad(shares[1:], [(0, len(keeps) + 1 - len(shares)), (0, 0), (0, 0)])
    relayed = jnp.where(is_open[:, None], relayed + _LEAST_SHARE, 0)
    silent = jnp.where(keeps, relayed, 0)
    whole = stored(relayed + silent * (shares[0] / (total(silent) + TINY)))
    return whole / total(whole)


def relay_of(route: Array, options: int, relays: int) -> Array:
    """A route without a relay counts as the first relay's."""
    return jnp.where(route < options - 1, route % relays, 0)
