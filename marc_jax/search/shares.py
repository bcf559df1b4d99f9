"""D with each subcarrier shared among its offers, which makes it smooth; and its derivatives.

An offer that is s below the subcarrier's level gets the share (T/s)², at the temperature T and the level at
which the shares add up to 1. Unlike a softmax's, these shares feel a rival from far away.

The second derivatives use the shares that the last step predicted, as in a primal-dual method (Chan, Golub
and Mulet). So a tie is remembered when the temperature falls or a step jumps across it.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders, highest_bid
from marc_jax.numerics.primitives import TINY, over_rows, row_products, row_sum, stored, sum_of
from marc_jax.search.offers import Offer
from marc_jax.search.tune import E

#: Further below the best than this many temperatures, products of shares would be subnormal, which is slow.
_FURTHEST = 1e8
#: An offer with this root of a share rules its subcarrier. Its stiffness hardly matters, but would swamp the
#: others' in float32, so it is cut to this many times theirs.
_RULING_ROOT, _RULING_STIFFNESS = 0.87, 64
#: A remembered root falls to no less than this share of itself in a step, so a wall fades slowly.
_LEAST_MEMORY = E("MEM", 0.2)


class Sharing(NamedTuple):
    """For each offer: the square root of its share, the root that is remembered, and its stiffness.

    Nearness is 1/s, and stiffness the share that an offer gains for a nat of value. `total_stiffness` and `best` are `[N]`.
    """

    offers: tuple[Offer, ...]
    nearness: tuple[Array, ...]
    roots: tuple[Array, ...]
    memory: tuple[Array, ...]
    stiffness: tuple[Array, ...]
    total_stiffness: Array
    best: Array


class Point(NamedTuple):
    """D at one set of prices and one temperature. Derivatives are in relative changes of the K + 1 prices.

    `value` is D without the allowances that make it a bound. `regret` is what the sharing loses against the
    best offers, and so limits what a lower temperature could gain. `gradient` is the worth of each unspent
    budget, and `elasticity` says how fast spending falls with the price while the shares stay as they are.
    """

    prices: Array
    value: Array
    regret: Array
    gradient: Array
    hessian: Array
    elasticity: Array


def over_offers(per_offer: Iterable[Array]) -> Array:
    """The sum on each subcarrier."""
    *per_mode, idle = per_offer
    return stored(over_rows(jnp.add, sum_of(per_mode)) + idle[0])


def share_subcarriers(
    bidders: Bidders, offers: tuple[Offer, ...], memory: tuple[Array, ...], temperature: Array
) -> Sharing:
    best = stored(jnp.maximum(highest_bid(bidders, (o.value for o in offers[:-1])), offers[-1].value[0]))
    behind = [jnp.clip((best - offer.value) * (1 / temperature), 0, _FURTHEST) for offer in offers]

    def roots_at(level: Array | float) -> list[Array]:
        roots = [1 / (level + distance) for distance in behind]
        if bidders.allowed is None:
            return roots
        return [*(jnp.where(bidders.allowed, root, 0) for root in roots[:-1]), roots[-1]]

    # One Newton step on the inverse norm of the roots, which is nearly linear in the level.
    first = roots_at(1.0)
    squares, cubes = over_offers(r * r for r in first), over_offers(r * r * r for r in first)
    near = roots_at(stored(1 + squares * (jnp.sqrt(squares) - 1) / cubes))
    norm = stored(jax.lax.rsqrt(over_offers(r * r for r in near)))
    roots = tuple(r * norm for r in near)

    memory = tuple(jnp.maximum(old, E("MX", 0.5) * root) for old, root in zip(memory, roots, strict=True))
    nearness = tuple(r * (1 / temperature) for r in near)
    stiff = [(root + old) * old * n for root, old, n in zip(roots, memory, nearness, strict=True)]
    others = over_offers(jnp.where(root > _RULING_ROOT, 0, s) for root, s in zip(roots, stiff, strict=True))
    stiffness = tuple(stored(jnp.minimum(s, _RULING_STIFFNESS * others)) for s in stiff)
    return Sharing(offers, nearness, roots, memory, stiffness, over_offers(stiffness) + TINY, best)


def differentiate(bidders: Bidders, sharing: Sharing, prices: Array) -> Point:
    terms = [(o, r * r, s) for o, r, s in zip(sharing.offers, sharing.roots, sharing.stiffness, strict=True)]
    bids, inverse_total = terms[:-1], 1 / sharing.total_stiffness
    pull = stored(sum_of(s * o.x for o, _, s in bids))
    mean_x, mean_y = pull * inverse_total, over_offers(s * o.y for o, _, s in terms) * inverse_total
    # Variances are formed on each subcarrier, where they cancel best. Their rounding is added, or the
    # Hessian might not be positive.
    noise = E("NOISE", 4.0) * float(jnp.finfo(prices.dtype).eps)
    spent, curvature, variance, cross = map(
        bidders.collect,
        (
            sum_of(z * o.x for o, z, _ in bids),
            sum_of(z * o.hxx for o, z, _ in bids),
            sum_of(s * o.x * (o.x - mean_x + noise * o.x) for o, _, s in bids),
            sum_of(z * o.hxy + s * o.x * (o.y - mean_y) for o, z, s in bids),
        ),
    )
    relay_spent, relay_curvature, relay_variance, regret, value = map(
        row_sum,
        (
            over_offers(z * o.y for o, z, _ in terms),
            over_offers(z * o.hyy for o, z, _ in terms),
            over_offers(s * ((o.y - mean_y) ** 2 + noise * o.y * o.y) for o, _, s in terms),
            over_offers(z * (sharing.best - o.value) for o, z, _ in terms),
            sharing.best,
        ),
    )
    block = jnp.diag(curvature + jnp.maximum(variance, 0))
    if bidders.fixed is None and spent.size > 1:
        block = jnp.where(jnp.eye(spent.size, dtype=bool), block, -_row_products(pull, mean_x))
    last_row = jnp.append(cross, relay_curvature + relay_variance)
    hessian = jnp.concatenate([jnp.concatenate([block, cross[:, None]], 1), last_row[None]])
    budgets, spent = prices * sharing.best.size, jnp.append(spent, relay_spent)
    elasticity = jnp.append(curvature, relay_curvature) / (spent + TINY)
    return Point(prices, value + budgets.sum(), regret, budgets - spent, hessian, elasticity)


def rises_after(bidders: Bidders, sharing: Sharing, step: Array) -> tuple[Array, ...]:
    """How far each offer rises towards its subcarrier's level after a `step` in the prices."""
    source_step, offers = bidders.spread(step[:-1]), sharing.offers
    falls = [o.x * source_step + o.y * step[-1] for o in offers[:-1]] + [offers[-1].y * step[-1]]
    mean_fall = over_offers(s * f for s, f in zip(sharing.stiffness, falls, strict=True))
    mean_fall = mean_fall / sharing.total_stiffness
    return tuple(mean_fall - fall for fall in falls)


