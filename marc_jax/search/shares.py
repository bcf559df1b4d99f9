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

#: Further below the best than this many temperatures, products of shares would be subnormal, which is slow.
_FURTHEST = 1e8
#: An offer with this root of a share rules its subcarrier. Its stiffness hardly matters, but would swamp the
#: others' in float32, so it is cut to this many times theirs.
RULING_ROOT, _RULING_STIFFNESS = 0.87, 64
#: A remembered root counts as at least this share of the present one, so a new tie is felt at once.
_LEAST_RECALL = 0.5
#: The epsilons of rounding in a variance. They are added to it, or the Hessian might not be positive.
_NOISE_EPS = 4


class Sharing(NamedTuple):
    """For each offer: the square root of its share, the root that is remembered, and its stiffness.

    Nearness is 1/s, and stiffness the share that an offer gains for a nat of value. `total_stiffness` and
    `best` are `[N]`.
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
    bidders: Bidders, offers: tuple[Offer, ...], memory: tuple[Array, ...] | None, temperature: Array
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

    recalled = zip(memory or roots, roots, strict=True)
    memory = tuple(jnp.maximum(old, _LEAST_RECALL * root) for old, root in recalled)
    nearness = tuple(r * (1 / temperature) for r in near)
    stiff = [(root + old) * old * n for root, old, n in zip(roots, memory, nearness, strict=True)]
    others = over_offers(jnp.where(root > RULING_ROOT, 0, s) for root, s in zip(roots, stiff, strict=True))
    stiffness = tuple(stored(jnp.minimum(s, _RULING_STIFFNESS * others)) for s in stiff)
    return Sharing(offers, nearness, roots, memory, stiffness, over_offers(stiffness) + TINY, best)


def differentiate(bidders: Bidders, sharing: Sharing, prices: Array) -> Point:
    terms = [(o, r * r, s) for o, r, s in zip(sharing.offers, sharing.roots, sharing.stiffness, strict=True)]
    bids, inverse_total = terms[:-1], 1 / sharing.total_stiffness
    pull = stored(sum_of(s * o.x for o, _, s in bids))
    mean_x, mean_y = pull * inverse_total, over_offers(s * o.y for o, _, s in terms) * inverse_total
    # Variances are formed on each subcarrier, where they cancel best.
    noise = _NOISE_EPS * float(jnp.finfo(prices.dtype).eps)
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
    budgets, spent = prices * bidders.budget, jnp.append(spent, relay_spent)
    elasticity = jnp.append(curvature, relay_curvature) / (spent + TINY)
    return Point(prices, value + budgets.sum(), regret, budgets - spent, hessian, elasticity)


def _row_products(left: Array, right: Array) -> Array:
    """The products of unequal rows, which are symmetric."""
    if len(left) == 2:
        return row_sum(left[0] * right[1])
    return row_products(left, right)
