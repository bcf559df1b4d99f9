"""Looks for terms that make the bound of `counting.py` tight. The bound holds whatever it finds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Market
from marc_jax.bound.counting import Terms, side_signs
from marc_jax.bound.lagrangian import sum_of
from marc_jax.numerics.primitives import first_maximum, row_sum, stored
from marc_jax.search.guess import price_floor
from marc_jax.search.prices import Found

_SHORTLIST = 12
_RENT_ROUNDS = 5
_BISECTIONS = 9


class _Shortlist(NamedTuple):
    """Each source's closest contests, `[R, 1, K]`, and totals `[K]` for the subcarriers it surely keeps."""

    value: Array
    x: Array
    hxx: Array
    unspent: Array
    curvature: Array
    room: Array


class _Choice(NamedTuple):
    """For each side and source: its profit, and on the shortlist each gain and whether it is taken."""

    profit: Array
    slope: Array
    gain: Array
    taken: Array
    best_left: Array
    worst_taken: Array


class _Round(NamedTuple):
    """The rents offered, each side's answer to them, and how keen each source then is on each subcarrier."""

    rent: Array
    shift: Array
    fees: Array
    keenness: Array
    next_rent: Array


def negotiate(market: Market, found: Found) -> tuple[Terms, Array]:
    """Terms near the best, and each subcarrier's keenest source under them.

    It works on a model in which each bid follows its price as water-filling would.
    """
    assert market.allowed is not None
    prices = found.prices
    value, x, hxx = (
        stored(jnp.where(market.allowed, found.auction.of_best_mode(part), 0))
        for part in ("value", "x", "hxx")
    )
    subcarriers, rows = value.shape[1], jnp.arange(len(value), dtype=jnp.int32)
    share = sum_of(found.auction.shares)
    # Subcarriers much cheaper than the contested ones would fill up the count for free.
    contest = share * (1 - share) * x
    counted = x > stored(0.2 * row_sum(contest * x) / (row_sum(contest) + 1e-30))[:, None]
    limit = jnp.floor(row_sum(jnp.where(counted, share, 0)))

    rent = _midpoint_of_best_two(value)
    distance = jnp.where(counted, abs(value - rent), jnp.inf)
    columns, is_contest, rest = _least(distance, min(_SHORTLIST, subcarriers))
    kept = (value > rent) & ~(counted & jnp.isinf(rest))
    kept_x, kept_hxx, kept_count = (
        row_sum(jnp.where(kept, part, 0)) for part in (x, hxx, counted.astype(x.dtype))
    )
    out_of_reach = 4 * (value + x).max()
    shortlist = _Shortlist(
        jnp.where(is_contest, value[rows, columns], -out_of_reach)[:, None],
        jnp.where(is_contest, x[rows, columns], 0)[:, None],
        jnp.where(is_contest, hxx[rows, columns], 0)[:, None],
        prices[:-1] * subcarriers - kept_x,
        kept_hxx,
        jnp.stack([limit, limit + 1]) - kept_count,
    )
    # One subcarrier more or less moves ln(price) by about its payment over the curvature.
    payment = shortlist.x.max((0, 1))
    reach = 1.5 * payment / (row_sum(share * hxx) + 0.4 * payment + 1e-30)

    def bargain(_: Array, last: _Round) -> _Round:
        rent = last.next_rent
        offers = shortlist._replace(value=shortlist.value - rent[columns][:, None])
        shift, choice = _best_shift(offers, reach, out_of_reach)
        # What a subcarrier adds to a source's better side. The rent moves to between the two best offers.
        edge = choice.gain - jnp.where(choice.taken, choice.best_left, choice.worst_taken)
        added = (choice.profit + jnp.minimum(edge, 0)).max(1) - (choice.profit - jnp.maximum(edge, 0)).max(1)
        keenness = (
            (value - rent).at[rows, jnp.where(is_contest, columns, subcarriers)].set(added, mode="drop")
        )
        fee = abs(choice.best_left + choice.worst_taken) / 2
        return _Round(
            rent, shift, fee, keenness, jnp.maximum(rent + 0.9 * _midpoint_of_best_two(keenness), 0)
        )

    zeros = 0 * shortlist.room
    first = _Round(rent, zeros, zeros, value, jnp.maximum(rent, 0))
    last = jax.lax.fori_loop(jnp.int32(0), jnp.int32(_RENT_ROUNDS), bargain, first)
    shifted = jnp.maximum(prices[:-1] * jnp.exp(last.shift), price_floor(market, prices)[:-1])
    keenest = first_maximum(jnp.where(market.allowed, last.keenness, -jnp.inf))
    return Terms(last.rent, counted, limit, shifted, last.fees, prices[-1]), keenest


def _best_shift(offers: _Shortlist, reach: Array, out_of_reach: Array) -> tuple[Array, _Choice]:
    """The change in ln(price) that leaves each side the least profit, by bisection, and the choice there."""

    def choose(shift: Array) -> _Choice:
        rise = jnp.expm1(shift)
        gain = stored(offers.value - offers.x * rise + offers.hxx * (rise - shift))
        within = (gain[:, None] > gain).sum(0, dtype=gain.dtype) < offers.room
        ends = jnp.where(within, -out_of_reach, gain).max(0), jnp.where(within, gain, out_of_reach).min(0)
        signs = side_signs(gain)
        best_left, worst_taken = (signs * jnp.maximum(signs * end, 0) for end in ends)
        taken = jnp.where(signs > 0, within & (gain > 0), within | (gain > 0))
        profit = offers.unspent * rise + offers.curvature * (rise - shift) + jnp.where(taken, gain, 0).sum(0)
        bend = rise / (1 + rise)
        slope = offers.unspent + offers.curvature * bend
        slope += jnp.where(taken, offers.hxx * bend - offers.x, 0).sum(0)
        return _Choice(profit, slope, gain, taken, best_left, worst_taken)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        shift, step = bracket
        return shift - step * jnp.sign(choose(shift).slope), step / 2

    shift = jax.lax.fori_loop(jnp.int32(0), jnp.int32(_BISECTIONS), halve, (0 * offers.room, reach / 2))[0]
    return shift, choose(shift)


def _least(distance: Array, count: int) -> tuple[Array, Array, Array]:
    """The columns of each row's least entries, `[count, K]`, which are finite, and the array without them."""
    index = jnp.arange(distance.shape[1], dtype=jnp.int32)

    def take(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        least = left.min(1, keepdims=True)
        column = jnp.where(left <= least, index.astype(left.dtype), index.size - 1).min(1).astype(jnp.int32)
        return jnp.where(index == column[:, None], jnp.inf, left), (column, jnp.isfinite(least[:, 0]))

    rest, (columns, is_finite) = jax.lax.scan(take, distance, length=count)
    return columns, is_finite, rest


def _midpoint_of_best_two(values: Array) -> Array:
    best = values.max(0)
    is_best = values >= best
    second = jnp.where(
        is_best.sum(0, dtype=values.dtype) > 1, best, jnp.where(is_best, -jnp.inf, values).max(0)
    )
    return (best + second) / 2
