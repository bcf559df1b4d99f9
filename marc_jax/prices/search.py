"""Finds the prices with the least bound: damped Newton steps in the log-prices as the temperature falls."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.prices.lagrangian import Point, hold_auction, summarise
from marc_jax.prices.market import Market
from marc_jax.prices.newton import damped_steps
from marc_jax.protocols import Protocol
from marc_jax.protocols.formulas import LARGEST_GAIN

_MAX_STEPS = 80
_COOLING = 0.25
_MAX_RADIUS = 2.5


class Found(NamedTuple):
    prices: Array
    temperature: Array
    bound: Array
    steps: Array


class _Search(NamedTuple):
    """The last accepted prices with their `point` and `temperature`, and the trial that comes next."""

    prices: Array
    temperature: Array
    point: Point
    trial: Array
    trial_temperature: Array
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
    gains = jnp.append(market.collect(market.w * (market.a + market.b)), market.c.sum())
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

    def evaluate(trial: Array, temperature: Array) -> Point:
        return summarise(market, hold_auction(protocol, market, trial, temperature), trial, temperature)

    def step(last: _Search) -> _Search:
        new = evaluate(last.trial, last.trial_temperature)
        bound = jnp.where(new.bound < last.bound, new.bound, last.bound)

        # Smoothing is convex in the temperature, which limits the old point's value at the new one.
        cooled = last.trial_temperature / last.temperature
        to_beat = last.point.value + (last.point.smoothed - last.point.value) * cooled
        moved = jnp.log(last.trial / last.prices)
        uphill = new.gradient * (1 - last.prices / last.trial)
        improved = (new.smoothed <= to_beat + 4 * eps * jnp.abs(to_beat)) | (uphill.sum() <= 0)
        accepted = improved & jnp.isfinite(new.hessian.sum() + new.smoothed)
        prices, temperature, point = jax.tree.map(
            lambda one, other: jnp.where(accepted, one, other),
            (last.trial, last.trial_temperature, new),
            (last.prices, last.temperature, last.point),
        )
        # After a failure the prices that overshot most get the tightest rein.
        blamed = ~(uphill < 0.1 * uphill.max())
        shrunk = jnp.where(blamed, 0.3 * jnp.abs(moved), jnp.minimum(last.radius, 0.7 * jnp.abs(moved).max()))
        radius = jnp.where(
            accepted, jnp.where(uphill > 0, 1.5, 3.0).astype(moved.dtype) * last.radius, shrunk
        )
        radius = jnp.clip(radius, 4 * eps, _MAX_RADIUS)

        gradient = jnp.where((prices <= floor) & (point.gradient > 0), 0, point.gradient)
        both = jnp.stack([gradient, point.drift])
        stay, follow = damped_steps(point, both, radius)
        # A step that the damping held back says little about what is left to gain.
        left = (
            -(gradient * stay).sum() + (jnp.abs(gradient) * jnp.minimum(jnp.abs(stay) / radius, 1) ** 4).sum()
        )
        goal = tolerance * jnp.abs(point.value)
        cool = accepted & (point.regret > goal) & (left <= 2 * point.regret)
        settled = (point.regret <= goal) & (
            left <= jnp.maximum(jnp.minimum(goal, temperature / 4), goal / 16)
        )
        move = jnp.where(cool, stay - (1 - _COOLING) * follow, stay)
        move /= jnp.maximum(jnp.abs(move / radius).max() / 2, 1)
        trial = jnp.maximum(prices * jnp.exp(move), floor)
        stuck = ~jnp.isfinite(trial.sum())
        done = settled | stuck | (bound <= cutoff) | (last.steps + 1 >= _MAX_STEPS)
        next_temperature = jnp.where(cool, _COOLING * temperature, temperature)
        return _Search(
            prices, temperature, point, trial, next_temperature, radius, bound, last.steps + 1, done
        )

    temperature = warmth * prices.sum()
    infinite, zeros = jnp.full_like(temperature, jnp.inf), jnp.zeros_like(prices)
    nothing = Point(infinite, infinite, infinite, infinite, zeros, jnp.diag(zeros), zeros)
    first = _Search(
        prices,
        temperature,
        nothing,
        prices,
        temperature,
        zeros + _MAX_RADIUS,
        infinite,
        jnp.int32(0),
        cutoff == jnp.inf,
    )
    last = jax.lax.while_loop(lambda search: ~search.done, step, first)
    return Found(last.prices, last.temperature, last.bound, last.steps)
