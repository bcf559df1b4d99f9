"""From prices back to powers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.owners import Assigned
from marc_jax.model.protocols import Protocol
from marc_jax.model.scaling import Budget
from marc_jax.numerics.primitives import row_sum, stored, sum_of
from marc_jax.search.prices import Found

#: A longer step is too far for a linear correction. Mostly it is a price on its way to 0, which needs none.
_LONGEST_STEP = 0.5
#: No share is ever 0. An offer is dropped if it has less than this many tolerances of a subcarrier and of
#: each node's mean power, so that what should be silent is.
_RESIDUE_TOLERANCES = 10


class Powers(NamedTuple):
    p: Array
    q: Array
    objective: Array
    prices: Array


def recover_powers(protocol: Protocol, links: Assigned, found: Found, tolerance: Array) -> Powers:
    """Feasible powers from a search with fixed owners: the offers' mean, which loses nothing where the rate
    is concave.
    """
    x, y = _without_residues(links, found, _RESIDUE_TOLERANCES * tolerance)
    p = stored(links.spend_budgets(stored(x * links.spread(1 / found.prices[:-1]))))
    q = _spend_relay_budget(
        y / found.prices[-1], protocol.relay_limit(links.a * p, links.b * p, links.c), links.budget
    )
    step = jnp.where(jnp.abs(found.step) < _LONGEST_STEP, found.step, 0)
    return Powers(p, q, links.objective(protocol, p, q), found.prices * (1 + step))


def _without_residues(links: Assigned, found: Found, residue: Array) -> tuple[Array, Array]:
    """Each subcarrier's two payments."""
    assert found.payments is not None
    least_x, least_y = residue * links.spread(found.prices[:-1]), residue * found.prices[-1]
    kept = []
    for share, x, y in zip(found.shares, found.payments.x, found.payments.y, strict=True):
        is_kept = (share > residue) | (x > least_x) | (y > least_y)
        kept.append((jnp.where(is_kept, x, 0), jnp.where(is_kept, y, 0)))
    x, y = (stored(sum_of(per_offer))[0] for per_offer in zip(*kept, strict=True))
    return x, y


def marginal_prices(protocol: Protocol, links: Assigned, p: Array, q: Array) -> Array:
    """What more of each budget earns where it is spent now. The rate must have no kink."""
    by_source, by_relay = jax.grad(lambda p, q: links.objective(protocol, p, q), (0, 1))(p, q)
    return jnp.append(links.collect(p * by_source), row_sum(q * by_relay)) / links.budget


def _spend_relay_budget(q: Array, limit: Array, budget: Budget) -> Array:
    """`q` scaled to the budget, but nowhere beyond the `limit` at which the rate stops rising."""
    q = stored(jnp.minimum(q, limit))
    used = row_sum(q)
    return stored(jnp.minimum(q * jnp.where(used > 0, budget / used, 0), limit))
