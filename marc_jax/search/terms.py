"""Chooses terms that make the counting bound tight. The bound holds whatever it finds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.bound.counting import Terms, side_signs
from marc_jax.model.protocols import Protocol
from marc_jax.numerics.primitives import TINY, first_maximum, row_sum, stored
from marc_jax.search.guess import price_floor
from marc_jax.search.prices import Found
from marc_jax.search.softmax import sum_of

#: Where counting was measured to save time. With fewer sources the tree is small anyway, and with more
#: subcarriers for each the first gap is. With fewer subcarriers it costs more than it saves.
_LEAST_SOURCES, _LEAST_SUBCARRIERS_EACH, _MOST_SUBCARRIERS_EACH = 6, 4, 24
#: Only this many of a source's closest contests may change hands. Ranking them costs the square of it.
_SHORTLIST = 12
#: Subcarriers that cost less than this share of the contested ones would fill up the count for free.
_LEAST_COUNTED_PAYMENT = 0.2
#: Each round and each halving is a pass over the shortlist, and the terms need only be near the best.
_RENT_ROUNDS, _BISECTIONS = 5, 9
#: All rents move at once, each as if the others stood still, so they go only this share of the way.
_RENT_STEP = 0.9
#: One subcarrier more or less moves ln(price) by about its payment over the curvature. The bisection covers
#: this many such moves, and adds this share of the payment to the curvature, which can be 0.
_REACH_MOVES, _LEAST_CURVATURE = 1.5, 0.4
#: This many times the highest rate stands in for infinity, which differences would turn into NaN.
_OUT_OF_REACH = 4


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
    """The rents, each side's best shift of ln(price) and fee at them, and each subcarrier's added profit."""

    rent: Array
    shift: Array
    fees: Array
    added_profit: Array
    next_rent: Array


class _Model(NamedTuple):
    """The bids `[K, N]`, and the shortlist with its `columns` `[R, K]`, which hold where `is_contest`."""

    value: Array
    shortlist: _Shortlist
    columns: Array
    is_contest: Array
    reach: Array
    out_of_reach: Array


def counting_pays(protocol: Protocol, sources: int, subcarriers: int) -> bool:
    """Never under DF, where the subcarriers' payments differ so much that their number says little."""
    is_in_range = _LEAST_SUBCARRIERS_EACH * sources <= subcarriers <= _MOST_SUBCARRIERS_EACH * sources
    return not protocol.has_kink and sources >= _LEAST_SOURCES and is_in_range


def choose_terms(bidders: Bidders, found: Found) -> tuple[Terms, Array]:
    """Terms near the best, and for each subcarrier the source to whose profit it adds most under them.

    It works on a model in which each bid follows its price as water-filling would.
    """
    assert bidders.allowed is not None
    prices = found.prices
    value, x, hxx = (
        stored(jnp.where(bidders.allowed, found.softmax.of_best_mode(part), 0))
        for part in ("value", "x", "hxx")
    )
    share = sum_of(found.softmax.shares)
    counted, limit = _counts(share, x)
    rent = _midpoint_of_best_two(value)
    model = _model_bids(value, x, hxx, share, prices, rent, counted, limit)

    zeros = 0 * model.shortlist.room
    first = _Round(rent, zeros, zeros, value, jnp.maximum(rent, 0))
    last = jax.lax.fori_loop(
        jnp.int32(0), jnp.int32(_RENT_ROUNDS), lambda _, last: _adjust_rents(model, last.next_rent), first
    )
    shifted = jnp.maximum(prices[:-1] * jnp.exp(last.shift), price_floor(bidders, prices)[:-1])
    owner = first_maximum(jnp.where(bidders.allowed, last.added_profit, -jnp.inf))
    return Terms(last.rent, counted, limit, shifted, last.fees, prices[-1]), owner


def _counts(share: Array, x: Array) -> tuple[Array, Array]:
    """Which subcarriers count for each source, and the whole number below its share of them."""
    contest = share * (1 - share) * x
    least_payment = stored(_LEAST_COUNTED_PAYMENT * row_sum(contest * x) / (row_sum(contest) + TINY))
    counted = x > least_payment[:, None]
    return counted, jnp.floor(row_sum(jnp.where(counted, share, 0)))


