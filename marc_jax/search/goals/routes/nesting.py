"""Two levels of sharing: each source's subcarriers among its options, and each block among the sources."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.model.resource_blocks import over_subcarriers
from marc_jax.model.utility import by_kind
from marc_jax.numerics.primitives import TINY, fenced, over_rows, row_sum, stored
from marc_jax.search.forecast import Forecast, forecast_of_falls
from marc_jax.search.goals.bundles import Bundle
from marc_jax.search.goals.routes.options import at_options, bundled, total
from marc_jax.search.goals.system import NOISE_EPS, Use, bordered, by_source, earning, source_square
from marc_jax.search.offers import Offer
from marc_jax.search.shares import RULING_ROOT, Sharing, share_subcarriers
from marc_jax.search.walls import inverse_allowance


class Nested(NamedTuple):
    """`outer` is None where the owners are fixed. `owed` is what branching makes each relay be paid."""

    inner: Sharing
    outer: Sharing | None
    bundle: Bundle
    regret: Array
    owed: Array

    @property
    def offers(self) -> tuple[Offer, ...]:
        return self.inner.offers[:1]


def offer_of(value: Array) -> Offer:
    """One that takes nothing."""
    return Offer(value, *[jnp.zeros_like(value)] * (len(Offer._fields) - 1))


def nest(
    bidders: Bidders,
    options: Offer,
    is_open: Array,
    owed: Array,
    memory: tuple[Array, ...],
    temperature: Array,
) -> Nested:
    """A block's bids differ by more than a subcarrier's, so it is shared at a higher temperature."""
    idle = offer_of(jnp.zeros_like(options.value[:1]))
    inner = share_subcarriers(bidders._replace(allowed=is_open), (options, idle), memory[:2], temperature)
    bundle, regret = bundled(inner, temperature, bidders.relays, bidders.block_size)
    if bidders.fixed is not None:
        return Nested(inner, None, bundle, regret, owed)
    # Staying idle is among each source's options, so no block needs to.
    offers = offer_of(bundle.value), offer_of(jnp.full_like(bundle.value[:1], -jnp.inf))
    outer = share_subcarriers(bidders, offers, memory[2:], bidders.block_size * temperature)
    return Nested(inner, outer, bundle, regret, owed)


def nested_use(bidders: Bidders, nested: Nested) -> Use:
    """As `measure_use`."""
    b, outer, noise = nested.bundle, nested.outer, NOISE_EPS * float(jnp.finfo(nested.owed.dtype).eps)
    z, s, inverse, lost = jnp.ones_like(b.x), jnp.zeros_like(b.x), jnp.zeros_like(b.x[0]), nested.regret
    if outer is not None:
        z, s, inverse = outer.roots[0] ** 2, outer.stiffness[0], 1 / outer.total_stiffness
        lost += outer.best - b.value
    pull_r, pull_x = stored(s * b.earned), stored(s * b.x)
    mean_r, mean_x = pull_r * inverse, pull_x * inverse
    far_y = stored(b.y - (total((s * b.y).swapaxes(0, 1)) * inverse)[:, None])
    sums = by_source(
        bidders,
        z * b.earned,
        z * b.x,
        z * lost,
        z * b.ww + pull_r * (b.earned - mean_r + noise * b.earned),
        z * b.wx - pull_r * (b.x - mean_x),
        z * b.xx + pull_x * (b.x - mean_x + noise * b.x),
        *z * b.wy - pull_r * far_y,
        *z * b.xy + pull_x * far_y,
        *z * b.y,
        *z * b.yy + s * (far_y * far_y + noise * b.y * b.y),
    )
    (earned, paid, regret, *own), (wy, xy, relayed, yy) = sums[:6], jnp.split(sums[6:], 4)
    rivals = None if outer is None else (pull_r, pull_x, mean_r, mean_x)
    last_rows = jnp.concatenate([wy, xy, b.relay_matrix(yy.sum(1), z, s, far_y)], 1)
    hessian = bordered(source_square(own, rivals), last_rows)
    return Use(earned, jnp.append(paid, relayed.sum(1) + nested.owed), regret.sum(), hessian)


def nested_forecast(bidders: Bidders, nested: Nested, seen: Array) -> Forecast:
    """The options' entries come first, then staying idle's, and then any for the blocks."""
    (options, idle), b = nested.inner.offers, nested.bundle
    by_node, by_relay = by_kind(seen, bidders.relays)
    by_weight, by_price = map(bidders.spread, jnp.split(by_node, 2))
    relayed = options.y * at_options(by_relay, len(options.y))[:, None, None]
    inner = forecast_of_falls(
        nested.inner, [options.x * by_price + relayed - earning(options) * by_weight, idle.y]
    )
    if nested.outer is None:
        return inner
    fall = b.x * by_price + total(b.y * by_relay[:, None, None]) - b.earned * by_weight
    outer = forecast_of_falls(nested.outer, [fall, jnp.zeros_like(fall[:1])])
    return Forecast(*(first + second for first, second in zip(inner, outer, strict=True)))


def nested_wall_excess(
    bidders: Bidders, nested: Nested, rises: tuple[Array, ...], charged: Array, boldness: Array
) -> Array:
    """As `wall_excess`. An option is a wall only once its source is about to own the block."""
    inner, outer, b = nested.inner, nested.outer, nested.bundle
    per_source, per_relay = by_kind(1 / (charged * bidders.budget), bidders.relays)
    options, per_source = inner.offers[0], bidders.spread(per_source)
    load = jnp.maximum(
        options.x * per_source, options.y * at_options(per_relay, len(options.y))[:, None, None]
    )
    rise, near, by_block = rises[0], inner.nearness[0], jnp.ones_like(b.x)
    if outer is not None:
        is_ruling = outer.roots[0] > RULING_ROOT
        block_load = jnp.maximum(b.x * per_source, over_rows(jnp.maximum, b.y * per_relay[:, None, None]))
        by_block = jnp.where(
            is_ruling, 0, rises[2] * outer.nearness[0] * inverse_allowance(block_load, boldness)
        )
        behind, catching_up = (
            over_subcarriers(jnp.where(is_ruling, 0, part), bidders.block_size, bidders.c.size)
            for part in (jnp.where(outer.roots[0] > 0, outer.best - b.value, 1 / TINY), rises[2].clip(0))
        )
        rise, near = jnp.where(rise > 0, rise + catching_up, 0), near / (1 + near * behind)
    is_wall = (inner.roots[0] > 0) & (inner.roots[0] <= RULING_ROOT)
    by_option = over_rows(jnp.maximum, jnp.where(is_wall, rise * near * inverse_allowance(load, boldness), 0))
    return jnp.maximum(jnp.maximum(fenced(by_option).max(1), fenced(by_block).max(1)), 1)


def owed_to_relays(bidders: Bidders, charged: Array) -> Array:
    """A range of relay power is split only where one route is open, whose relay then gets its least."""
    assert bidders.routes is not None
    prices = charged[-bidders.relays :]
    if bidders.relay_range is None:
        return jnp.zeros_like(prices)
    serves = jnp.stack([route.is_open for route in bidders.routes if len(route.relay) == bidders.relays])
    return prices * row_sum(jnp.where(serves.any(0), bidders.relay_range.low, 0))
