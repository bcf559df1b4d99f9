"""Finds the prices with the least bound: damped Newton steps in the log-prices as the temperature falls."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.kernel import in_any_lane
from marc_jax.prices.lagrangian import Auction, Point, blank_auction, hold_auction, summarise
from marc_jax.prices.market import Market
from marc_jax.prices.newton import damped_steps
from marc_jax.primitives import row_sum
from marc_jax.protocols import Protocol
from marc_jax.protocols.formulas import LARGEST_GAIN

_MAX_STEPS = 80
_COOLING = 0.25
_MAX_RADIUS = 2.5


class Found(NamedTuple):
    """The last prices tried, the auction there and the Newton step that would come next; the least bound."""

    prices: Array
    temperature: Array
    auction: Auction
    step: Array
    bound: Array
    steps: Array


class _Accepted(NamedTuple):
    prices: Array
    temperature: Array
    point: Point


class _Search(NamedTuple):
    accepted: _Accepted
    trial: Array
    temperature: Array
    auction: Auction
    step: Array
    radius: Array
    bound: Array
    steps: Array
    done: Array


def first_prices(protocol: Protocol, market: Market) -> Array:
    """A guess from water-filling's rule that a subcarrier pays w SNR/(1 + SNR), favouring the strong ones."""
    subcarriers = market.c.size
    counts = market.collect(jnp.ones_like(market.a))
    if market.fixed is None:
        counts = counts / counts.size
    counts = jnp.maximum(counts, 1)
    power = market.spread(subcarriers / counts)
    snr = protocol.snr(market.a * power, market.b * power, market.c)
    paid = snr / (1 + snr)
    total = market.collect(paid)
    typical = market.collect(market.w * paid * (paid / market.spread(jnp.where(total > 0, total, 1))))
    worth = typical * counts / subcarriers
    if not protocol.uses_relay:
        return jnp.append(worth, jnp.zeros_like(worth[0]))
    return jnp.append(0.7 * worth, 0.3 * worth.sum())


def price_floor(market: Market, prices: Array) -> Array:
    """Prices too low to matter to the bound, yet high enough that gain / price stays in range."""
    gains = jnp.append(market.collect(market.w * (market.a + market.b)), row_sum(market.c))
    negligible = float(jnp.finfo(prices.dtype).eps) / 64 * prices.sum()
    return jnp.maximum(gains / LARGEST_GAIN[prices.dtype.name], jnp.maximum(negligible, 1e-32))


def search_prices(
    protocol: Protocol, market: Market, prices: Array, warmth: Array | float, tolerance: float, cutoff: Array
) -> Found:
    """Descend from `prices` until the bound is within `tolerance` of its least, or at most `cutoff`.

    `warmth` is the first temperature over the mean payment for a subcarrier. Every evaluation is a valid
    bound, so the least seen is returned whether or not the search settles.
    """
    floor = price_floor(market, prices)
    prices = jnp.maximum(prices, floor)
    eps = float(jnp.finfo(prices.dtype).eps)

    def step(last: _Search) -> _Search:
        auction = hold_auction(protocol, market, last.trial, last.temperature)
        new = _Accepted(
            last.trial, last.temperature, summarise(market, auction, last.trial, last.temperature)
        )
        bound = jnp.where(new.point.bound < last.bound, new.point.bound, last.bound)
        accepted, radius = _judge(last.accepted, new, last.radius)
        kept = jax.tree.map(lambda one, other: jnp.where(accepted, one, other), new, last.accepted)
        prices, temperature, point = kept
        radius = jnp.where(last.done, last.radius, jnp.clip(radius, 4 * eps, _MAX_RADIUS))

        gradient = jnp.where((prices <= floor) & (point.gradient > 0), 0, point.gradient)
        stay, follow = damped_steps(point, jnp.stack([gradient, point.drift]), radius)
        # A step that the damping held back says little about what is left to gain.
        left = (jnp.abs(gradient) * jnp.minimum(jnp.abs(stay) / radius, 1) ** 4 - gradient * stay).sum()
        goal = tolerance * jnp.abs(point.value)
        cool = accepted & (point.regret > goal) & (left <= 2 * point.regret)
        settled = accepted & (point.regret <= goal) & (left <= jnp.clip(temperature / 4, goal / 16, goal))
        move = jnp.where(cool, stay - (1 - _COOLING) * follow, stay)
        move /= jnp.maximum(jnp.abs(move / radius).max() / 2, 1)
        trial = jnp.maximum(prices * jnp.exp(move), floor)

        steps = last.steps + (~last.done).astype(jnp.int32)
        done = last.done | settled | ~jnp.isfinite(trial.sum()) | (bound <= cutoff) | (steps >= _MAX_STEPS)
        # A lane that is done repeats its last trial while the others go on, so its auction needs no saving.
        return _Search(
            kept,
            jnp.where(done, last.trial, trial),
            jnp.where(done, last.temperature, jnp.where(cool, _COOLING * temperature, temperature)),
            auction,
            jnp.where(last.done, last.step, jnp.where(accepted, stay, 0)),
            radius,
            bound,
            steps,
            done,
        )

    temperature = warmth * prices.sum()
    infinite, zeros = jnp.full_like(temperature, jnp.inf), jnp.zeros_like(prices)
    nothing = _Accepted(prices, temperature, Point(*[infinite] * 4, zeros, jnp.diag(zeros), zeros))
    blank = blank_auction(protocol, market)
    first = _Search(
        nothing,
        prices,
        temperature,
        blank,
        zeros,
        zeros + _MAX_RADIUS,
        infinite,
        jnp.int32(0),
        jnp.array(False),
    )
    last = jax.lax.while_loop(lambda search: in_any_lane(~search.done), step, first)
    return Found(last.trial, last.temperature, last.auction, last.step, last.bound, last.steps)


def _judge(old: _Accepted, new: _Accepted, radius: Array) -> tuple[Array, Array]:
    """Whether the trial is progress, and how far each log-price may move next."""
    # Smoothing is convex in the temperature, which limits the old point's value at the new one.
    smoothing = (old.point.smoothed - old.point.value) * (new.temperature / old.temperature)
    to_beat = old.point.value + smoothing + 4 * float(jnp.finfo(radius.dtype).eps) * jnp.abs(old.point.value)
    uphill = new.point.gradient * (1 - old.prices / new.prices)
    improved = (new.point.smoothed <= to_beat) | (uphill.sum() <= 0)
    accepted = improved & jnp.isfinite(new.point.hessian.sum() + new.point.smoothed)
    # After a failure the prices that overshot most get the tightest rein.
    moved = jnp.abs(jnp.log(new.prices / old.prices))
    shrunk = jnp.where(uphill < 0.1 * uphill.max(), jnp.minimum(radius, 0.7 * moved.max()), 0.3 * moved)
    return accepted, jnp.where(accepted, jnp.where(uphill > 0, 1.5 * radius, 3 * radius), shrunk)
