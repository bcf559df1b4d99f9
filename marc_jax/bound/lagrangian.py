"""The Lagrangian bound at given prices, and its smoothed form with derivatives."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Market, bids
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.base import Mode
from marc_jax.numerics.primitives import log1p, over_rows, row_sum, stored

#: Rounding is covered by this share of the bound's terms: 32 eps in float32, far more than that in float64.
MARGIN = {"float32": 2.0**-18, "float64": 1e-10}


class Auction(NamedTuple):
    """Every mode's bid and its softmax share of the subcarrier, `[rows, N]`, and each best bid, `[N]`."""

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
    """The dual function at one set of prices. Derivatives are in relative changes of the K + 1 prices.

    `bound` is the proven one and `value` the same without allowances. `smoothed` has a softmax in place of
    each maximum; `regret` is what that mixture loses against the best bids, and so limits what a lower
    temperature could gain. `drift` is the gradient's derivative in ln(temperature).
    """

    bound: Array
    value: Array
    smoothed: Array
    regret: Array
    gradient: Array
    hessian: Array
    drift: Array


def sum_of(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


def _best_of(market: Market, values: Iterable[Array]) -> Array:
    best = functools.reduce(jnp.maximum, values)
    return over_rows(
        jnp.maximum, best if market.allowed is None else jnp.where(market.allowed, best, -jnp.inf)
    )


def hold_auction(protocol: Protocol, market: Market, prices: Array, temperature: Array) -> Auction:
    modes = bids(protocol, market, prices)
    best = stored(_best_of(market, (mode.value for mode in modes)))
    # The floor keeps products of shares clear of subnormal numbers, which are slow.
    odds = [jnp.exp(jnp.clip((mode.value - best) * (1 / temperature), -40, 0)) for mode in modes]
    if market.allowed is not None:
        odds = [stored(jnp.where(market.allowed, odd, 0)) for odd in odds]
    partition = stored(over_rows(jnp.add, sum_of(odds)))
    return Auction(modes, tuple(stored(odd / partition) for odd in odds), best, partition)


def summarise(market: Market, auction: Auction, prices: Array, temperature: Array) -> Point:
    modes, best, mean = auction.modes, auction.best, auction.mean
    budgets = prices * best.size
    coldness = 1 / temperature

    def total(per_row: Array) -> Array:
        return over_rows(jnp.add, per_row)

    x, y = stored(mean(m.x for m in modes)), stored(total(mean(m.y for m in modes)))
    regret = stored(total(mean(best - m.value for m in modes)))
    lead = [(m.value - best + regret) * coldness for m in modes]
    # Variances are formed on each subcarrier, where they cancel exactly if one option has it all.
    per_source = [
        x,
        mean(m.hxx + coldness * m.x * (m.x - x) for m in modes),
        mean(m.hxy + coldness * m.x * (m.y - y) for m in modes),
        mean(m.x * gain for m, gain in zip(modes, lead, strict=True)),
    ]
    spent, diagonal, cross, drift = (market.collect(term) for term in per_source)
    relay_spent, corner, relay_drift, value, entropy, regret = (
        row_sum(term)
        for term in (
            y,
            total(mean(m.hyy + coldness * (m.y - y) ** 2 for m in modes)),
            total(mean(m.y * gain for m, gain in zip(modes, lead, strict=True))),
            best,
            log1p(auction.partition - 1),
            regret,
        )
    )

    # A bid's rounding error scales with its rate, value + x + y, and a sum's with its terms.
    margin = MARGIN[prices.dtype.name]
    ceiling = row_sum(_best_of(market, (m.value + m.slack + margin / 2 * (m.x + m.y) for m in modes)), run=16)

    block = jnp.diag(diagonal)
    if market.fixed is None and spent.size > 1:
        block = jnp.where(jnp.eye(spent.size, dtype=bool), block, -coldness * _row_products(x))
    hessian = jnp.concatenate([jnp.concatenate([block, cross[:, None]], 1), jnp.append(cross, corner)[None]])
    spent = jnp.append(spent, relay_spent)
    value += budgets.sum()
    return Point(
        ceiling + budgets.sum() + margin * (jnp.abs(ceiling) + budgets.sum()),
        value,
        value + temperature * entropy,
        regret,
        budgets - spent,
        hessian,
        jnp.append(drift, relay_drift),
    )


def _row_products(x: Array) -> Array:
    """x xᵀ, of which only the entries off the diagonal are needed."""
    if len(x) == 2:
        return row_sum(x[0] * x[1])
    return jnp.matmul(x, x.T, precision=jax.lax.Precision.HIGHEST)
