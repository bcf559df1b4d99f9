"""Finds the prices with the least bound on a goal: damped Newton steps while the temperature falls.

A barrier keeps every price above 0, so the shares meet each limit with a little to spare. With the owners
fixed, each step also tries the powers that it leads to.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.bound.goal_bound import Prices, admissible, balance, level_bound, open_account, weighted
from marc_jax.bound.lagrangian import tighter
from marc_jax.bound.margin import margin_of
from marc_jax.model.utility import Utility
from marc_jax.numerics.primitives import TINY, select_tree
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.goals.guess import lifted
from marc_jax.search.goals.levels import Gauge, gauge_of, is_ratio, with_fair_level, with_ratio_level
from marc_jax.search.goals.market import Market, Standing
from marc_jax.search.goals.newton import cut_at_walls, goal_newton_step
from marc_jax.search.goals.recovery import (
    Powers,
    judged,
    least_payments,
    mended,
    shortfall_of,
    within_budgets,
)
from marc_jax.search.goals.system import (
    Use,
    as_vector,
    derivatives,
    from_vector,
    parts_of,
)
from marc_jax.search.shares import Point
from marc_jax.search.trust import Leg, Trust, review, set_out

#: Ends a search that never settles. One that does takes a few dozen steps at most, as a rule.
_MAX_STEPS = 100
#: Each cooling multiplies the temperature by this.
_COOLING = 0.2
#: It cools once the steps have no more than this many regrets left to gain: finer work would be redone.
_REGRETS_LEFT = 2
#: A ratio's level is renewed once they have no more than this share of its error left, and must be within
#: this many regrets before it cools.
_ERROR_LEFT, _ERROR_REGRETS = 0.3, 4
#: The barrier's weight on each price, in temperatures.
_BARRIER = 0.3
#: Among all sources, a bonus has this many for each subcarrier of a fair share. A source with rate to spare
#: then still bids above the temperature, and its shares and prices say what it needs.
_BONUS_BARRIER = 3
#: A first price is raised to its barrier by no more than this share of what bids see.
_MOST_LIFT = 0.1
#: A retreat keeps this share of the step that failed.
_RETREAT = 0.4
#: The temperature follows the worth of all rates, by at most this factor a step.
_MOST_RESIZING = 10
#: The balance cannot be resolved to fewer epsilons of its terms than this.
_FINEST_EPS = 8
#: Where a level is `enough`, prices need be no finer than this share of the bound's distance from it.
_SPARE_PRECISION = 0.01
#: Powers are good enough within this many precisions of the bound, beyond its margins.
_CLOSE_PRECISIONS = 2
#: Cold prices get this many more steps to yield such powers. Where the rate is not concave they may not.
_SPARE_STEPS = 4
#: The last powers are mended if they miss a demand, and the best are this many precisions from the bound.
_WORTH_MENDING = 8
#: The margins of a bound's terms add up to about this many of their size.
_MARGINS = 1.5


class Priced(NamedTuple):
    """`standing` has the last prices tried, the offers there, and the shares after the next step.

    `following` are the last prices that gave about the least bound, after their step if that was short.

    `powers` are the best that were found, or None unless the owners are fixed.
    """

    standing: Standing
    following: Prices
    gauge: Gauge
    bound: Array
    powers: Powers | None
    steps: Array


class _Task(NamedTuple):
    """What stays the same from step to step."""

    market: Market
    utility: Utility
    first_level: Array
    precision: Array
    cutoff: Array
    enough: Array


class _Trial(NamedTuple):
    """What to evaluate next. `warmth` is the temperature over a subcarrier's part of `size`.

    `loss` is the rate that each source's real powers fell short of its shares by, and is asked for on top.
    `stride` is the last step of a ratio's level.
    """

    prices: Prices
    warmth: Array
    size: Array
    stride: Array
    loss: Array
    memory: tuple[Array, ...]
    leg: Leg
    trust: Trust
    cold_steps: Array


class _View(NamedTuple):
    """A trial, evaluated. `bidders` have its weights; `here` is its own bound, and `bound` the least."""

    bidders: Bidders
    here: Array
    bound: Array
    sharing: Any
    use: Use
    gauge: Gauge
    barrier: Array
    point: Point


class _Stage(NamedTuple):
    """How far the steps have come at this temperature and level. `goal` is the precision, in balance."""

    goal: Array
    is_near: Array
    is_cold: Array
    should_cool: Array
    should_relevel: Array
    is_settled: Array


class _State(NamedTuple):
    found: Priced
    trial: _Trial
    tried: Powers | None
    done: Array


def blur_of(gauge: Gauge) -> Array:
    """The share of the level that the bound's margins take."""
    return _MARGINS * margin_of(gauge.size) * gauge.size / gauge.leverage


