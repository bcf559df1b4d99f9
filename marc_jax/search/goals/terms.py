"""Searches for terms that make a goal's counting bound tight. The bound holds whatever it finds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.bound.counting import Terms
from marc_jax.bound.goal_bound import Account, Prices, admissible, balance, level_bound, surplus
from marc_jax.bound.goal_counting import GoalTerms, is_ruled_out, open_counted_account
from marc_jax.bound.lagrangian import tighter
from marc_jax.model.utility import Utility
from marc_jax.numerics.primitives import row_sum, select_tree
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.first_terms import LEAST_SIDE, best_two
from marc_jax.search.goals.claims import GoalClaims
from marc_jax.search.goals.guess import lifted
from marc_jax.search.goals.levels import balanced_level, is_ratio
from marc_jax.search.goals.market import Market
from marc_jax.search.goals.terms_step import BARRIER, step_goal_terms
from marc_jax.search.sides import Memory, weigh_sides
from marc_jax.search.terms import Counted
from marc_jax.search.terms_step import LEAST_WEIGHT

#: Ends a search that never settles. One that does takes about ten steps.
_MAX_STEPS = 30
#: The first temperature is the gap over K, but for a gap of at most this. Any warmer, all bids would tie.
_WIDEST_GAP = 0.002
#: A first price is raised to its barrier by no more than this share of what bids see.
_MOST_LIFT = 0.02
#: Each cooling multiplies the temperature by this. The sides' many ties do not survive a faster fall.
_COOLING = 0.6
#: It cools once the steps have no more than this many regrets left to gain.
_REGRETS_LEFT = 2
#: A bound that stays open need only be known to this share of its gap, or of the second where that is less.
_OPEN_PRECISION, _WIDE_GAP = 0.03, 0.01
#: The expected gain adds up magnitudes, and overstates what is left by about this factor.
_OVERSTATEMENT = 4
#: A step ran into a wall if it multiplied the bound's distance from the cutoff by this. A retreat keeps the
#: second share of it.
_WALL_RISE, _RETREAT = 1.5, 0.4


class _State(NamedTuple):
    """`origin` is where the last step set out, and `height` its bound's distance from the cutoff."""

    terms: GoalTerms
    origin: GoalTerms
    height: Array
    memory: Memory
    temperature: Array
    counted: Counted
    done: Array


def search_goal_terms(
    market: Market,
    utility: Utility,
    claims: GoalClaims,
    bound: Array,
    cutoff: Array,
    leverage: Array,
    precision: Array,
) -> Counted:
    """Lower `bound` until it is at most `cutoff`, or within `precision` of the least that counting proves.

    The shares that it returns are those of each source's likelier side, under the tightest terms.
    """
    protocol, bidders, allowed = market.protocol, market.bidders, market.bidders.may_own

    def advance(state: _State) -> _State:
        terms, prices, memory = state.terms, state.terms.prices, state.memory
        account, modes = open_counted_account(protocol, bidders, utility, terms)
        here = level_bound(
            utility, account, balanced_level(utility, account, balanced_level(utility, account, prices.level))
        )
        head_start = jnp.where(
            is_ruled_out(utility, terms), -jnp.inf, surplus(utility, prices.bonus, prices.level)
        )
        plain = Terms(
            terms.rent, jnp.ones_like(allowed), terms.limit, prices.source, terms.fees, prices.relay
        )
        offer, mode = market.side_offers(modes, memory.mode, state.temperature)
        sides = weigh_sides(
            plain,
            offer,
            mode,
            allowed,
            bidders.budget,
            memory,
            state.temperature,
            head_start,
            bidders.block_size,
        )
        step = step_goal_terms(utility, terms, modes, sides, memory, state.temperature)

        share = jnp.where(memory.side[:, None] > 0.5, sides.taken.share[1], sides.taken.share[0])
        old = state.counted
        counted = Counted(
            tighter(old.bound, here), jnp.where(here < old.bound, share, old.share), old.steps + 1
        )
        level = _next_level(utility, account, prices, step.terms.prices.level, counted.bound, leverage)
        onward = step.terms._replace(
            prices=admissible(step.terms.prices._replace(level=level), bidders, utility)
        )
        retreats = ~(here - cutoff <= _WALL_RISE * state.height)
        back = jax.tree.map(lambda old, new: old + _RETREAT * (new - old), state.origin, terms)
        height = jnp.maximum(here - cutoff, 0) + sides.regret / leverage * counted.bound
        terms, origin, height, memory = select_tree(
            retreats, (back, state.origin, state.height, memory), (onward, terms, height, step.memory)
        )

        gap = jnp.minimum(1 - cutoff / counted.bound, _WIDE_GAP)
        enough = leverage * jnp.maximum(precision, _OPEN_PRECISION * gap)
        is_cold, gain = sides.regret <= enough, jnp.where(retreats, jnp.inf, step.gain)
        should_cool = ~is_cold & (gain <= _REGRETS_LEFT * sides.regret)
        temperature = jnp.where(should_cool, _COOLING * state.temperature, state.temperature)
        is_settled = (is_cold & (gain <= _OVERSTATEMENT * enough)) | jnp.isnan(gain)
        done = state.done | is_settled | (counted.bound <= cutoff) | (counted.steps >= _MAX_STEPS)
        return _State(terms, origin, height, memory, temperature, select_tree(state.done, old, counted), done)

    temperature = leverage * jnp.clip(1 - cutoff / bound, precision, _WIDEST_GAP) / len(allowed)
    terms, side = _first_terms(utility, claims, allowed, bidders, temperature)
    # These come from `bound`, so that they are batched as it is, or `vmap` would retrace the loop.
    unknown = jnp.broadcast_to(jnp.minimum(bound, -1), (2, *allowed.shape))
    memory = Memory(unknown, unknown, unknown[0, 0], unknown[..., 0], side)
    counted = Counted(bound, claims.share, unknown[0, 0, 0].astype(jnp.int32) + 1)
    start = _State(terms, terms, bound + jnp.inf, memory, temperature, counted, ~(bound > cutoff))
    return jax.lax.while_loop(lambda state: in_any_lane(~state.done), advance, start).counted


def _next_level(
    utility: Utility, account: Account, prices: Prices, stepped: Array, bound: Array, leverage: Array
) -> Array:
    """A ratio takes Dinkelbach's step, and a least rate Newton's. Neither goes beyond what is proved."""
    error = balance(utility, account, prices.level) - prices.level * utility.formula.offset
    level = jnp.where(is_ratio(utility), prices.level * (1 + error / leverage), stepped)
    return jnp.minimum(level, bound)


def _first_terms(
    utility: Utility, claims: GoalClaims, allowed: Array, bidders: Bidders, temperature: Array
) -> tuple[GoalTerms, Array]:
    """Terms with both sides alike and either side of each source's count; and the second side's share."""
    best, second = best_two(jnp.where(allowed, jnp.maximum(claims.offer.value, 0), 0))
    count = row_sum(jnp.where(allowed, jnp.clip(claims.share, 0, 1), 0))
    prices, limit = (
        lifted(utility, claims.prices, bidders.budget, BARRIER * temperature, _MOST_LIFT),
        jnp.floor(count),
    )
    prices = prices._replace(bonus=jnp.stack([prices.bonus] * 2), source=jnp.stack([prices.source] * 2))
    terms = GoalTerms((best + second) / 2, limit, prices, jnp.full_like(prices.bonus, temperature))
    side = jnp.clip(count - limit, LEAST_SIDE, 1 - LEAST_SIDE)
    return terms, jnp.where(is_ruled_out(utility, terms)[0], 1 - LEAST_WEIGHT, side)
