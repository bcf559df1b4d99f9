"""The damped Newton step in the terms of a goal's counting bound.

The rents are eliminated. That leaves seven unknowns for each source: a bonus, a price and a fee on each side,
and the share of its second side. The relays' prices, the total budget's and the least rate come last. Steps
in bonuses, prices and the least rate are relative to them. Arrays are `[2, K]` or `[2, K, N]`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.counting import side_signs
from marc_jax.bound.goal_bound import Prices, wanted_rates
from marc_jax.bound.goal_counting import GoalTerms
from marc_jax.model.protocols.base import Mode
from marc_jax.model.utility import Utility, by_kind
from marc_jax.numerics.linear import solve_definite
from marc_jax.numerics.primitives import TINY, row_products, row_sum, sum_of
from marc_jax.search.goals.bundles import Bundle, as_bundle
from marc_jax.search.goals.levels import level_slopes
from marc_jax.search.goals.system import NOISE_EPS, Parts, block_diagonal, bordered
from marc_jax.search.offers import Offer
from marc_jax.search.sides import Memory, Sides
from marc_jax.search.terms_step import KEPT_FEE, fee_damping, remembered, rent_system

#: The barrier's weight on each price, in temperatures.
BARRIER = 0.3
#: The steps that are trusted: in a side's price or one with slack, and in a price that all sources pay.
_PRICE_RADIUS, _COMMON_RADIUS = 0.8, 0.3
#: A price has slack if it is less than this part of what bids see.
_SLACK_PART = 0.1
#: Damping for a side that takes nothing and so has no curvature, over its limit's worth.
_LEAST_DAMPING = 1e-3
#: A step changes what a side's bids see by at most the first; and any one price by the other two.
_LONGEST_STEP, _MOST_FALL, _MOST_RISE = 0.6, 0.8, 2
#: A side with much less than this share stays as it is, or one that cannot meet its need would run away.
_STILL_SHARE = 1e-4
#: The prices' common scale is free, so the least rate's own curvature only keeps the system regular.
_LEVEL_CURVATURE = 1e-2
#: The least rate decides which sides can meet their needs, so it moves by no more than this share.
_LONGEST_LEVEL_STEP = 0.05


class Step(NamedTuple):
    """The terms after the step, the shares that it leads to, and what it is expected to gain."""

    terms: GoalTerms
    memory: Memory
    gain: Array


class _Sums(NamedTuple):
    """What each side takes, and the second derivatives in its weight w, price x, fee f and the relays' y.

    Those with y have a relay axis first. `yy` is the whole matrix, summed over the sides by their weights.
    """

    owned: Array
    earned: Array
    paid: Array
    ww: Array
    wx: Array
    xx: Array
    wf: Array
    xf: Array
    ff: Array
    relayed: Array
    wy: Array
    xy: Array
    fy: Array
    yy: Array


def step_goal_terms(
    utility: Utility,
    terms: GoalTerms,
    modes: tuple[Mode, ...],
    sides: Sides,
    memory: Memory,
    temperature: Array,
) -> Step:
    prices, sources, signs = terms.prices, terms.limit.size, side_signs(terms.fees)
    sums, parts = _sums(sides), _parts(utility, prices)
    matrix, slope = _system(utility, terms, sides, sums, parts, temperature)
    step, level_step, rent_step, gain = _solve(utility, prices, sides, parts, matrix, slope, temperature)

    planned = step[: 4 * sources].reshape(2, 2, sources)
    own_parts = parts.own[: 4 * sources].reshape(planned.shape)
    share = jnp.stack([1 - sides.side.share, sides.side.share])
    cut = jnp.minimum(1, _LONGEST_STEP / (jnp.abs(planned * own_parts).max(0) + TINY))
    taken = jnp.clip(planned * (cut * share / (share + _STILL_SHARE)), -_MOST_FALL, _MOST_RISE)
    # The fee makes up for the cut, so that the side's net bids change as planned.
    withheld = (planned - taken) * own_parts
    fee_step = step[4 * sources : 6 * sources].reshape(2, sources)
    fee_step += (sums.wf * withheld[0] + sums.xf * withheld[1]) / (sums.ff + TINY)
    common = jnp.clip(step[7 * sources :], -_LONGEST_STEP, 1)
    seen = parts.seen(jnp.concatenate([taken.ravel(), step[4 * sources : 7 * sources], common]))
    by_weight, by_price = seen[: 4 * sources].reshape(2, 2, sources, 1)

    def fall(bid: Offer | Mode | Bundle) -> Array:
        payments = zip(bid.y if isinstance(bid, Bundle) else [bid.y], seen[7 * sources :], strict=True)
        relayed = sum_of(y * (by_relay - by_weight) for y, by_relay in payments)
        return bid.x * (by_price - by_weight) + relayed - bid.value * by_weight

    moved = Prices(
        prices.bonus * (1 + taken[0]),
        prices.source * (1 + taken[1]),
        prices.relay * (1 + common[:-1]),
        prices.total * (1 + common[-1]),
        prices.level * (1 + jnp.clip(level_step, -_LONGEST_LEVEL_STEP, _LONGEST_LEVEL_STEP)),
    )
    fees = terms.fees + jnp.maximum(signs * fee_step, (KEPT_FEE - 1) * terms.fees)
    side_step = step[6 * sources : 7 * sources]
    following = remembered(
        terms.fees, modes, sides, memory, fall, fee_step[..., None], fee_step, rent_step, side_step
    )
    return Step(GoalTerms(terms.rent + rent_step, terms.limit, moved, fees), following, gain)


def _sums(sides: Sides) -> _Sums:
    o, (_, z, s), weight = as_bundle(sides.offer), sides.taken, sides.weight[..., None]
    r = o.earned
    taken, with_fee = (z, z * r, z * o.x), (-s * r, s * o.x, s)
    own = z * o.ww + s * r * r, z * o.wx - s * r * o.x, z * o.xx + s * o.x * o.x
    with_relays = z * o.y, z * o.wy - s * r * o.y, z * o.xy + s * o.x * o.y, s * o.y, z * o.yy + s * o.y * o.y
    sums = row_sum(jnp.concatenate([jnp.stack([*taken, *own, *with_fee]), *with_relays]))
    *by_relay, yy = jnp.split(sums[9:], len(with_relays))
    matrix = o.relay_matrix((sides.weight * yy).sum((1, 2)), weight * z, weight * s, o.y)
    return _Sums._make([*sums[:9], *by_relay, matrix])


def _parts(utility: Utility, prices: Prices) -> Parts:
    weights, shared = prices.weights(utility), by_kind(prices.shared(utility), utility.relays)
    charged, relay_charged = prices.source + shared[0], prices.relay + shared[1]
    by_total = by_kind(prices.total * utility.costs, utility.relays)
    ones = jnp.ones(3 * utility.weights.size, weights.dtype)
    own = (
        jnp.where(weights > 0, prices.bonus / weights, 0),
        prices.source / charged,
        ones,
        prices.relay / relay_charged,
    )
    total = jnp.zeros_like(weights), by_total[0] / charged, 0 * ones, by_total[1] / relay_charged
    return Parts(_joined(*own), _joined(*total))


def _joined(*arrays: Array) -> Array:
    return jnp.concatenate([array.ravel() for array in arrays])


def _system(
    utility: Utility, terms: GoalTerms, sides: Sides, sums: _Sums, parts: Parts, temperature: Array
) -> tuple[Array, Array]:
    """The damped matrix and the slopes at fixed rents and level."""
    prices, weight, signs, sources = terms.prices, sides.weight, side_signs(terms.fees), terms.limit.size
    barrier, wanted = BARRIER * temperature, wanted_rates(utility, prices.bonus, prices.level)
    limits = jnp.stack([-prices.bonus * wanted, prices.source * sides.budget])
    barriers = jnp.stack([jnp.where(utility.is_needy, barrier, 0), jnp.full(sources, barrier)])[:, None]
    used = jnp.stack([sums.earned, -sums.paid])
    own = limits + parts.own[: 4 * sources].reshape(used.shape) * used - barriers
    fee = terms.counts - sums.owned - signs * sides.stray
    seen = _joined(weight * used, jnp.zeros(3 * sources, weight.dtype), -(weight * sums.relayed).sum((1, 2)))
    common = (
        jnp.append(prices.relay * sides.budget, prices.total * utility.total)
        + parts.slopes(seen)[7 * sources :]
        - barrier
    )
    side = (sides.side.share - weight[1]) / sides.side.stiffness
    slope = _joined(weight * own, weight * fee, side, common)

    bend = jnp.where(wanted > utility.demands, utility.logarithmic, 0)
    matrix = parts.curvatures(_seen_matrix(terms, sides, sums, bend, fee_damping(fee, temperature)))
    # A side's share also scales its limits, which are no part of what bids see.
    link = (-signs * limits)[..., None] * jnp.eye(sources, dtype=weight.dtype)
    link = jnp.pad(
        link.reshape(4 * sources, sources), ((0, 3 * sources + common.size), (6 * sources, common.size))
    )
    damping = jnp.where(
        barriers > 0, jnp.abs(own) / _PRICE_RADIUS + barriers + _LEAST_DAMPING * jnp.abs(limits), 1
    )
    has_slack = jnp.append(parts.own[7 * sources :], parts.total.max()) < _SLACK_PART
    common_damping = (
        jnp.abs(common) / jnp.where(has_slack, _PRICE_RADIUS, _COMMON_RADIUS + 0 * common) + barrier
    )
    diagonal = _joined(weight * damping, jnp.zeros(3 * sources, weight.dtype), common_damping)
    return matrix + link + link.T + jnp.diag(diagonal), slope


def _seen_matrix(terms: GoalTerms, sides: Sides, sums: _Sums, bend: Array, net: Array) -> Array:
    """Second derivatives in weights, charged prices, fees, sides and the relays' charged prices.

    A fee is damped by `net` together with the weight's and the price's effect on the bids, which it cancels.
    """
    weight, signs, noise = (
        sides.weight,
        side_signs(terms.fees),
        1 + 2 * NOISE_EPS * float(jnp.finfo(net.dtype).eps),
    )
    effect = jnp.stack([sums.wf / (sums.ff + TINY), sums.xf / (sums.ff + TINY), jnp.ones_like(net)])
    ff = sums.ff + sides.remembered_stray / terms.fees
    own = jnp.array(
        [
            [noise * sums.ww + bend, sums.wx, sums.wf],
            [sums.wx, noise * sums.xx, sums.xf],
            [sums.wf, sums.xf, ff],
        ]
    )
    own = weight * (own + net * effect[:, None] * effect)
    # `[kind, kind, side, K]` becomes `[kind and side, kind and side, K]`.
    own = (own.transpose(0, 2, 1, 3)[:, :, :, None] * jnp.eye(2, dtype=net.dtype)[:, None, :, None]).reshape(
        6, 6, -1
    )
    with_side = (-signs * jnp.stack([sums.earned, -sums.paid, terms.counts - sums.owned])).reshape(6, -1)
    last_row = jnp.concatenate([with_side, -1 / sides.side.stiffness[None]])
    blocks = jnp.concatenate([jnp.concatenate([own, with_side[:, None]], 1), last_row[None]])
    with_relays = (
        (weight * jnp.stack([sums.wy, sums.xy, sums.fy], 1)).reshape(len(sums.yy), -1),
        sums.relayed[:, 0] - sums.relayed[:, 1],
        sums.yy,
    )
    return bordered(block_diagonal(blocks), jnp.concatenate(with_relays, 1))


def _solve(
    utility: Utility,
    prices: Prices,
    sides: Sides,
    parts: Parts,
    matrix: Array,
    slope: Array,
    temperature: Array,
) -> tuple[Array, ...]:
    """The steps in the system's unknowns, in the least rate and in the rents; and their expected gain."""
    offer, (_, share, stiffness), sources = as_bundle(sides.offer), sides.taken, sides.side.share.size
    rent_slope, scale = rent_system(sides, temperature)
    pull = sides.weight[..., None] * stiffness
    pulls = (
        -pull * offer.earned,
        pull * offer.x,
        pull,
        share[0] - share[1],
        *(sides.by_subcarrier(stiffness * y) for y in offer.y),
    )
    with_rents = scale * jnp.concatenate([pull.reshape(-1, scale.size) for pull in pulls])
    exact = jax.lax.Precision.HIGHEST
    matrix -= parts.curvatures(row_products(with_rents, with_rents))
    reduced = slope - parts.slopes(jnp.matmul(with_rents, scale * rent_slope, precision=exact))
    # The least rate's effect on the choice of sides is left out: with it the system has no definite parts.
    needs = sides.weight * level_slopes(utility, prices.bonus, prices.level)
    level_row = jnp.pad(-needs.ravel(), (0, 5 * sources + utility.relays + 2)).at[-1].set(-_LEVEL_CURVATURE)
    index = jnp.arange(level_row.size, dtype=jnp.int32)
    is_maximised = (index // sources == 6) | (index == level_row.size - 1)
    step = -solve_definite(
        bordered(matrix, level_row[None]), jnp.pad(reduced, (0, 1)), 1 - 2 * is_maximised.astype(slope.dtype)
    )
    rent_step = -scale * (scale * rent_slope + jnp.matmul(parts.seen(step[:-1]), with_rents, precision=exact))
    gain = jnp.abs(slope * step[:-1]).sum() + jnp.abs(rent_slope * rent_step).sum()
    return step[:-1], step[-1], rent_step, gain
