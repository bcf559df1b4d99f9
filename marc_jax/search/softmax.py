"""D with a softmax in place of each maximum, and its derivatives."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders, highest_bid
from marc_jax.model.protocols.base import Mode
from marc_jax.numerics.primitives import log1p, over_rows, row_sum, stored

#: Keeps products of shares clear of subnormal numbers, which are slow.
_LEAST_LOG_ODDS = -40


class Softmax(NamedTuple):
    """Every mode's bid and its share of the subcarrier, `[rows, N]`, and each highest bid, `[N]`."""

    modes: tuple[Mode, ...]
    shares: tuple[Array, ...]
    best: Array
    partition: Array

    def mean(self, per_mode: Iterable[Array]) -> Array:
        """Each row's share-weighted sum over its modes."""
        return sum_of(share * value for share, value in zip(self.shares, per_mode, strict=True))

    def of_best_mode(self, part: str) -> Array:
        """One field of each row's best mode."""
        first, last = self.modes[0], self.modes[-1]
        return jnp.where(last.value > first.value, getattr(last, part), getattr(first, part))


class Point(NamedTuple):
    """D at one set of prices and one temperature. Derivatives are in relative changes of the K + 1 prices.

    `value` is D without the allowances that make it a bound, and `smoothed` is its softmax form. `regret` is
    what that mixture loses against the highest bids, and so limits what a lower temperature could gain.
    `gradient` is the worth of each unspent budget, and `drift` its derivative in ln(temperature).
    """

    prices: Array
    temperature: Array
    value: Array
    smoothed: Array
    regret: Array
    gradient: Array
    hessian: Array
    drift: Array


def sum_of(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


def share_subcarriers(bidders: Bidders, modes: tuple[Mode, ...], temperature: Array) -> Softmax:
    best = stored(highest_bid(bidders, (mode.value for mode in modes)))
    odds = [jnp.exp(jnp.clip((mode.value - best) * (1 / temperature), _LEAST_LOG_ODDS, 0)) for mode in modes]
    if bidders.allowed is not None:
        odds = [stored(jnp.where(bidders.allowed, odd, 0)) for odd in odds]
    partition = stored(over_rows(jnp.add, sum_of(odds)))
    return Softmax(modes, tuple(stored(odd / partition) for odd in odds), best, partition)


def differentiate(bidders: Bidders, softmax: Softmax, prices: Array, temperature: Array) -> Point:
    modes, best, mean = softmax.modes, softmax.best, softmax.mean
    budgets = prices * best.size
    sharpness = 1 / temperature

    def total(per_row: Array) -> Array:
        return over_rows(jnp.add, per_row)

    x, y = stored(mean(m.x for m in modes)), stored(total(mean(m.y for m in modes)))
    regret = stored(total(mean(best - m.value for m in modes)))
    lead = [(m.value - best + regret) * sharpness for m in modes]
    # Variances are formed on each subcarrier, where they cancel exactly if one mode has it all.
    per_source = [
        x,
        mean(m.hxx + sharpness * m.x * (m.x - x) for m in modes),
        mean(m.hxy + sharpness * m.x * (m.y - y) for m in modes),
        mean(m.x * gain for m, gain in zip(modes, lead, strict=True)),
    ]
    spent, diagonal, cross, drift = (bidders.collect(term) for term in per_source)
    relay_spent, corner, relay_drift, value, entropy, regret = (
        row_sum(term)
        for term in (
            y,
            total(mean(m.hyy + sharpness * (m.y - y) ** 2 for m in modes)),
            total(mean(m.y * gain for m, gain in zip(modes, lead, strict=True))),
            best,
            log1p(softmax.partition - 1),
            regret,
        )
    )

    block = jnp.diag(diagonal)
    if bidders.fixed is None and spent.size > 1:
        block = jnp.where(jnp.eye(spent.size, dtype=bool), block, -sharpness * _row_products(x))
    hessian = jnp.concatenate([jnp.concatenate([block, cross[:, None]], 1), jnp.append(cross, corner)[None]])
    value += budgets.sum()
    return Point(
        prices,
        temperature,
        value,
        value + temperature * entropy,
        regret,
        budgets - jnp.append(spent, relay_spent),
        hessian,
        jnp.append(drift, relay_drift),
    )


def _row_products(x: Array) -> Array:
    """x xᵀ, of which only the entries off the diagonal are needed."""
    if len(x) == 2:
        return row_sum(x[0] * x[1])
    return jnp.matmul(x, x.T, precision=jax.lax.Precision.HIGHEST)