def predict(sharing: Sharing, rises: tuple[Array, ...]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The shares after these rises, to first order and so perhaps below 0, and the roots to remember."""
    shares, memory = [], []
    for root, old, stiffness, rise in zip(sharing.roots, sharing.memory, sharing.stiffness, rises, strict=True):
        gained = stiffness * rise
        shares.append(root * root + gained)
        memory.append(jnp.clip(root + gained / (root + old + TINY), _LEAST_MEMORY * old, 1))
    return tuple(shares), tuple(memory)


def payments_after(
    bidders: Bidders, sharing: Sharing, shares: tuple[Array, ...], step: Array
) -> tuple[Array, Array, Array]:
    """With fixed owners: each subcarrier's two payments after `step`, and the worth of each unspent budget.

    To first order the payments meet the budgets, even where no price in the dtype does, as at a tie or at very
    low SNR. They exceed them only by what is cut off below 0.
    """
    source_step, relay_step = stored(bidders.spread(step[:-1])), step[-1]
    terms = list(zip(sharing.offers, shares, (root * root for root in sharing.roots), strict=True))
    xs = [new * o.x - old * (o.hxx * source_step + o.hxy * relay_step) for o, new, old in terms]
    ys = [new * o.y - old * (o.hxy * source_step + o.hyy * relay_step) for o, new, old in terms]
    x, y = (stored(sum_of(jnp.maximum(part, 0) for part in parts)) for parts in (xs, ys))
    return x[0], y[0], jnp.append(bidders.collect(x), row_sum(y[0])), row_sum(sum_of(jnp.maximum(new, 0) * (sharing.best - o.value) for o, new, _ in terms)[0])


def _row_products(left: Array, right: Array) -> Array:
    """The products of unequal rows, which are symmetric."""
    if len(left) == 2:
        return row_sum(left[0] * right[1])
    return row_products(left, right)
