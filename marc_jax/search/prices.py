"""Finds the prices with the least bound: damped Newton steps while the temperature falls."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.bound.corners import Corner, where_faint
from marc_jax.bound.lagrangian import lagrangian_bound, tighter
from marc_jax.model.protocols import Protocol
from marc_jax.numerics.primitives import row_sum, select_tree
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.forecast import Payments, forecast, payments_after
from marc_jax.search.guess import price_floor, typical_payment
from marc_jax.search.newton import Newton, moved, newton_step
from marc_jax.search.offers import Offer, make_offers, plan_probes
from marc_jax.search.shares import Point, differentiate, share_subcarriers
from marc_jax.search.trust import Leg, Trust, review, set_out
from marc_jax.search.walls import short_of_walls

#: Ends a search that never settles. One that does takes a few dozen steps at most, as a rule.
_MAX_STEPS = 120
#: Most nodes below the root fall to their cutoff within this many steps. The rest take about a dozen.
_HURRIED_STEPS = 3
#: Each cooling multiplies the temperature by this. Less takes fewer stages, but starts each further off.
_COOLING = 0.15
#: It cools once the steps have no more than this many regrets left to gain: finer work would be redone.
_REGRETS_LEFT = 2
#: The budgets may be missed by this many tolerances, which the recovery of the powers then pays in rate;
#: and by this many where the shares are only to be rounded.
_MISSED_TOLERANCES, _MISSED_BEFORE_ROUNDING = 2, 30
#: The last step may shift the shares to offers that lose this many tolerances.
_LOST_TOLERANCES = 3
#: A retreat keeps this share of the step that failed.
_RETREAT = 0.4
#: A price within this many floors stays there while it wants to fall, though the floor moves with the others.
_PINNED_FLOORS = 2


class Found(NamedTuple):
    """The last prices tried and the offers there; the next step and the shares after it; the least bound.

    `payments` is None unless the owners are fixed.
    """

    prices: Array
    offers: tuple[Offer, ...]
    step: Array
    shares: tuple[Array, ...]
    payments: Payments | None
    bound: Array
    steps: Array


class _Task(NamedTuple):
    """What stays the same from step to step."""

    protocol: Protocol
    bidders: Bidders
    probes: tuple[Corner, ...]
    needs_corners: Array | None
    tolerance: Array | float
    cutoff: Array
    unchecked_gain: Array | float
    most_steps: Array | int


class _Trial(NamedTuple):
    """What to evaluate next, and the leg that leads there."""

    prices: Array
    temperature: Array
    memory: tuple[Array, ...]
    leg: Leg
    trust: Trust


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
    unchecked_gain: Array | float = 1,
    is_hurried: Array | None = None,
) -> Found:
    """Descend from `prices` until the bound is within `tolerance` of its least, or at most `cutoff`.

    `relative_temperature` is the first temperature over the mean payment for a subcarrier. Every evaluation
    is a valid bound, so the least seen is returned whether or not the search settles. The step that would
    come next may still promise `unchecked_gain` tolerances. At an infinite `cutoff` it takes no step.
    """
    prices = jnp.maximum(prices, price_floor(bidders, prices))
    needs_corners = None
    if bidders.corners is not None:
        faint = row_sum((where_faint(bidders.corners, bidders.w) & bidders.present).astype(prices.dtype))
        needs_corners = in_any_lane(faint.max() > 0)
    most_steps = (
        _MAX_STEPS if is_hurried is None else jnp.where(is_hurried, jnp.int32(_HURRIED_STEPS), _MAX_STEPS)
    )
    probes = plan_probes(protocol, bidders)
    task = _Task(protocol, bidders, probes, needs_corners, tolerance, cutoff, unchecked_gain, most_steps)
    start = _start(task, prices, relative_temperature * typical_payment(prices, bidders.budget))
    step = functools.partial(_step, task)
    return jax.lax.while_loop(lambda state: in_any_lane(~state.done), step, start).found


def _step(task: _Task, state: _State) -> _State:
    """Evaluate the trial, and choose the next prices and temperature."""
    bidders, trial = task.bidders, state.trial
    bound, offers = _evaluate(task, trial.prices)
    bound = tighter(state.found.bound, bound)
    sharing = share_subcarriers(bidders, offers, trial.memory, trial.temperature)
    point = differentiate(bidders, sharing, trial.prices)

    trust, retreats = review(trial.trust, trial.leg, point, task.tolerance)
    floor = price_floor(bidders, trial.prices)
    newton = newton_step(point, trust.radius, _PINNED_FLOORS * floor, bidders.fixed is not None)
    rises, shares, memory = forecast(bidders, sharing, newton.step)
    payments = None
    if bidders.fixed is not None:
        payments = payments_after(bidders, sharing, shares, newton.step)
    should_cool, is_settled = (flag & ~retreats for flag in _assess(task, point, newton, payments))

    step = short_of_walls(bidders, sharing, rises, trial.prices, newton.step, trust.boldness)
    onward = Leg(trial.prices, point.value, step, jnp.abs((point.gradient * step).sum()), should_cool)
    leg = select_tree(
        retreats, trial.leg._replace(step=_RETREAT * trial.leg.step, has_cooled=should_cool), onward
    )
    prices = jnp.maximum(moved(leg.origin, leg.step, point.elasticity), floor)
    temperature = jnp.where(should_cool, _COOLING * trial.temperature, trial.temperature)

    steps = state.found.steps + (~state.done).astype(jnp.int32)
    has_failed = ~jnp.isfinite(prices.sum()) | (steps >= task.most_steps)
    done = state.done | is_settled | (bound <= task.cutoff) | has_failed
    # A lane that is done repeats its last trial while the others go on, so what it found needs no saving.
    following = select_tree(done, trial, _Trial(prices, temperature, memory, leg, trust))
    shares = tuple(jnp.maximum(share, 0) for share in shares)
    return _State(Found(trial.prices, offers, newton.step, shares, payments, bound, steps), following, done)


def _evaluate(task: _Task, prices: Array) -> tuple[Array, tuple[Offer, ...]]:
    """The bound and the offers. Corners are left out where they would cut nothing, as they are dear."""

    def among(bidders: Bidders) -> tuple[Array, tuple[Offer, ...]]:
        bound, modes = lagrangian_bound(task.protocol, bidders, prices)
        return bound, make_offers(bidders, modes, task.probes, prices)

    if task.needs_corners is None:
        return among(task.bidders)
    uncut = task.bidders._replace(corners=None)
    return jax.lax.cond(task.needs_corners, lambda: among(task.bidders), lambda: among(uncut))


def _assess(task: _Task, point: Point, newton: Newton, payments: Payments | None) -> tuple[Array, Array]:
    """Whether to cool now, and whether the search has settled."""
    goal, budgets = task.tolerance * jnp.abs(point.value), task.bidders.budget * point.prices
    is_cold = point.regret <= goal
    is_near_minimum = newton.gain <= _REGRETS_LEFT * point.regret + goal
    missed = newton.missed if payments is None else budgets - payments.spent
    leeway = _MISSED_BEFORE_ROUNDING if payments is None else _MISSED_TOLERANCES
    # Overspending at a price near 0 hardly moves the bound, but cutting it back would cost real rate.
    none_overspends = (-missed <= leeway * task.tolerance * budgets).all()
    meets_budgets = (jnp.abs(missed).sum() <= leeway * goal) & none_overspends
    is_settled = is_cold & meets_budgets & (newton.gain <= task.unchecked_gain * goal)
    if payments is not None:
        is_settled &= payments.regret <= _LOST_TOLERANCES * goal
    return ~is_cold & is_near_minimum, is_settled


def _start(task: _Task, prices: Array, temperature: Array) -> _State:
    """Its zeros come from `prices`, so that they are batched as it is, or `vmap` would retrace the loop."""
    zero = jnp.minimum(prices[0], 0)
    rows, row = (
        jnp.broadcast_to(zero, shape) for shape in (task.bidders.a.shape, task.bidders.c[None].shape)
    )
    shares, (leg, trust) = (*[rows] * len(task.probes), row), set_out(prices, zero)
    offers = tuple(Offer(*[share] * len(Offer._fields)) for share in shares)
    payments = None if task.bidders.fixed is None else Payments(shares, shares, leg.step, zero)
    found = Found(prices, offers, leg.step, shares, payments, zero + jnp.inf, zero.astype(jnp.int32))
    return _State(found, _Trial(prices, temperature, shares, leg, trust), found.bound <= task.cutoff)