def _model_bids(
    value: Array, x: Array, hxx: Array, share: Array, prices: Array, rent: Array, counted: Array, limit: Array
) -> _Model:
    """Shortlist the counted bids that are nearest to their rent. A source keeps its others that exceed it."""
    subcarriers, rows = value.shape[1], jnp.arange(len(value), dtype=jnp.int32)
    distance = jnp.where(counted, abs(value - rent), jnp.inf)
    columns, is_contest, rest = _least(distance, min(_SHORTLIST, subcarriers))
    kept = (value > rent) & ~(counted & jnp.isinf(rest))
    kept_x, kept_hxx, kept_count = (
        row_sum(jnp.where(kept, part, 0)) for part in (x, hxx, counted.astype(x.dtype))
    )
    out_of_reach = _OUT_OF_REACH * (value + x).max()
    shortlist = _Shortlist(
        jnp.where(is_contest, value[rows, columns], -out_of_reach)[:, None],
        jnp.where(is_contest, x[rows, columns], 0)[:, None],
        jnp.where(is_contest, hxx[rows, columns], 0)[:, None],
        prices[:-1] * subcarriers - kept_x,
        kept_hxx,
        jnp.stack([limit, limit + 1]) - kept_count,
    )
    payment = shortlist.x.max((0, 1))
    reach = _REACH_MOVES * payment / (row_sum(share * hxx) + _LEAST_CURVATURE * payment + TINY)
    return _Model(value, shortlist, columns, is_contest, reach, out_of_reach)


def _adjust_rents(model: _Model, rent: Array) -> _Round:
    """Each side answers `rent`, which then moves to between the two largest profits that it adds to."""
    rows = jnp.arange(len(model.value), dtype=jnp.int32)
    net_bids = model.shortlist._replace(value=model.shortlist.value - rent[model.columns][:, None])
    shift, choice = _best_shift(net_bids, model.reach, model.out_of_reach)
    # A source's better side with the subcarrier, less its better side without.
    edge = choice.gain - jnp.where(choice.taken, choice.best_left, choice.worst_taken)
    added = (choice.profit + jnp.minimum(edge, 0)).max(1) - (choice.profit - jnp.maximum(edge, 0)).max(1)
    columns = jnp.where(model.is_contest, model.columns, rent.size)
    added_profit = (model.value - rent).at[rows, columns].set(added, mode="drop")
    fees = abs(choice.best_left + choice.worst_taken) / 2
    next_rent = jnp.maximum(rent + _RENT_STEP * _midpoint_of_best_two(added_profit), 0)
    return _Round(rent, shift, fees, added_profit, next_rent)


def _best_shift(bids: _Shortlist, reach: Array, out_of_reach: Array) -> tuple[Array, _Choice]:
    """The change in ln(price) that leaves each side the least profit, by bisection, and the choice there."""

    def choose(shift: Array) -> _Choice:
        rise = jnp.expm1(shift)
        gain = stored(bids.value - bids.x * rise + bids.hxx * (rise - shift))
        within = (gain[:, None] > gain).sum(0, dtype=gain.dtype) < bids.room
        ends = jnp.where(within, -out_of_reach, gain).max(0), jnp.where(within, gain, out_of_reach).min(0)
        signs = side_signs(gain)
        best_left, worst_taken = (signs * jnp.maximum(signs * end, 0) for end in ends)
        taken = jnp.where(signs > 0, within & (gain > 0), within | (gain > 0))
        profit = bids.unspent * rise + bids.curvature * (rise - shift) + jnp.where(taken, gain, 0).sum(0)
        bend = rise / (1 + rise)
        slope = bids.unspent + bids.curvature * bend
        slope += jnp.where(taken, bids.hxx * bend - bids.x, 0).sum(0)
        return _Choice(profit, slope, gain, taken, best_left, worst_taken)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        shift, step = bracket
        return shift - step * jnp.sign(choose(shift).slope), step / 2

    shift = jax.lax.fori_loop(jnp.int32(0), jnp.int32(_BISECTIONS), halve, (0 * bids.room, reach / 2))[0]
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
