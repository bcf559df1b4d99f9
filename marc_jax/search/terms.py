"""Searches for terms that make the counting bound tight. The bound holds whatever it finds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.bound.counting import Terms, counting_bound, side_signs
from marc_jax.bound.lagrangian import tighter
from marc_jax.model.protocols import Protocol
from marc_jax.numerics.primitives import TINY, log1p, over_rows, row_sum, select_tree
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.claims import Claims
from marc_jax.search.guess import price_floor
from marc_jax.search.newton import moved
from marc_jax.search.offers import Offer
from marc_jax.search.sides import Memory, newton_step
from marc_jax.search.tune import E, DEBUG

_MAX_STEPS = E("CS", 25)
#: The first temperature, over the gap for each source.
_FIRST_TEMPERATURE = E("CT", 1.0)
_COOLING = E("CC", 0.65)
#: Subcarriers whose bids are below this share of the contested ones would fill up the count for free.
_LEAST_COUNTED_BID = E("LC", 0.2)
#: A side's first price is at least this share of the source's.
_LEAST_RATIO = E("LR", 0.1)


class Counted(NamedTuple):
    bound: Array
    claims: Claims
    steps: Array


class _State(NamedTuple):
    terms: Terms
    memory: Memory
    temperature: Array
    counted: Counted
    done: Array


def search_terms(
    protocol: Protocol, bidders: Bidders, claims: Claims, bound: Array, cutoff: Array, gap: Array, goal: Array
) -> Counted:
    """Lower `bound` until it is at most `cutoff`, or within `goal` of the least that counting can prove."""
    assert bidders.allowed is not None
    allowed, floor = bidders.allowed, price_floor(bidders, claims.prices)

    def step(state: _State) -> _State:
        terms = state.terms
        bound, modes = counting_bound(protocol, bidders, terms)
        newton = newton_step(terms, modes, allowed, state.memory, state.temperature)
        following = terms._replace(
            rent=terms.rent + newton.rent,
            prices=jnp.maximum(moved(terms.prices, newton.prices, newton.elasticity), floor[:-1]),
            fees=terms.fees + newton.fees,
            relay_price=jnp.maximum(terms.relay_price * (1 + newton.relay_price), floor[-1]),
        )
        if DEBUG: jax.debug.print("C{} T {:.1e} over cutoff {:.2e} (best {:.2e}) gain {:.1e} regret {:.1e} goal {:.1e}", state.counted.steps, state.temperature, bound - cutoff, state.counted.bound - cutoff, newton.gain, newton.regret, goal)
        counted = Counted(
            tighter(state.counted.bound, bound), _claims(terms, newton.offer, newton.memory), state.counted.steps + 1
        )
        enough = jnp.maximum(goal, E("REL", 0.1) * (counted.bound - cutoff))
        is_cold = newton.regret <= enough
        temperature = state.temperature * jnp.where(is_cold | (newton.gain > E("CG", 1.5) * newton.regret), 1, _COOLING)
        is_sound = jnp.isfinite(newton.gain)
        done = (counted.bound <= cutoff) | (is_cold & (newton.gain <= E("CE", 4.0) * enough)) | (counted.steps >= _MAX_STEPS)
        counted = select_tree(state.done | ~is_sound, state.counted, counted)
        return _State(following, newton.memory, temperature, counted, state.done | done | ~is_sound)

    terms, side = _first_terms(claims, allowed, floor, _FIRST_TEMPERATURE * gap / len(allowed))
    if DEBUG: jax.debug.print("share {}\nlimit {} counted {}\nbudget {} \nx {} h {} y {}\nrent {}", row_sum(claims.share), terms.limit, terms.counted.sum(1), claims.prices*allowed.shape[1], row_sum(claims.share*claims.offer.x), row_sum(claims.share*claims.offer.hxx), row_sum(claims.share*claims.offer.y), terms.rent)
    unknown = jnp.broadcast_to(jnp.minimum(bound, -1), (2, *allowed.shape))
    memory = Memory(unknown, unknown, unknown[0, 0], unknown[..., 0], side)
    counted = Counted(bound, claims, unknown[0, 0, 0].astype(jnp.int32) + 1)
    start = _State(terms, memory, _FIRST_TEMPERATURE * gap / len(allowed), counted, ~(bound > cutoff))
    return jax.lax.while_loop(lambda state: in_any_lane(~state.done), step, start).counted


def _first_terms(claims: Claims, allowed: Array, floor: Array, temperature: Array) -> tuple[Terms, Array]:
    """Terms under which each side would round its source's share, and the share of the second side."""
    offer, share = claims.offer, jnp.clip(claims.share, 0, 1)
    best, second = _best_two(jnp.where(allowed, jnp.maximum(offer.value, 0), 0))
    contest = share * (1 - share) * (offer.x + TINY) ** E("XP", 1.0)
    contest = contest / (row_sum(contest)[:, None] + TINY)
    counted = best >= _LEAST_COUNTED_BID * row_sum(contest * best)[:, None]
    is_heavy = offer.x >= E("LX", 0.3) * row_sum(contest * offer.x)[:, None]
    counted &= is_heavy | (best - offer.value > E("FAR", 0.15) * row_sum(contest * offer.x)[:, None])
    count = row_sum(jnp.where(counted, share, 0))
    limit, payment = jnp.floor(count), row_sum(contest * offer.x)
    curvature = jnp.maximum(row_sum(share * offer.hxx), E("LH", 0.5) * jnp.maximum(payment, row_sum(share * offer.x))) + TINY
    rise = jnp.maximum((jnp.stack([limit, limit + 1]) - count) * (payment / curvature), _LEAST_RATIO - 1)
    prices = jnp.maximum(claims.prices[:-1] * (1 + rise), floor[:-1])
    elasticity = jnp.clip(row_sum(contest * offer.hxx) / (payment + TINY), 1e-3, 1)
    fees = -side_signs(rise) * payment * log1p(elasticity * rise) / elasticity
    fees = fees + E("F0", 1.0) * temperature
    fees = fees.at[0].add(jnp.where(limit == 0, E("ZF", 10.0) * best.max(), 0))
    terms = Terms((best + second) / 2, counted, limit, prices, fees, claims.prices[-1])
    return terms, jnp.clip(count - limit, E("S0", 0.1), 1 - E("S0", 0.1))


def _best_two(values: Array) -> tuple[Array, Array]:
    best = over_rows(jnp.maximum, values)
    is_best = values >= best
    is_tied = over_rows(jnp.add, is_best.astype(values.dtype)) > 1
    return best, jnp.where(is_tied, best, over_rows(jnp.maximum, jnp.where(is_best, 0, values)))


def _claims(terms: Terms, offer: Offer, memory: Memory) -> Claims:
    """Each source claims with the prices of its likelier side, or of the second if the first owns nothing."""
    is_more = (memory.side > 0.5) | (terms.limit == 0)
    prices = jnp.append(jnp.where(is_more, terms.prices[1], terms.prices[0]), terms.relay_price)
    offer = jax.tree.map(lambda part: jnp.where(is_more[:, None], part[1], part[0]), offer)
    share = memory.taken[0] + memory.side[:, None] * (memory.taken[1] - memory.taken[0])
    return Claims(prices, offer, share)
