"""The smoothed balance's derivatives in a goal's prices.

Bids see 2K + R numbers: each source's weight, and the price that each node is charged. The unknowns are the
2K + R + 1 parts of these that are free: the bonuses, the nodes' own prices and the total budget's price. All
changes are relative.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.bound.goal_bound import Prices, wanted_rates
from marc_jax.model.rates import ownership
from marc_jax.model.utility import Utility
from marc_jax.numerics.primitives import row_products, row_sum, stored, sum_of
from marc_jax.search.goals.levels import level_slopes
from marc_jax.search.offers import Offer
from marc_jax.search.shares import Sharing, over_offers

#: The epsilons of rounding in a second derivative. They are added, or the Hessian might not be positive.
NOISE_EPS = 4
#: The needs' prices add up to 1 within the first, unless the level is at rest. It then counts by the second.
_AT_REST, _RESTING_TIE = 1e-4, 1e-2


class Parts(NamedTuple):
    """The share of each number that bids see which is its `own` unknown, and which is the `total`'s price."""

    own: Array
    total: Array

    def seen(self, step: Array) -> Array:
        return self.own * step[:-1] + self.total * step[-1]

    def slopes(self, seen: Array) -> Array:
        return jnp.append(self.own * seen, (self.total * seen).sum())

    def curvatures(self, seen: Array) -> Array:
        column = self.slopes(jnp.matmul(seen, self.total, precision=jax.lax.Precision.HIGHEST))
        square = self.own[:, None] * seen * self.own
        return jnp.concatenate([jnp.concatenate([square, column[:-1, None]], 1), column[None]])


class Use(NamedTuple):
    """What the shares take: each source's rate and each node's power, times the numbers that bids see."""

    earned: Array
    paid: Array
    regret: Array
    hessian: Array


def as_vector(prices: Prices) -> Array:
    return jnp.concatenate([prices.bonus, prices.source, prices.relay, prices.total[None]])


def from_vector(vector: Array, level: Array, sources: int) -> Prices:
    return Prices(
        vector[:sources], vector[sources : 2 * sources], vector[2 * sources : -1], vector[-1], level
    )


def parts_of(utility: Utility, prices: Prices) -> Parts:
    seen = jnp.concatenate([prices.weights(utility), prices.charged(utility)])
    inverse = jnp.where(seen > 0, 1 / seen, 0)
    by_total = jnp.concatenate([jnp.zeros_like(prices.bonus), prices.total * utility.costs])
    return Parts(as_vector(prices)[:-1] * inverse, by_total * inverse)


def earning(offer: Offer) -> Array:
    """The weighted rate."""
    return offer.value + offer.x + offer.y


def by_source(bidders: Bidders, *per_bid: Array) -> Array:
    """Each source's sum of each array, in one product."""
    stack = jnp.stack(per_bid)
    if bidders.fixed is None:
        return row_sum(stack)
    owns = ownership(bidders.fixed.owner, bidders.fixed.weights.size)
    return row_products(stack[:, 0], owns.astype(stack.dtype))


