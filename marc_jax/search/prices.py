"""Finds the prices with the least bound: damped Newton steps while the temperature falls."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.bound.lagrangian import lagrangian_bound, tighter
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.base import Mode
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.cooling import COOLING, Schedule, assess, plan_cooling
from marc_jax.search.guess import price_floor
from marc_jax.search.newton import newton_move, newton_step
from marc_jax.search.softmax import Point, Softmax, differentiate, share_subcarriers
from marc_jax.search.trust import MAX_RADIUS, allowed_rise, review_trial

#: Ends a search that never settles. One that does takes a few dozen steps at most, as a rule.
_MAX_STEPS = 250


class Found(NamedTuple):
    """The last prices tried, the softmax there and the Newton step that would come next; the least bound."""

    prices: Array
    temperature: Array
    softmax: Softmax
    step: Array
    bound: Array
    steps: Array


class _Task(NamedTuple):
    """What stays the same from step to step."""

    protocol: Protocol
    bidders: Bidders
    floor: Array
    schedule: Schedule
    tolerance: Array | float
    cutoff: Array


class _State(NamedTuple):
    """Until `done`, `found` holds the prices and temperature to try next. `kept` is the last good point."""

    found: Found
    kept: Point
    radius: Array
    done: Array


def search_prices(
    protocol: Protocol,
    bidders: Bidders,
    prices: Array,
    relative_temperature: Array | float,
    tolerance: Array | float,
    cutoff: Array,
) -> Found:
    """Descend from `prices` until the bound is within `tolerance` of its least, or at most `cutoff`.

    `relative_temperature` is the first temperature over the mean payment for a subcarrier. Every evaluation
    is a valid bound, so the least seen is returned whether or not the search settles.
    """
    floor = price_floor(bidders, prices)
    prices = jnp.maximum(prices, floor)
    schedule = plan_cooling(prices, bidders.c.size, relative_temperature)
    task = _Task(protocol, bidders, floor, schedule, tolerance, cutoff)
    step = functools.partial(_step, task)
    return jax.lax.while_loop(lambda state: in_any_lane(~state.done), step, _start(task, prices)).found


def _step(task: _Task, state: _State) -> _State:
    """Evaluate the trial prices, keep them or retreat, and choose the next prices and temperature."""
    last = state.found
    bound, softmax, trial = _evaluate(task, last.prices, last.temperature)
    bound = tighter(last.bound, bound)

    review = review_trial(state.kept, trial, state.radius, allowed_rise(task.protocol, trial, last.steps))
    point = review.kept

    newton = newton_step(point, review.radius, task.floor)

    should_cool, is_settled = assess(task.schedule, point, newton, task.tolerance)
    should_cool, is_settled = should_cool & review.accepted, is_settled & review.accepted

    move = jnp.where(review.accepted, newton_move(point, newton, should_cool, COOLING), review.retreat)
    prices = jnp.maximum(point.prices + point.prices * move, task.floor)

    steps = last.steps + (~state.done).astype(jnp.int32)
    has_failed = ~jnp.isfinite(prices.sum()) | (steps >= _MAX_STEPS)
    done = state.done | is_settled | (bound <= task.cutoff) | has_failed
    # A lane that is done repeats its last trial while the others go on, so its softmax needs no saving.
    found = Found(
        prices=jnp.where(done, last.prices, prices),
        temperature=jnp.where(should_cool & ~done, COOLING * last.temperature, last.temperature),
        softmax=softmax,
        step=jnp.where(state.done, last.step, jnp.where(review.accepted, newton.step, 0)),
        bound=bound,
        steps=steps,
    )
    return _State(found, point, newton.radius, done)


def _evaluate(task: _Task, prices: Array, temperature: Array) -> tuple[Array, Softmax, Point]:
    """The one pass over the subcarriers that a step takes: the true bound, and the function to descend on."""
    bound, modes = lagrangian_bound(task.protocol, task.bidders, prices)
    softmax = share_subcarriers(task.bidders, modes, temperature)
    return bound, softmax, task.schedule.inflated(differentiate(task.bidders, softmax, prices, temperature))


def _start(task: _Task, prices: Array) -> _State:
    """The first trial, and a placeholder at the same prices, which that trial therefore replaces."""
    temperature = task.schedule.first_temperature
    blank = blank_result(task.protocol, task.bidders, prices)._replace(temperature=temperature)
    # Derived from `blank`, so that they are batched as it is.
    infinite, zeros, false = blank.bound, blank.step, blank.bound < 0
    placeholder = Point(
        prices,
        temperature,
        value=infinite,
        smoothed=infinite,
        regret=infinite,
        gradient=zeros,
        hessian=zeros[:, None] * zeros,
        drift=zeros,
    )
    return _State(blank, placeholder, radius=zeros + MAX_RADIUS, done=false)


def blank_result(protocol: Protocol, bidders: Bidders, prices: Array) -> Found:
    """A result to start a loop with. Its zeros come from `prices`, or `vmap` would retrace the loop."""
    zero = jnp.minimum(prices[0], 0)
    rows, row = jnp.broadcast_to(zero, bidders.a.shape), jnp.broadcast_to(zero, bidders.c.shape)
    count = 2 if protocol.uses_relay else 1
    softmax = Softmax((Mode(*[rows] * len(Mode._fields)),) * count, (rows,) * count, row, row)
    return Found(
        prices, zero, softmax, jnp.broadcast_to(zero, prices.shape), zero + jnp.inf, zero.astype(jnp.int32)
    )
