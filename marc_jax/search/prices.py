"""Finds the prices with the least bound: damped Newton steps while the temperature falls."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Market
from marc_jax.bound.lagrangian import Auction, Point, hold_auction, summarise
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.base import Mode
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.guess import price_floor
from marc_jax.search.newton import damped_steps, within_reach

_MAX_STEPS = 250
_BOLD_STEPS = 24
_COOLING = 0.25
#: The longest relative step of a price, up and down.
_MAX_RISE, _MAX_FALL = 2.5, 0.93
#: Where budgets are worth fewer nats than this, the dual function is all flats and walls. The search then
#: starts with budgets inflated to this worth, and deflates them as it cools.
_LEAST_WORTH = 0.1


class Found(NamedTuple):
    """The last prices tried, the auction there and the Newton step that would come next; the least bound."""

    prices: Array
    temperature: Array
    auction: Auction
    step: Array
    bound: Array
    steps: Array


class _Trial(NamedTuple):
    prices: Array
    temperature: Array
    point: Point


class _Search(NamedTuple):
    found: Found
    accepted: _Trial
    radius: Array
    done: Array


def search_prices(
    protocol: Protocol,
    market: Market,
    prices: Array,
    warmth: Array | float,
    tolerance: Array | float,
    cutoff: Array,
) -> Found:
    """Descend from `prices` until the bound is within `tolerance` of its least, or at most `cutoff`.

    `warmth` is the first temperature over the mean payment for a subcarrier. Every evaluation is a valid
    bound, so the least seen is returned whether or not the search settles.
    """
    subcarriers, floor = market.c.size, price_floor(market, prices)
    prices = jnp.maximum(prices, floor)
    boost = jnp.maximum(_LEAST_WORTH / (prices.mean() * subcarriers), 1)
    first_temperature = warmth * prices.sum() * boost

    def step(search: _Search) -> _Search:
        last = search.found
        auction = hold_auction(protocol, market, last.prices, last.temperature)
        point = summarise(market, auction, last.prices, last.temperature)
        bound = jnp.where(point.bound < last.bound, point.bound, last.bound)
        inflation = jnp.where(
            boost > 1, jnp.maximum(boost * (last.temperature / first_temperature) - 1, 0), 0
        )
        new = _Trial(last.prices, last.temperature, _inflated(point, inflation, subcarriers * last.prices))
        # Early on, a step may go uphill if it flattens the slope. Later that could cycle, and the only leeway
        # is for the jump in the value where a relay-on peak appears.
        leeway = jnp.where(last.steps < _BOLD_STEPS, jnp.inf, last.temperature * (not protocol.is_concave))
        accepted, retreat, radius = _judge(search.accepted, new, search.radius, leeway)
        kept = jax.tree.map(lambda one, other: jnp.where(accepted, one, other), new, search.accepted)
        prices, temperature, point = kept

        radius = jnp.where(point.gradient > 0, jnp.minimum(radius, _MAX_FALL), radius)
        pinned = (prices <= floor) & (point.gradient > 0)
        stay, follow = damped_steps(point, radius, pinned)
        # What is left to gain at this temperature, and the misses of the budgets that the damping leaves.
        left = -(point.gradient * stay).sum()
        unmet = point.gradient * jnp.minimum(jnp.abs(stay) / radius, 1)
        goal = tolerance * jnp.abs(point.value)
        cold = (point.regret <= goal) & (inflation == 0)
        held_back = (jnp.abs(unmet) * jnp.minimum(jnp.abs(stay) / radius, 1) ** 3).sum()
        cool = accepted & ~cold & (left + held_back <= 2 * point.regret + goal)
        # Overspending at a price near 0 hardly moves the bound, but cutting it back would cost real rate.
        balanced = (jnp.abs(unmet).sum() <= 2 * goal) & (-unmet <= 2 * tolerance * subcarriers * prices).all()
        settled = accepted & cold & balanced & (left <= jnp.clip(temperature / 4, goal / 16, goal))

        move = jnp.where(cool, stay - (1 - _COOLING) * jnp.clip(follow, -radius / 2, radius / 2), stay)
        move = within_reach(point, move, 2 * radius)
        # Spending falls as 1/price, so Newton's long steps upward fall short.
        move += 2 * jnp.clip(move, 0, 1) ** 3
        trial = jnp.maximum(prices + prices * jnp.where(accepted, move, retreat), floor)

        steps = last.steps + (~search.done).astype(jnp.int32)
        done = search.done | settled | ~jnp.isfinite(trial.sum()) | (bound <= cutoff) | (steps >= _MAX_STEPS)
        # A lane that is done repeats its last trial while the others go on, so its auction needs no saving.
        found = Found(
            jnp.where(done, last.prices, trial),
            jnp.where(cool & ~done, _COOLING * last.temperature, last.temperature),
            auction,
            jnp.where(search.done, last.step, jnp.where(accepted, stay, 0)),
            bound,
            steps,
        )
        return _Search(found, kept, radius, done)

    blank = blank_result(protocol, market, prices)._replace(temperature=first_temperature)
    infinite, zeros = blank.bound, blank.step
    nothing = Point(infinite, infinite, infinite, infinite, zeros, zeros[:, None] * zeros, zeros)
    first = _Search(blank, _Trial(prices, first_temperature, nothing), zeros + _MAX_RISE, infinite < 0)
    return jax.lax.while_loop(lambda search: in_any_lane(~search.done), step, first).found


def blank_result(protocol: Protocol, market: Market, prices: Array) -> Found:
    """A result to start a loop with. Its zeros come from `prices`, or `vmap` would retrace the loop."""
    zero = jnp.minimum(prices[0], 0)
    rows, row = jnp.broadcast_to(zero, market.a.shape), jnp.broadcast_to(zero, market.c.shape)
    count = 2 if protocol.uses_relay else 1
    auction = Auction((Mode(*[rows] * len(Mode._fields)),) * count, (rows,) * count, row, row)
    return Found(
        prices, zero, auction, jnp.broadcast_to(zero, prices.shape), zero + jnp.inf, zero.astype(jnp.int32)
    )


def _inflated(point: Point, inflation: Array, worth: Array) -> Point:
    """The smoothed function with larger budgets. The bound and the plain value keep the true ones."""
    extra_worth = inflation * worth
    return point._replace(
        smoothed=point.smoothed + extra_worth.sum(),
        regret=point.regret + (extra_worth * extra_worth).sum() / 2,
        gradient=point.gradient + extra_worth,
        drift=point.drift + jnp.minimum(extra_worth + worth, extra_worth / (1 - _COOLING)),
    )


def _judge(old: _Trial, new: _Trial, radius: Array, leeway: Array) -> tuple[Array, Array, Array]:
    """Whether the trial is progress, the shorter move to try if not, and how far each price may move next.

    A trial fails by running into a wall: a tie, or a source waking up. The retreat ends where the parabola
    through the trial bottoms out, or sooner where it meets the old point's tangent, which is at the wall.
    """
    eps = float(jnp.finfo(radius.dtype).eps)
    # Smoothing is convex in the temperature, which limits the old point's value at the new one.
    to_beat = old.point.value + (old.point.smoothed - old.point.value) * (new.temperature / old.temperature)
    rise = new.point.smoothed - to_beat
    moved, back = new.prices / old.prices - 1, 1 - old.prices / new.prices
    uphill = new.point.gradient * back
    start, end = jnp.minimum((old.point.gradient * moved).sum(), 0), uphill.sum()
    flattened = (end <= -start / 2) & (rise <= leeway)
    improved = (rise <= 4 * eps * jnp.abs(to_beat)) | (end <= 0) | flattened
    accepted = improved & jnp.isfinite(new.point.hessian.sum() + new.point.smoothed)

    bend = jnp.maximum(((new.point.hessian * back).sum(-1) * back).sum(), 0)
    height, curved = (rise - start) / (end - start), bend / (end - start)
    undone = jnp.minimum(2 * height / (1 + jnp.sqrt(jnp.maximum(1 - 2 * curved * height, 0))), end / bend)
    retreat = moved * jnp.where(undone > 0, jnp.clip(1 - undone, 0.02, 0.9), 0.5)
    # Only the prices that overshot are reined in.
    shrunk = jnp.where(uphill < 0.1 * uphill.max(), radius, jnp.abs(retreat))
    return accepted, retreat, jnp.clip(jnp.where(accepted, 3 * radius, shrunk), 4 * eps, _MAX_RISE)
