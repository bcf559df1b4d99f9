"""One realisation with its owners fixed: per-subcarrier gains, and sums over each source's subcarriers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.protocols import Protocol
from marc_jax.model.rates import owned, ownership
from marc_jax.model.routes import relay_totals
from marc_jax.model.scaling import Budget, Scaled, is_present
from marc_jax.numerics.primitives import log1p, row_sum, stored

# Up to here, masking a K × N array beats indexing, which XLA does not vectorise on the CPU.
_MASK_UP_TO = 8


class Assigned(NamedTuple):
    """The owner's gains and weight on each subcarrier, all `[N]`, and the sources' `weights`, `[K]`.

    Where the problem has routes, `b` and `c` are those through each subcarrier's `relay`.
    """

    owner: Array
    a: Array
    b: Array
    c: Array
    w: Array
    weights: Array
    budget: Budget
    relay: Array | None = None
    relays: int = 1

    def through(self, b: Array, c: Array, relay: Array) -> "Assigned":
        """The same owners through other relays. `b` and `c` are their gains through each, `[R, N]`."""
        return self._replace(b=stored(owned(b, relay)), c=stored(owned(c, relay)), relay=relay, relays=len(c))

    def spread_relays(self, per_relay: Array) -> Array:
        return per_relay[0] if self.relay is None else _spread(per_relay, self.relay)

    def collect_relays(self, per_subcarrier: Array) -> Array:
        return relay_totals(per_subcarrier, self.relay, self.relays)

    def spread(self, per_source: Array) -> Array:
        return _spread(per_source, self.owner)

    def collect(self, per_subcarrier: Array) -> Array:
        sources = self.weights.size
        if sources > _MASK_UP_TO:
            return jax.ops.segment_sum(per_subcarrier, self.owner, sources)
        return row_sum(jnp.where(ownership(self.owner, sources), per_subcarrier, 0))

    def objective(self, protocol: Protocol, p: Array, q: Array) -> Array:
        return row_sum(self.w * log1p(protocol.snr(self.a * p, self.b * p, self.c * q)))

    def spend_budgets(self, p: Array) -> Array:
        """`p` scaled so that each source that transmits spends exactly its budget."""
        totals = self.collect(p)
        return p * self.spread(jnp.where(totals > 0, self.budget / totals, 0))


def assign(problem: Scaled, owner: Array | None = None, relay: Array | None = None) -> Assigned:
    """The problem under `owner`, by default its own. One with routes needs each subcarrier's `relay`."""
    owner = problem.owner if owner is None else owner
    assert owner is not None
    a, b = stored(owned(problem.a, owner)), stored(owned(problem.b, owner if relay is None else owner[None]))
    links = Assigned(
        owner, a, b, problem.c, stored(_spread(problem.weights, owner)), problem.weights, problem.budget
    )
    return links if relay is None else links.through(b, problem.c, relay)


def equal_powers(protocol: Protocol, links: Assigned) -> tuple[Array, Array]:
    ones = is_present(links.budget, links.c).astype(links.c.dtype)
    return links.spend_budgets(ones), ones * float(protocol.uses_relay)


def _spread(per_source: Array, owner: Array) -> Array:
    if per_source.size > _MASK_UP_TO:
        return per_source[owner]
    spread = jnp.broadcast_to(per_source[0], owner.shape)
    for source in range(1, per_source.size):
        spread = jnp.where(owner == source, per_source[source], spread)
    return spread
