"""Each source's bid for each subcarrier: the inner maximum of docs/optimum.md, at given prices."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.box import Box, modes_within
from marc_jax.bound.corners import Corner, cut_at_corners, find_corners
from marc_jax.model.owners import Assigned
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.base import Care, Mode
from marc_jax.model.protocols.formulas import LARGEST_GAIN, either
from marc_jax.model.resource_blocks import block_firsts
from marc_jax.model.scaling import Budget, Scaled, is_present
from marc_jax.numerics.primitives import over_rows, row_sum, stored
from marc_jax.runtime.kernel import in_any_lane

#: Keeps 1 / price finite in float32 where a node has no gain at all.
_SMALLEST_PRICE = 1e-32


class RelayRange(NamedTuple):
    """Limits on each subcarrier's relay power, set by branching."""

    low: Array
    high: Array

    @property
    def is_limited(self) -> Array:
        return jnp.where(jnp.isfinite(self.high), 1, self.low).max() > 0

    def within_budget(self, where: Array | bool, budget: Budget) -> "RelayRange":
        """No subcarrier can have more than the relay's whole budget, N, so this excludes no allocation."""
        # A limit that is NaN excludes nothing.
        low = jnp.where(self.low > 0, self.low, 0)
        most = jnp.maximum(low, budget)
        return RelayRange(low, jnp.where(where & ~(self.high < most), most, self.high))


class Route(NamedTuple):
    """One protocol through each relay that it can use. Arrays are as in `Bidders`, after a relay axis.

    `is_open` says on which subcarriers branching has left it. The corners' rates are at weight 1.
    """

    relay: Array
    b: Array
    c: Array
    is_open: Array
    corners: tuple[Corner, ...] | None = None
    most_power: Array | None = None


class Bidders(NamedTuple):
    """Who may bid for each subcarrier. Rows are all K sources, or one row of fixed owners.

    Below `least_prices`, gain / price could leave the range in which the protocols' formulas hold. Where
    the relay's range is limited, `most_power` limits each bid's source power in place of the budget.

    Where there are `routes`, `allowed` has a column for each block, and the relays' prices come last.
    """

    a: Array
    b: Array
    c: Array
    w: Array
    allowed: Array | None
    fixed: Assigned | None
    relay_range: RelayRange | None
    least_prices: Array
    budget: Budget
    corners: tuple[Corner, ...] | None = None
    most_power: Array | None = None
    routes: tuple[Route, ...] | None = None
    block_size: int = 1

    @property
    def present(self) -> Array:
        return is_present(self.budget, self.c)

    @property
    def may_own(self) -> Array:
        """Who is allowed on each block that is more than padding."""
        present = block_firsts(self.present, self.block_size)
        return present if self.allowed is None else self.allowed & present

    @property
    def relays(self) -> int:
        return 1 if self.routes is None else len(self.routes[0].relay)

    @property
    def power_limit(self) -> Array | int:
        return self.budget if self.most_power is None else self.most_power

    def limited(self, protocol: Protocol, relay_range: RelayRange) -> "Bidders":
        """The same bidders, with the limits on their powers that suit the protocol."""
        if protocol.is_concave:
            return self._replace(corners=find_corners(protocol, self.a, self.b, self.c, self.w, self.budget))
        return self._replace(relay_range=relay_range)

    def unlimited(self) -> "Bidders":
        routes = self.routes and tuple(one._replace(corners=None, most_power=None) for one in self.routes)
        return self._replace(relay_range=None, corners=None, routes=routes)

    def spread(self, per_source: Array) -> Array:
        return per_source[:, None] if self.fixed is None else self.fixed.spread(per_source)[None]

    def collect(self, per_bid: Array) -> Array:
        return row_sum(per_bid) if self.fixed is None else self.fixed.collect(per_bid[0])


def all_sources(problem: Scaled, allowed: Array | None, relay_range: RelayRange | None) -> Bidders:
    a, b, c, w = problem.a, problem.b, problem.c, problem.weights[:, None]
    return Bidders(
        a, b, c, w, allowed, None, relay_range, least_prices(row_sum(w * (a + b)), c), problem.budget
    )


def owners_only(links: Assigned, relay_range: RelayRange | None) -> Bidders:
    a, b, c, w = links.a, links.b, links.c, links.w
    least = least_prices(links.collect(w * (a + b)), c)
    return Bidders(a[None], b[None], c, w[None], None, links, relay_range, least, links.budget)


def least_prices(source_gains: Array, c: Array) -> Array:
    gains = jnp.append(source_gains, row_sum(c))
    return jnp.maximum(gains / LARGEST_GAIN[c.dtype.name], _SMALLEST_PRICE)


def bids(protocol: Protocol, bidders: Bidders, prices: Array) -> tuple[Mode, ...]:
    """Each row's modes in weighted nats; `x` and `y` are their payments, price times power.

    Where the relay's range is limited at all, every bid is also held within `power_limit` and the relay's
    whole budget.
    """
    source_level, relay_level = bidders.w * bidders.spread(1 / prices[:-1]), bidders.w / prices[-1]
    # Rounded once: a product fused into one use of `gain - 1` and not another would disagree at low SNR.
    a, b, c = map(stored, (bidders.a * source_level, bidders.b * source_level, bidders.c * relay_level))
    # Branching homes in on the peaks that are hardest to find, so it gets more care.
    is_limited = None if bidders.relay_range is None else bidders.relay_range.is_limited
    care = None if is_limited is None else Care(is_limited, in_any_lane(is_limited))
    modes = tuple(jax.tree.map(lambda part: part * bidders.w, mode) for mode in protocol.modes(a, b, c, care))
    modes = tuple(mode._replace(value=stored(mode.value)) for mode in modes)
    if bidders.corners is not None:
        return cut_at_corners(modes, bidders.corners, bidders.w, bidders.spread(prices[:-1]), prices[-1])
    if bidders.relay_range is None or care is None:
        return modes
    low, high = bidders.relay_range.within_budget(True, bidders.budget)

    def within_limits() -> tuple[Mode, ...]:
        most_x = bidders.spread(prices[:-1]) * bidders.power_limit
        box = Box(a, b, c, bidders.w, most_x, bidders.c, prices[-1], low, high)
        limited = modes_within(protocol, box, modes[-1])
        return tuple(either(care.here, new, old) for new, old in zip(limited, modes, strict=True))

    return jax.lax.cond(care.anywhere, within_limits, lambda: modes)


def highest_bid(bidders: Bidders, per_mode: Iterable[Array]) -> Array:
    """Each subcarrier's maximum over the modes of the sources that are allowed on it."""
    best = functools.reduce(jnp.maximum, per_mode)
    allowed = best if bidders.allowed is None else jnp.where(bidders.allowed, best, -jnp.inf)
    return over_rows(jnp.maximum, allowed)
