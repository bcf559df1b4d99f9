"""Finds the prices with the least bound: damped Newton steps while the temperature falls."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.bound.corners import Corner
from marc_jax.bound.lagrangian import lagrangian_bound, tighter
from marc_jax.model.protocols import Protocol
from marc_jax.numerics.primitives import select_tree
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.guess import price_floor, typical_payment
from marc_jax.search.newton import MAX_RADIUS, Newton, moved, newton_step, next_radius
from marc_jax.search.offers import Offer, make_offers, plan_probes
from marc_jax.search.shares import Point, differentiate, payments_after, predict, rises_after, share_subcarriers
from marc_jax.search.walls import short_of_walls
from marc_jax.search.tune import E, DEBUG

#: Ends a search that never settles. One that does takes a few dozen steps at most, as a rule.
_MAX_STEPS = E("MAXS", 120)
#: Each cooling multiplies the temperature by this. Less takes fewer stages, but starts each further off.
_COOLING = E("COOL", 0.15)
#: It cools once the steps have no more than this many regrets left to gain: finer work would be redone.
_REGRETS_LEFT = E("RL", 2.0)
#: The budgets may be missed by this many tolerances, which the recovery of the powers then pays in rate.
_MISSED_TOLERANCES = 2


class Found(NamedTuple):
    """The last prices tried and the offers there; the next step and the shares after it; the least bound."""

    prices: Array
    offers: tuple[Offer, ...]
    step: Array
    shares: tuple[Array, ...]
    payments: tuple[Array, Array] | None
    bound: Array
    steps: Array


class _Task(NamedTuple):
    """What stays the same from step to step."""

    protocol: Protocol
    bidders: Bidders
    probes: tuple[Corner, ...]
    tolerance: Array | float
    cutoff: Array


class _Trial(NamedTuple):
    """What to evaluate next, and the step that led there, with the slope that it set out on."""

    prices: Array
    temperature: Array
    memory: tuple[Array, ...]
    radius: Array
    step: Array
    slope: Array
    value: Array
    boldness: Array
    origin: Array
    has_cooled: Array


class _State(NamedTuple):
    found: Found
    trial: _Trial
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
    prices = jnp.maximum(prices, price_floor(bidders, prices))
    task = _Task(protocol, bidders, plan_probes(protocol, bidders), tolerance, cutoff)
    start = _start(task, prices, relative_temperature * typical_payment(prices, bidders.c.size))
    step = functools.partial(_step, task)
    return jax.lax.while_loop(lambda state: in_any_lane(~state.done), step, start).found


def _step(task: _Task, state: _State) -> _State:
    """Evaluate the trial, and choose the next prices and temperature."""
    bidders, trial = task.bidders, state.trial
    bound, modes = lagrangian_bound(task.protocol, bidders, trial.prices)
    bound = tighter(state.found.bound, bound)
    offers = make_offers(bidders, modes, task.probes, trial.prices)
    sharing = share_subcarriers(bidders, offers, trial.memory, trial.temperature)
    point = differentiate(bidders, sharing, trial.prices)

    rise = point.value - trial.value - E("SB", 1.0) * point.regret
    is_setback = rise > 0
    boldness = jnp.minimum(trial.boldness * jnp.where(is_setback, E("BD", 0.5), E("BU", 1.05)), 1)
    retreats = rise > E("RT", 2.0) * trial.slope + task.tolerance * trial.value
    slope = jnp.where(retreats, 0, jnp.where(trial.has_cooled, jnp.inf, trial.slope * jnp.maximum(boldness, E("BS", 0.25))))
    radius = next_radius(trial.radius, trial.step, slope, point.gradient, boldness)
    floor = price_floor(bidders, trial.prices)
    newton = newton_step(point, radius, 2 * floor, bidders.fixed is not None)
    rises = rises_after(bidders, sharing, newton.step)
    shares, memory = predict(sharing, rises)
    payments, missed, lost = None, newton.missed, 0.0
    if bidders.fixed is not None:
        x, y, spent, lost = payments_after(bidders, sharing, shares, newton.step)
        payments, missed = (x, y), trial.prices * bidders.c.size - spent
    shares = tuple(jnp.maximum(share, 0) for share in shares)
    step = short_of_walls(bidders, sharing, rises, trial.prices, newton.step, boldness)
    step = jnp.where(retreats, E("RS", 0.4) * trial.step, step)
    origin = jnp.where(retreats, trial.origin, trial.prices)
    prices = jnp.maximum(moved(origin, step, point.elasticity), floor)

    should_cool, is_settled = _assess(task, point, newton._replace(missed=missed))
    should_cool, is_settled = should_cool & ~retreats, is_settled & ~retreats & (lost <= E("LOST", 3.0) * task.tolerance * point.value)
    temperature = jnp.where(should_cool, _COOLING * trial.temperature, trial.temperature)
    # A colder D has other slopes, which say nothing of the step.
    slope = jnp.where(retreats, trial.slope, jnp.abs((point.gradient * step).sum()) + point.regret * E("RG", 0.0))
    if DEBUG: jax.debug.print("{} T {:.1e} D {:.7e} b {:.7e} reg {:.1e} gain {:.1e} pr {} g {} st {}", state.found.steps, trial.temperature/point.value, point.value, bound, point.regret/point.value, newton.gain/point.value, trial.prices, point.gradient/point.value, step, ordered=False)

    steps = state.found.steps + (~state.done).astype(jnp.int32)
    has_failed = ~jnp.isfinite(prices.sum()) | (steps >= _MAX_STEPS)
    done = state.done | is_settled | (bound <= task.cutoff) | has_failed
    # A lane that is done repeats its last trial while the others go on, so what it found needs no saving.
    following = select_tree(done, trial, _Trial(prices, temperature, memory, radius, step, slope, jnp.where(retreats, trial.value, point.value), boldness, origin, should_cool))
    return _State(Found(trial.prices, offers, newton.step, shares, payments, bound, steps), following, done)


def _assess(task: _Task, point: Point, newton: Newton) -> tuple[Array, Array]:
    """Whether to cool now, and whether the search has settled."""
    goal = task.tolerance * jnp.abs(point.value)
    missed = jnp.abs(newton.missed).sum()
    is_cold = point.regret <= goal
    is_near_minimum = newton.gain + E("MW",0.0) * missed <= _REGRETS_LEFT * point.regret + goal
    # Overspending at a price near 0 hardly moves the bound, but cutting it back would cost real rate.
    budgets = task.bidders.c.size * point.prices
    none_overspends = (-newton.missed <= _MISSED_TOLERANCES * task.tolerance * budgets).all()
    meets_budgets = (missed <= _MISSED_TOLERANCES * goal) & none_overspends
    return ~is_cold & is_near_minimum, is_cold & meets_budgets & (newton.gain <= goal)


def _start(task: _Task, prices: Array, temperature: Array) -> _State:
    """Its zeros come from `prices`, so that they are batched as it is, or `vmap` would retrace the loop."""
    zero = jnp.minimum(prices[0], 0)
    rows, row = (jnp.broadcast_to(zero, shape) for shape in (task.bidders.a.shape, task.bidders.c[None].shape))
    shares, step = (*[rows] * len(task.probes), row), jnp.broadcast_to(zero, prices.shape)
    offers = tuple(Offer(*[share] * len(Offer._fields)) for share in shares)
    payments = None if task.bidders.fixed is None else (row[0], row[0])
    found = Found(prices, offers, step, shares, payments, zero + jnp.inf, zero.astype(jnp.int32))
    return _State(found, _Trial(prices, temperature, shares, step + MAX_RADIUS, step, zero + jnp.inf, zero + jnp.inf, zero + 1, prices, zero < 0), zero < 0)
