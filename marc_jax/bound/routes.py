"""Bids where a subcarrier has several routes, or a block has one owner. See docs/networks.md.

Each route bids as if it were the only one. A source's bid for a subcarrier is the highest of those, and
its bid for a block is their sum.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders, RelayRange, Route, bids, least_prices
from marc_jax.model.owners import assign
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.base import Mode
from marc_jax.model.rates import owned
from marc_jax.model.resource_blocks import block_sums
from marc_jax.model.routes import relays_of
from marc_jax.model.scaling import Scaled
from marc_jax.numerics.primitives import over_rows, row_sum, stored

#: One `Mode` for each of a protocol's; with routes, such a tuple for each protocol, `[relays, rows, N]`.
Bids = tuple[Any, ...]


def with_routes(protocol: Protocol, problem: Scaled, allowed: Array | None, is_open: Array | None) -> Bidders:
    """The bidders of a problem with routes, at weight 1. `is_open` is `[routes, N]`, by default all true.

    Their own `b` and `c` are the best over the relays, so no route has a higher SNR.
    """
    links = None if problem.owner is None else assign(problem, relay=jnp.zeros_like(problem.owner))
    a, b, c = problem.a, problem.b, problem.c
    if links is not None:
        a, b = links.a[None], stored(owned(b, links.owner[None]))[:, None]
    routes, first = [], 0
    for member in protocol.members:
        count = relays_of(member, len(c))
        mask = jnp.ones_like(c[:count], bool) if is_open is None else is_open[first : first + count]
        routes.append(Route(jnp.arange(count, dtype=jnp.int32), b[:count], c[:count], mask))
        first += count
    b, c = (stored(over_rows(jnp.maximum, gain)) for gain in (b, c))
    least = least_prices(row_sum(a + b) if links is None else links.collect((a + b)[0]), problem.c)
    if links is None:
        bidders = Bidders(a, b, c, jnp.ones_like(a[:, :1]), allowed, None, None, least, problem.budget)
        return bidders._replace(routes=tuple(routes), block_size=problem.block_size)
    return Bidders(a, b, c, jnp.ones_like(a), None, links, None, least, problem.budget, routes=tuple(routes))


def over_routes(
    function: Callable[..., Any],
    protocol: Protocol,
    bidders: Bidders,
    prices: Array | None = None,
    *by_protocol: Sequence[Any],
) -> tuple[Any, ...]:
    """For each protocol, `function` of it and of its bidders through one relay, stacked over the relays.

    Further arguments are the K + 1 of `prices` that the route pays, and its own part of each of the others.
    """
    assert bidders.routes is not None
    sources = bidders.least_prices.size - bidders.relays

    def through(member: Protocol, route: Route, *others: Any) -> Any:
        alone = bidders._replace(
            b=route.b,
            c=route.c,
            relay_range=None if member.is_concave else bidders.relay_range,
            corners=route.corners and tuple(end._replace(rate=bidders.w * end.rate) for end in route.corners),
            most_power=route.most_power,
            routes=None,
        )
        paid = () if prices is None else (jnp.append(prices[:sources], prices[sources + route.relay]),)
        return function(member, alone, *paid, *others)

    return tuple(
        jax.vmap(functools.partial(through, member))(*arguments)
        for member, *arguments in zip(protocol.members, bidders.routes, *by_protocol, strict=True)
    )


def limited_routes(protocol: Protocol, bidders: Bidders, relay_range: RelayRange) -> Bidders:
    """As `Bidders.limited`. Concave protocols ignore the range, which can only raise their bids."""
    assert bidders.routes is not None
    corners = over_routes(lambda member, one: one.limited(member, relay_range).corners, protocol, bidders)
    routes = tuple(route._replace(corners=own) for route, own in zip(bidders.routes, corners, strict=True))
    is_concave = all(member.is_concave for member in protocol.members)
    return bidders._replace(routes=routes, relay_range=None if is_concave else relay_range)


def all_bids(protocol: Protocol, bidders: Bidders, prices: Array) -> Bids:
    if bidders.routes is None:
        return bids(protocol, bidders, prices)
    return over_routes(bids, protocol, bidders, prices)


def block_bids(bidders: Bidders, modes: Bids, height: Callable[[Mode], Array]) -> Array:
    """Each row's bid for each block, where each mode counts as its `height`."""
    if bidders.routes is None:
        return functools.reduce(jnp.maximum, map(height, modes))
    heights = (
        over_rows(jnp.maximum, jnp.where(route.is_open[:, None], height(mode), -jnp.inf))
        for route, own in zip(bidders.routes, modes, strict=True)
        for mode in own
    )
    return block_sums(functools.reduce(jnp.maximum, heights), bidders.block_size)