def measure_use(bidders: Bidders, sharing: Sharing) -> Use:
    terms = [(o, r * r, s) for o, r, s in zip(sharing.offers, sharing.roots, sharing.stiffness, strict=True)]
    bids, inverse_total = [(o, z, s, earning(o)) for o, z, s in terms[:-1]], 1 / sharing.total_stiffness
    pull_r, pull_x = (
        stored(sum_of(s * r for _, _, s, r in bids)),
        stored(sum_of(s * o.x for o, _, s, _ in bids)),
    )
    mean_r, mean_x = pull_r * inverse_total, pull_x * inverse_total
    mean_y = over_offers(s * o.y for o, _, s in terms) * inverse_total
    noise = NOISE_EPS * float(jnp.finfo(mean_y.dtype).eps)
    # Variances are formed on each subcarrier, where they cancel best.
    earned, paid, rr, rx, xx, ry, xy = by_source(
        bidders,
        sum_of(z * r for _, z, _, r in bids),
        sum_of(z * o.x for o, z, _, _ in bids),
        sum_of(z * (o.hxx + 2 * o.hxy + o.hyy) + s * r * (r - mean_r + noise * r) for o, z, s, r in bids),
        -sum_of(z * (o.hxx + o.hxy) + s * r * (o.x - mean_x) for o, z, s, r in bids),
        sum_of(z * o.hxx + s * o.x * (o.x - mean_x + noise * o.x) for o, z, s, _ in bids),
        -sum_of(z * (o.hxy + o.hyy) + s * r * (o.y - mean_y) for o, z, s, r in bids),
        sum_of(z * o.hxy + s * o.x * (o.y - mean_y) for o, z, s, _ in bids),
    )
    relayed, yy, regret = row_sum(
        jnp.stack(
            [
                over_offers(z * o.y for o, z, _ in terms),
                over_offers(z * o.hyy + s * ((o.y - mean_y) ** 2 + noise * o.y * o.y) for o, z, s in terms),
                over_offers(z * (sharing.best - o.value) for o, z, _ in terms),
            ]
        )
    )
    square = source_square((rr, rx, xx), (pull_r, pull_x, mean_r, mean_x) if bidders.fixed is None else None)
    hessian = bordered(square, jnp.concatenate([ry, xy, yy[None]])[None])
    return Use(earned, jnp.append(paid, relayed), regret, hessian)


def source_square(own: Sequence[Array], rivalry: Sequence[Array] | None) -> Array:
    """The second derivatives in weights and sources' prices: each source's `own`, and any between rivals."""
    (rr, rx, xx), sources = own, own[0].size
    square = block_diagonal(jnp.array([[jnp.maximum(rr, 0), rx], [rx, jnp.maximum(xx, 0)]]))
    if rivalry is None or sources == 1:
        return square
    pull_r, pull_x, mean_r, mean_x = rivalry
    rivals = -row_products(jnp.concatenate([pull_r, -pull_x]), jnp.concatenate([mean_r, -mean_x]))
    return jnp.where(jnp.tile(jnp.eye(sources, dtype=bool), (2, 2)), square, rivals)


def block_diagonal(blocks: Array) -> Array:
    """From `[B, B, K]`, the matrix whose B × B blocks are diagonal."""
    kinds, _, size = blocks.shape
    spread = blocks.transpose(0, 2, 1)[..., None] * jnp.eye(size, dtype=blocks.dtype)[:, None]
    return spread.reshape(kinds * size, kinds * size)


def bordered(square: Array, last_rows: Array) -> Array:
    return jnp.concatenate([jnp.concatenate([square, last_rows[:, : len(square)].T], 1), last_rows])


def derivatives(
    utility: Utility, prices: Prices, use: Use, budget: Array | int, extra_needs: Array
) -> tuple[Array, Array]:
    """Each limit's slack times its price, which is the gradient; and the Hessian."""
    bonus, nodes, parts = prices.bonus, jnp.append(prices.source, prices.relay), parts_of(utility, prices)
    wanted = wanted_rates(utility, bonus, prices.level)
    limits = jnp.concatenate(
        [-bonus * (wanted + extra_needs), nodes * budget, (prices.total * utility.total)[None]]
    )
    gradient = limits + parts.slopes(jnp.concatenate([use.earned, -use.paid]))
    rest = jnp.zeros_like(nodes)
    bend = jnp.append(jnp.where(wanted > utility.demands, utility.logarithmic, 0), rest)
    tie = jnp.append(level_slopes(utility, bonus, prices.level), rest)
    # Where the least rate rests on a source's demand, it does not move with the prices.
    tie *= jnp.where(jnp.abs(tie.sum() - 1) < _AT_REST, 1, _RESTING_TIE * jnp.ones_like(tie))
    noise = NOISE_EPS * float(jnp.finfo(bonus.dtype).eps) * jnp.diagonal(use.hessian)
    return gradient, parts.curvatures(use.hessian + jnp.diag(bend + noise) + tie[:, None] * tie)