def search_goal_prices(
    market: Market,
    utility: Utility,
    prices: Prices,
    warmth: Array | float,
    precision: Array,
    cutoff: Array,
    enough: Array,
) -> Priced:
    """Descend from `prices` until the bound is within `precision` of its least, or at most `cutoff`.

    With the owners fixed it also ends once powers reach the level `enough`. Every evaluation is a valid
    bound, so the least seen is returned. At an infinite `cutoff` it takes no step.
    """
    task = _Task(market, utility, prices.level, precision, cutoff, enough)
    step, start = functools.partial(_step, task), _start(task, prices, warmth)
    found, trial, tried, _ = jax.lax.while_loop(lambda state: in_any_lane(~state.done), step, start)
    found = found._replace(standing=market.standing(utility, found.standing, trial.memory))
    if found.powers is None or tried is None:
        return found
    is_wanted = (found.bound > jnp.maximum(cutoff, found.powers.level * (1 + _WORTH_MENDING * precision))) & (
        found.steps > 0
    )
    tried = mended(market.open_protocol, market.links(tried.relay), utility, tried, is_wanted)
    return found._replace(
        powers=select_tree(is_wanted & (tried.level > found.powers.level), tried, found.powers)
    )


def _step(task: _Task, state: _State) -> _State:
    """Evaluate the trial, and choose the next prices, level and temperature."""
    market, utility, trial, prices = task.market, task.utility, state.trial, state.trial.prices
    view, parts = _evaluate(task, trial, state.found.bound), parts_of(utility, prices)
    point, gauge = view.point, view.gauge
    trust, retreats = review(trial.trust, trial.leg, point, 0)
    retreats |= ~jnp.isfinite(point.value + point.gradient.sum()) & jnp.isfinite(trial.leg.value)
    step, gain = goal_newton_step(point, view.barrier, parts, trust.radius, trial.size)
    seen = parts.seen(step)
    rises, shares, memory = market.forecast(view.sharing, seen)
    stage = _assess(task, trial, view, jnp.where(retreats, jnp.inf, gain))

    powers, tried, loss, is_settled = state.found.powers, None, trial.loss, stage.is_settled
    if powers is not None:
        tried, shortfall = _try_powers(task, prices, view, shares, seen)
        powers = select_tree(~state.done & (tried.level > powers.level), tried, powers)
        leeway = _CLOSE_PRECISIONS * stage.goal / gauge.leverage + blur_of(gauge)
        is_near, is_close = stage.is_near, powers.level >= (1 - leeway) * view.bound
        if market.has_choice is not None:
            # What tied routes lose is for a search with the routes fixed to make up.
            is_near, is_close = is_near & ~market.has_choice, is_close | market.has_choice
        loss = jnp.where(is_near, shortfall, loss)
        is_settled = (is_settled & is_close) | (powers.level >= task.enough)

    excess = market.wall_excess(view.sharing, rises, prices.charged(utility), trust.boldness)
    taken = cut_at_walls(step, excess, view.use.earned)
    # Values at another level say nothing of the step.
    value = jnp.where(stage.should_relevel, jnp.inf, point.value - (prices.bonus * (loss - trial.loss)).sum())
    is_restaged = stage.should_cool | stage.should_relevel
    onward = Leg(point.prices, value, taken, jnp.abs((point.gradient * taken).sum()), is_restaged)
    back = trial.leg._replace(step=_RETREAT * trial.leg.step, has_cooled=is_restaged)
    leg = select_tree(retreats, back, onward)
    moved = from_vector(leg.origin * (1 + leg.step), prices.level, prices.bonus.size)
    spent = view.use.paid / (prices.charged(utility) * market.bidders.budget)
    relevelled = with_ratio_level(utility, moved, gauge, spent, trial.stride, view.bound)
    moved, stride = select_tree(stage.should_relevel, relevelled, (moved, trial.stride))
    resized = jnp.clip(gauge.size, trial.size / _MOST_RESIZING, trial.size * _MOST_RESIZING)
    after = _Trial(
        with_fair_level(utility, admissible(moved, market.bidders, utility)),
        jnp.where(stage.should_cool, _COOLING * trial.warmth, trial.warmth),
        jnp.where(retreats, trial.size, resized),
        stride,
        loss,
        memory,
        leg,
        trust,
        trial.cold_steps + (stage.is_near & stage.is_cold).astype(jnp.int32),
    )

    steps = state.found.steps + (~state.done).astype(jnp.int32)
    gives_up = (
        ~jnp.isfinite(as_vector(moved).sum()) | (steps >= _MAX_STEPS) | (after.cold_steps > _SPARE_STEPS)
    )
    done = state.done | is_settled | (view.bound <= task.cutoff) | gives_up
    following = from_vector(
        point.prices * (1 + jnp.where(stage.is_near, step, 0)), prices.level, prices.bonus.size
    )
    # These become derivatives, so a long last step, or a search that strays in the end, must not count.
    is_tight = view.here <= view.bound * (1 + _CLOSE_PRECISIONS * stage.goal / gauge.leverage)
    following = select_tree(is_tight & ~state.done, following, state.found.following)
    shares = tuple(share.clip(0) for share in shares)
    found = Priced(Standing(prices, view.sharing.offers, shares), following, gauge, view.bound, powers, steps)
    # A lane that is done repeats its last trial while the others go on, so what it found needs no saving.
    return _State(found, select_tree(done, trial, after), tried, done)


