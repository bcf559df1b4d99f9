"""From prices back to an allocation."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.owners import Assigned
from marc_jax.prices.lagrangian import sum_of
from marc_jax.prices.market import Market
from marc_jax.prices.search import Found
from marc_jax.primitives import first_maximum, log1p, over_rows, row_sum, stored
from marc_jax.protocols import Protocol
from marc_jax.rates import owned

_LEAST_SHARE = 1e-5


def round_owners(found: Found) -> Array:
    """Each subcarrier's highest bidder, then near-ties moved while that balances the budgets.

    A node that is left to spend `miss` more or less than its budget loses what water-filling would, so a
    move pays when it saves more of that than it gives up in bids.
    """
    auction, prices, modes = found.auction, found.prices, found.auction.modes
    value = functools.reduce(jnp.maximum, (mode.value for mode in modes))
    share = sum_of(auction.shares)
    # Only near-ties may move, so a node with none keeps its winners, and needs no split.
    value = stored(jnp.where(share > _LEAST_SHARE, value, -jnp.inf))
    inverse_share = 1 / jnp.maximum(share, _LEAST_SHARE)
    x, y, hxx, hyy = (
        auction.mean(getattr(mode, part) for mode in modes) * inverse_share
        for part in ("x", "y", "hxx", "hyy")
    )
    sources, subcarriers = x.shape
    budgets = prices * subcarriers
    source_index = jnp.arange(sources, dtype=jnp.int32)[:, None]
    carrier_index = jnp.arange(subcarriers, dtype=jnp.int32)
    relay_curvature = row_sum(auction.mean(mode.hyy for mode in modes)).sum()

    def loss(miss: Array, curvature: Array) -> Array:
        curvature = jnp.maximum(curvature, 0) + 1e-6 * jnp.abs(miss) + 1e-30
        return miss - curvature * log1p(jnp.maximum(miss / curvature, 1e-6 - 1))

    def move(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        owner, moves, _ = carry
        owns = owner == source_index
        miss = budgets[:-1, None] - row_sum(jnp.where(owns, x, 0))[:, None]
        curvature = row_sum(jnp.where(owns, hxx, 0))[:, None]
        own_y = stored(owned(y, owner))
        relay_miss = budgets[-1] - row_sum(own_y)
        sign = jnp.where(owns, -1, 1).astype(x.dtype)
        change = stored(sign * value + loss(miss, curvature) - loss(miss - sign * x, curvature + sign * hxx))
        gain = change + owned(change, owner)
        gain += loss(relay_miss, relay_curvature) - loss(relay_miss + own_y - y, relay_curvature)
        gain = stored(jnp.where(owns, -jnp.inf, gain)).ravel()
        best = first_maximum(gain)
        pays = gain[best] > 1e-7 * budgets.sum()
        owner = jnp.where(pays & (carrier_index == best % subcarriers), best // subcarriers, owner)
        return owner, moves + 1, pays

    carry = first_maximum(value), jnp.int32(0), jnp.array(sources > 1)
    return jax.lax.while_loop(lambda carry: carry[2] & (carry[1] < subcarriers), move, carry)[0]


class Powers(NamedTuple):
    p: Array
    q: Array
    objective: Array
    prices: Array


def recover_powers(protocol: Protocol, links: Assigned, market: Market, found: Found) -> Powers:
    """Feasible powers for fixed owners: the modes' mean, which loses nothing where the rate is concave.

    The last Newton step is applied to the powers, not the prices. That meets the budgets even where no
    price in the dtype does, as at a tie or at very low SNR.
    """
    prices, temperature, auction, modes = found.prices, found.temperature, found.auction, found.auction.modes
    # A price on its way to 0 belongs to a budget with room to spare, which needs no correction.
    step = jnp.where(jnp.abs(found.step) < 0.5, found.step, 0)
    source_step, relay_step = market.spread(step[:-1]), step[-1]
    change = [-(mode.x * source_step + mode.y * relay_step) / temperature for mode in modes]
    mean_change = over_rows(jnp.add, auction.mean(change))
    shares = [
        stored(jnp.maximum(share * (1 + d - mean_change), 0))
        for share, d in zip(auction.shares, change, strict=True)
    ]
    total = over_rows(jnp.add, sum_of(shares))
    moved = auction._replace(shares=tuple(share / total for share in shares))
    x = moved.mean(m.x for m in modes) - auction.mean(m.hxx * source_step + m.hxy * relay_step for m in modes)
    y = moved.mean(m.y for m in modes) - auction.mean(m.hxy * source_step + m.hyy * relay_step for m in modes)
    x, y = (jnp.maximum(over_rows(jnp.add, stored(paid)), 0) for paid in (x, y))

    p = stored(links.spend_budgets(stored(x * links.spread(1 / prices[:-1]))))
    q = y / prices[-1]
    limit = protocol.relay_limit(links.a * p, links.b * p, links.c)
    q = stored(jnp.minimum(q, limit))
    used = row_sum(q)
    q = stored(jnp.minimum(q * jnp.where(used > 0, q.size / used, 0), limit))
    return Powers(p, q, links.objective(protocol, p, q), prices * (1 + step))
