"""Where the search for the counting bound's terms starts, and which subcarriers count for each source."""

import jax.numpy as jnp
from jax import Array

from marc_jax.bound.counting import Terms, side_signs
from marc_jax.model.scaling import is_present
from marc_jax.numerics.primitives import TINY, log1p, over_rows, row_sum
from marc_jax.search.claims import Claims

#: Subcarriers whose bids are below this share of the contested ones would fill up the count for free.
_LEAST_COUNTED_BID = 0.2
#: So would one on which the source pays less than this share of its contested payment...
_LEAST_COUNTED_PAYMENT = 0.3
#: ...unless its bid is this share of that payment short of the best.
_OUT_OF_REACH = 0.15
#: A side's first price is at least this share of the source's.
_LEAST_RATIO = 0.1
#: A source's spending is taken to be at least this elastic in all, and on a contested subcarrier.
_LEAST_ELASTICITY, _LEAST_CONTESTED_ELASTICITY = 0.5, 1e-3
#: A side that may own nothing starts with a fee of this many highest bids, which keeps it so.
_PROHIBITIVE_FEE = 10
#: Each side starts with at least this share, since the limit may lie on the wrong side of the count.
LEAST_SIDE = 0.1


def first_terms(claims: Claims, allowed: Array, floor: Array, temperature: Array) -> tuple[Terms, Array]:
    """Terms under which each side would round its source's share, and the share of the second side."""
    offer, share = claims.offer, jnp.clip(claims.share, 0, 1)
    best, second = best_two(jnp.where(allowed, jnp.maximum(offer.value, 0), 0))
    contest = share * (1 - share) * (offer.x + TINY)
    contest = contest / (row_sum(contest)[:, None] + TINY)
    payment = row_sum(contest * offer.x)
    is_heavy = offer.x >= _LEAST_COUNTED_PAYMENT * payment[:, None]
    is_out_of_reach = best - offer.value > _OUT_OF_REACH * payment[:, None]
    counted = (best >= _LEAST_COUNTED_BID * row_sum(contest * best)[:, None]) & (is_heavy | is_out_of_reach)
    counted &= is_present(claims.budget, counted)
    count = row_sum(jnp.where(counted, share, 0))
    limit = jnp.floor(count)

    least_curvature = _LEAST_ELASTICITY * jnp.maximum(payment, row_sum(share * offer.x))
    curvature = jnp.maximum(row_sum(share * offer.hxx), least_curvature) + TINY
    rise = jnp.maximum((jnp.stack([limit, limit + 1]) - count) * (payment / curvature), _LEAST_RATIO - 1)
    prices = jnp.maximum(claims.prices[:-1] * (1 + rise), floor[:-1])
    # Each fee makes up for what its side's price does to a contested bid.
    elasticity = jnp.clip(row_sum(contest * offer.hxx) / (payment + TINY), _LEAST_CONTESTED_ELASTICITY, 1)
    fees = temperature - side_signs(rise) * payment * log1p(elasticity * rise) / elasticity
    fees = fees.at[0].add(jnp.where(limit == 0, _PROHIBITIVE_FEE * best.max(), 0))
    terms = Terms((best + second) / 2, counted, limit, prices, fees, claims.prices[-1])
    return terms, jnp.clip(count - limit, LEAST_SIDE, 1 - LEAST_SIDE)


def best_two(values: Array) -> tuple[Array, Array]:
    best = over_rows(jnp.maximum, values)
    is_best = values >= best
    is_tied = over_rows(jnp.add, is_best.astype(values.dtype)) > 1
    return best, jnp.where(is_tied, best, over_rows(jnp.maximum, jnp.where(is_best, 0, values)))
