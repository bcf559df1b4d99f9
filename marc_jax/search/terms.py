"""Searches for terms that make the counting bound tight. The bound holds whatever it finds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.bound.counting import Terms, counting_bound
from marc_jax.bound.lagrangian import tighter
from marc_jax.model.protocols import Protocol
from marc_jax.numerics.primitives import select_tree
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.claims import Claims
from marc_jax.search.first_terms import first_terms
from marc_jax.search.guess import price_floor
from marc_jax.search.newton import moved
from marc_jax.search.sides import Memory, mix_modes, weigh_sides
from marc_jax.search.terms_step import step_terms

#: Ends a search that never settles. One that does takes about ten steps.
_MAX_STEPS = 25
#: Each cooling multiplies the temperature by this. The sides' many ties do not survive a faster fall.
_COOLING = 0.65
#: It cools once the steps have no more than this many regrets left to gain.
_REGRETS_LEFT = 1.5
#: A bound that stays open need only be known to this share of its distance from the cutoff.
_OPEN_PRECISION = 0.1
#: The expected gain adds up magnitudes, and overstates what is left by about this factor.
_OVERSTATEMENT = 4
#: A step ran into a wall, as when a source wakes on many tied subcarriers at once, if it multiplied the
#: bound's distance from the cutoff by this. A retreat keeps the second share of it.
_WALL_RISE, _RETREAT = 1.2, 0.4


class Counted(NamedTuple):
    """The least bound, and each source's share of each subcarrier under the last terms."""

    bound: Array
    share: Array
    steps: Array


class _State(NamedTuple):
    """`origin` is where the last step set out, and `height` its bound's distance from the cutoff."""

    terms: Terms
    origin: Terms
    height: Array
    memory: Memory
    temperature: Array
    counted: Counted
    done: Array


def search_terms(
    protocol: Protocol, bidders: Bidders, claims: Claims, bound: Array, cutoff: Array, gap: Array, goal: Array
) -> Counted:
    """Lower `bound` until it is at most `cutoff`, or within `goal` of the least that counting can prove.

    `gap` is the distance from `bound` to the best allocation, and sets the first temperature.
    """
    assert bidders.allowed is not None
    allowed, floor = bidders.allowed & bidders.present, price_floor(bidders, claims.prices)

    def advance(state: _State) -> _State:
        terms = state.terms
        bound, modes = counting_bound(protocol, bidders, terms)
        mixed = mix_modes(protocol, modes, state.memory.mode, state.temperature)
        sides = weigh_sides(terms, *mixed, allowed, bidders.budget, state.memory, state.temperature)
        step = step_terms(terms, modes, sides, state.memory, state.temperature)
        following = terms._replace(
            rent=terms.rent + step.rent,
            prices=jnp.maximum(moved(terms.prices, step.prices, step.elasticity), floor[:-1]),
            fees=terms.fees + step.fees,
            relay_price=jnp.maximum(terms.relay_price * (1 + step.relay_price), floor[-1]),
        )
        retreats = bound - cutoff > _WALL_RISE * state.height
        following, origin, height, memory = select_tree(
            retreats,
            (_retreat(state.origin, terms), state.origin, state.height, state.memory),
            (following, terms, bound - cutoff, step.memory),
        )
        share = memory.taken[0] + memory.side[:, None] * (memory.taken[1] - memory.taken[0])
        counted = Counted(tighter(state.counted.bound, bound), share, state.counted.steps + 1)

        enough = jnp.maximum(goal, _OPEN_PRECISION * (counted.bound - cutoff))
        is_cold = sides.regret <= enough
        should_cool = ~retreats & ~is_cold & (step.gain <= _REGRETS_LEFT * sides.regret)
        temperature = jnp.where(should_cool, _COOLING * state.temperature, state.temperature)
        is_settled = ~retreats & is_cold & (step.gain <= _OVERSTATEMENT * enough)
        is_over = state.done | ~jnp.isfinite(step.gain)
        done = is_over | is_settled | (counted.bound <= cutoff) | (counted.steps >= _MAX_STEPS)
        counted = select_tree(is_over, state.counted, counted)
        return _State(following, origin, height, memory, temperature, counted, done)

    temperature = gap / len(allowed)
    terms, side = first_terms(claims, allowed, floor, temperature)
    # These come from `bound`, so that they are batched as it is, or `vmap` would retrace the loop.
    unknown = jnp.broadcast_to(jnp.minimum(bound, -1), (2, *allowed.shape))
    memory = Memory(unknown, unknown, unknown[0, 0], unknown[..., 0], side)
    counted = Counted(bound, claims.share, unknown[0, 0, 0].astype(jnp.int32) + 1)
    start = _State(terms, terms, bound + jnp.inf, memory, temperature, counted, ~(bound > cutoff))
    return jax.lax.while_loop(lambda state: in_any_lane(~state.done), advance, start).counted


def _retreat(origin: Terms, terms: Terms) -> Terms:
    back = {
        name: getattr(origin, name) + _RETREAT * (getattr(terms, name) - getattr(origin, name))
        for name in ("rent", "prices", "fees", "relay_price")
    }
    return terms._replace(**back)