def _evaluate(task: _Task, trial: _Trial, bound: Array) -> _View:
    market, utility, prices, budget = task.market, task.utility, trial.prices, task.market.bidders.budget
    bidders, charged = weighted(market.bidders, prices.weights(utility)), prices.charged(utility)
    account, modes = open_account(market.protocol, market.bidders, utility, prices)
    here, total = level_bound(utility, account, prices.level), balance(utility, account, prices.level)
    bound = tighter(bound, here)
    temperature = trial.warmth * trial.size / budget
    sharing = market.share(bidders, modes, charged, trial.memory, temperature)
    use = market.use(bidders, sharing)

    sources = prices.bonus.size
    on_bonus = _BARRIER if bidders.fixed is not None else _BONUS_BARRIER * budget / sources
    barrier = jnp.append(
        jnp.where(utility.is_needy, on_bonus * temperature, 0),
        jnp.full(charged.size + 1, _BARRIER * temperature),
    )
    slack, hessian = derivatives(utility, prices, use, budget, trial.loss)
    value = total - (prices.bonus * trial.loss).sum()
    value += jnp.where(utility.is_fair, jnp.log(prices.level / task.first_level), 0)
    regret = use.regret + barrier.sum() + _noise(trial)
    point = Point(as_vector(prices), value, regret, slack - barrier, hessian, jnp.zeros_like(slack))
    gauge = gauge_of(utility, prices, total, bound, (use.paid / charged * utility.costs).sum())
    return _View(bidders, here, bound, sharing, use, gauge, barrier, point)


def _try_powers(task: _Task, prices: Prices, view: _View, shares: Any, seen: Array) -> tuple[Powers, Array]:
    """The powers that a step leads to, and their shortfall."""
    protocol, utility, least = (
        task.market.open_protocol,
        task.utility,
        least_payments(view.bidders, task.utility, view.use),
    )
    links, p, q, promised = task.market.draft(view.sharing, shares, seen, prices.charged(utility), least)
    tried = judged(protocol, links, utility, *within_budgets(protocol, links, utility, p, q))
    return tried, shortfall_of(view.bidders, prices.weights(utility), promised, tried)


def _noise(trial: _Trial) -> Array:
    return _FINEST_EPS * float(jnp.finfo(trial.size.dtype).eps) * trial.size


def _assess(task: _Task, trial: _Trial, view: _View, gain: Array) -> _Stage:
    precision, error = task.precision, jnp.abs(view.gauge.error)
    if view.bidders.fixed is None:
        precision = jnp.fmax(precision, _SPARE_PRECISION * (1 - task.enough / view.bound))
    goal, regret = (
        jnp.maximum(precision * view.gauge.leverage, _noise(trial)),
        view.point.regret - _noise(trial),
    )
    left, is_cold = _REGRETS_LEFT * regret + goal, regret <= goal
    should_cool = (gain <= left) & ~is_cold & (error <= _ERROR_REGRETS * regret + goal)
    # Near a wall the damping hides how much is left to gain.
    unmet = jnp.abs(view.point.gradient).sum()
    should_relevel = is_ratio(task.utility) & (
        (gain <= left) | (jnp.maximum(gain, unmet) <= _ERROR_LEFT * error)
    )
    is_settled = is_cold & (gain <= goal) & (error <= goal)
    return _Stage(goal, gain <= left, is_cold, should_cool, should_relevel, is_settled)


def _start(task: _Task, prices: Prices, warmth: Array | float) -> _State:
    """Its zeros come from `prices`, so that they are batched as it is, or `vmap` would retrace the loop."""
    utility, bidders, budget = task.utility, task.market.bidders, task.market.bidders.budget
    zero = jnp.minimum(prices.level, 0)
    budgets = jnp.append(prices.source, prices.relay).sum() * budget + prices.total * utility.total
    gauge = gauge_of(utility, prices, prices.level, prices.level, zero)
    size = gauge.size + jnp.where(is_ratio(utility), budgets, 0) + TINY
    barrier = _BARRIER * warmth * size / budget
    prices = lifted(utility, prices, budget, barrier, _MOST_LIFT)._replace(
        relay=jnp.maximum(prices.relay, barrier / budget),
        total=jnp.maximum(prices.total, barrier / (utility.total + TINY)),
    )
    prices = with_fair_level(utility, admissible(prices, bidders, utility))
    (offers, shares), (leg, trust) = task.market.blank(zero), set_out(as_vector(prices), zero)
    row = jnp.broadcast_to(zero, bidders.c.shape)
    relay = None if bidders.routes is None else row.astype(jnp.int32)
    none, count = jnp.broadcast_to(zero, prices.bonus.shape), zero.astype(jnp.int32)
    powers = None if bidders.fixed is None else Powers(row, row, none, zero - 1, relay)
    found = Priced(Standing(prices, offers, shares), prices, gauge, zero + jnp.inf, powers, count)
    trial = _Trial(prices, warmth + zero, size, zero, none, shares, leg, trust, count)
    return _State(found, trial, powers, found.bound <= task.cutoff)
