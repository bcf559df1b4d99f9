"""From prices back to powers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.model.owners import Assigned
from marc_jax.model.protocols import Protocol
from marc_jax.numerics.primitives import over_rows, row_sum, stored
from marc_jax.search.prices import Found
from marc_jax.search.softmax import sum_of

#: A longer step is too far for a linear correction. Mostly it is a price on its way to 0, which needs none.
_LONGEST_STEP = 0.5


class Powers(NamedTuple):
    p: Array
    q: Array
    objective: Array
    prices: Array


def recover_powers(protocol: Protocol, links: Assigned, bidders: Bidders, found: Found) -> Powers:
    """Feasible powers for fixed owners: the modes' mean, which loses nothing where the rate is concave.

    The last Newton step is applied to the powers, not the prices. That meets the budgets even where no
    price in the dtype does, as at a tie or at very low SNR.
    """
    step = jnp.where(jnp.abs(found.step) < _LONGEST_STEP, found.step, 0)
    x, y = _payments_after(step, bidders, found)
    p = stored(links.spend_budgets(stored(x * links.spread(1 / found.prices[:-1]))))
    q = _spend_relay_budget(y / found.prices[-1], protocol.relay_limit(links.a * p, links.b * p, links.c))
    return Powers(p, q, links.objective(protocol, p, q), found.prices * (1 + step))


def _payments_after(step: Array, bidders: Bidders, found: Found) -> tuple[Array, Array]:
    """What each subcarrier's owner and the relay pay once shares and bids have followed `step`."""
    temperature, softmax, modes = found.temperature, found.softmax, found.softmax.modes
    source_step, relay_step = bidders.spread(step[:-1]), step[-1]
    change = [-(mode.x * source_step + mode.y * relay_step) / temperature for mode in modes]
    mean_change = over_rows(jnp.add, softmax.mean(change))
    shares = [
        stored(jnp.maximum(share * (1 + d - mean_change), 0))
        for share, d in zip(softmax.shares, change, strict=True)
    ]
    total = over_rows(jnp.add, sum_of(shares))
    moved = softmax._replace(shares=tuple(share / total for share in shares))
    x = moved.mean(m.x for m in modes) - softmax.mean(m.hxx * source_step + m.hxy * relay_step for m in modes)
    y = moved.mean(m.y for m in modes) - softmax.mean(m.hxy * source_step + m.hyy * relay_step for m in modes)
    x, y = (jnp.maximum(over_rows(jnp.add, stored(paid)), 0) for paid in (x, y))
    return x, y


def _spend_relay_budget(q: Array, limit: Array) -> Array:
    """`q` scaled to the budget, but nowhere beyond the `limit` at which the rate stops rising."""
    q = stored(jnp.minimum(q, limit))
    used = row_sum(q)
    return stored(jnp.minimum(q * jnp.where(used > 0, q.size / used, 0), limit))
