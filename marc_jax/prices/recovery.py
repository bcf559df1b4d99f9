"""From prices back to an allocation."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.owners import Assigned
from marc_jax.prices.lagrangian import Auction, sum_of, summarise
from marc_jax.prices.market import Market
from marc_jax.prices.newton import damped_steps
from marc_jax.prices.search import Found
from marc_jax.protocols import Protocol
from marc_jax.rates import owned


def round_owners(market: Market, auction: Auction, prices: Array) -> Array:
    """Each subcarrier's highest bidder, then near-ties moved while that balances the budgets.

    A node that is left to spend `miss` more or less than its budget loses about miss² / (2 curvature), so a
    move pays when it saves more of that than it gives up in bids.
    """
    modes = auction.modes
    value = functools.reduce(jnp.maximum, (mode.value for mode in modes))
    if market.allowed is not None:
        value = jnp.where(market.allowed, value, -jnp.inf)
    inverse_share = 1 / jnp.maximum(sum_of(auction.shares), 1e-30)
    x, y, hxx, hyy = (
        auction.mean(getattr(mode, part) for mode in modes) * inverse_share
        for part in ("x", "y", "hxx", "hyy")
    )
    sources, subcarriers = x.shape
    budgets = prices * subcarriers
    source_index = jnp.arange(sources, dtype=jnp.int32)[:, None]
    carrier_index = jnp.arange(subcarriers, dtype=jnp.int32)
    relay_curvature = auction.mean(mode.hyy for mode in modes).sum()

    def loss(miss: Array, curvature: Array) -> Array:
        return miss * (miss / (2 * jnp.maximum(curvature, 0) + jnp.abs(miss) + 1e-30))

    def move(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        owner, moves, _ = carry
        owns = owner == source_index
        miss = budgets[:-1, None] - jnp.where(owns, x, 0).sum(-1, keepdims=True)
        curvature = jnp.where(owns, hxx, 0).sum(-1, keepdims=True)
        own_y = owned(y, owner)
        relay_miss = budgets[-1] - own_y.sum()
        sign = jnp.where(owns, -1, 1).astype(x.dtype)
        change = sign * value + loss(miss, curvature) - loss(miss - sign * x, curvature + sign * hxx)
        gain = change + owned(change, owner)
        gain += loss(relay_miss, relay_curvature) - loss(relay_miss + own_y - y, relay_curvature)
        gain = jnp.where(owns, -jnp.inf, gain).ravel()
        best = first_maximum(gain)
        pays = gain[best] > 1e-7 * budgets.sum()
        owner = jnp.where(pays & (carrier_index == best % subcarriers), best // subcarriers, owner)
        return owner, moves + 1, pays

    carry = first_maximum(value), jnp.int32(0), jnp.array(sources > 1)
    return jax.lax.while_loop(lambda carry: carry[2] & (carry[1] < subcarriers), move, carry)[0]


def first_maximum(values: Array) -> Array:
    """`argmax` along the first axis as two plain reductions, which XLA runs much faster on the CPU."""
    index = jax.lax.broadcasted_iota(values.dtype, values.shape, 0)
    if len(values) > 2**24:  # Beyond float32's whole numbers.
        return jnp.argmax(values, 0).astype(jnp.int32)
    return jnp.where(values < values.max(0), len(values) - 1, index).min(0).astype(jnp.int32)


class Powers(NamedTuple):
    p: Array
    q: Array
    objective: Array
    prices: Array


def recover_powers(
    protocol: Protocol, links: Assigned, market: Market, auction: Auction, found: Found
) -> Powers:
    """Feasible powers for fixed owners: the modes' mean, which loses nothing where the rate is concave.

    The last Newton step is applied to the powers, not the prices. That meets the budgets even where no
    price in the dtype does, as at a tie or at very low SNR.
    """
    prices, temperature, modes = found.prices, found.temperature, auction.modes
    point = summarise(market, auction, prices, temperature)
    step = damped_steps(point, point.gradient[None], 100.0)[0]
    # A price on its way to 0 belongs to a budget with room to spare, which needs no correction.
    step = jnp.where(jnp.abs(step) < 0.5, step, 0)
    source_step, relay_step = market.spread(step[:-1]), step[-1]
    change = [-(mode.x * source_step + mode.y * relay_step) / temperature for mode in modes]
    mean_change = auction.mean(change)
    shares = [
        jnp.maximum(share * (1 + d - mean_change), 0) for share, d in zip(auction.shares, change, strict=True)
    ]
    moved = auction._replace(shares=tuple(share / sum_of(shares) for share in shares))
    x = moved.mean(mode.x for mode in modes) - auction.mean(
        m.hxx * source_step + m.hxy * relay_step for m in modes
    )
    y = moved.mean(mode.y for mode in modes) - auction.mean(
        m.hxy * source_step + m.hyy * relay_step for m in modes
    )

    p = links.spend_budgets(jnp.maximum(x[0], 0) / links.spread(prices[:-1]))
    q = jnp.maximum(y[0], 0) / prices[-1]
    limit = protocol.relay_limit(links.a * p, links.b * p, links.c)
    q = jnp.minimum(q, limit)
    q = jnp.minimum(q * jnp.where(q.sum() > 0, q.size / q.sum(), 0), limit)
    return Powers(p, q, links.objective(protocol, p, q), prices * jnp.exp(step))
