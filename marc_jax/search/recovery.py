"""From prices back to powers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Market
from marc_jax.bound.lagrangian import sum_of
from marc_jax.model.owners import Assigned
from marc_jax.model.protocols import Protocol
from marc_jax.numerics.primitives import over_rows, row_sum, stored
from marc_jax.search.prices import Found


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
