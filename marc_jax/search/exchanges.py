"""Improves owners by handing subcarriers from one source to another, on either of two models of the rate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.protocols import Protocol
from marc_jax.model.rates import owned, ownership
from marc_jax.model.scaling import Scaled, is_present
from marc_jax.numerics.primitives import best_columns, first_maximum, log1p, over_rows, row_sum, stored
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.chains import after_best_chain
from marc_jax.search.claims import Claims
from marc_jax.search.ledger import keep_ledger, open_market

#: A move must gain this share of what is at stake, a few float32 epsilons, or rounding could cycle.
_LEAST_GAIN = 1e-6
#: A climb ends after this many rounds for each subcarrier, since even from a poor start few move twice.
_MOST_ROUNDS = 2


def exchange(claims: Claims, allowed: Array, owner: Array, longest: Array) -> Array:
    """`owner` after moves of up to `longest` subcarriers, until none gains in the ledger. K is no owner."""
    market = open_market(claims, allowed)
    least_gain = _LEAST_GAIN * (market.budgets.sum() + market.relay_budget)

    def judge(owner: Array) -> tuple[Array, Array]:
        ledger = keep_ledger(market, owner)
        gain = jnp.where(ledger.is_open, ledger.added + ledger.dropped + ledger.relay_gain, -jnp.inf)
        moved = _after_single_moves(owner, gain, least_gain)
        is_stuck = (moved == owner).all() & (longest > 1)
        chained = jax.lax.cond(
            in_any_lane(is_stuck),
            lambda: after_best_chain(market, ledger, owner, least_gain, jnp.where(is_stuck, longest, 0)),
            lambda: owner,
        )
        return ledger.total, jnp.where(is_stuck, chained, moved)

    return _climb(judge, owner, least_gain, longest > 0)


def exchange_at_equal_powers(protocol: Protocol, problem: Scaled, owner: Array, is_wanted: Array) -> Array:
    """`owner` after single moves, until none raises the true rate with each budget spread evenly.

    That needs no prices, so it sees what the ledger misses: a budget that others would take over once its
    price fell, and a source and the relay standing in for each other.
    """
    sources, weights = len(problem.a), problem.weights[:, None]
    present = is_present(problem.budget, problem.c)

    def judge(owner: Array) -> tuple[Array, Array]:
        owns = ownership(owner, sources) & present
        count = row_sum(owns.astype(weights.dtype))
        power = problem.budget / jnp.maximum(jnp.stack([count - 1, count, count + 1]), 1)[..., None]
        rates = stored(weights * log1p(protocol.snr(problem.a * power, problem.b * power, problem.c)))
        fewer, same, more = row_sum(jnp.where(owns, rates, 0))[..., None]
        gain = (more - same) + rates[2] + owned(stored((fewer - same) - rates[0]), owner)
        total = same.sum()
        return total, _after_single_moves(
            owner, jnp.where(present & ~owns, gain, -jnp.inf), _LEAST_GAIN * total
        )

    return _climb(judge, owner, problem.c[0], is_wanted)


def _climb(
    judge: Callable[[Array], tuple[Array, Array]], owner: Array, like: Array, is_wanted: Array
) -> Array:
    """Follows `judge`, which gives what owners earn and the next ones to try, while they earn more."""

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        trial, best, best_total, rounds, _ = carry
        total, following = judge(trial)
        is_better = total > best_total
        goes_on = is_better & (following != trial).any() & (rounds < _MOST_ROUNDS * owner.size) & is_wanted
        best, best_total = jnp.where(is_better, trial, best), jnp.where(is_better, total, best_total)
        return jnp.where(goes_on, following, best), best, best_total, rounds + 1, goes_on

    # These come from `like`, so that they are batched as it is, or `vmap` would retrace the loop.
    start: tuple[Array, ...] = owner, owner, like - jnp.inf, jnp.int32(0), (like >= 0) & is_wanted
    return jax.lax.while_loop(lambda carry: in_any_lane(carry[-1]), improve, start)[1]


def _after_single_moves(owner: Array, gain: Array, least_gain: Array) -> Array:
    """The owners after the best moves that have no source in common. `gain` is by taker and subcarrier."""
    gain, rows, columns = stored(gain), len(gain), jnp.arange(owner.size, dtype=jnp.int32)
    taker, best_gain = first_maximum(gain), over_rows(jnp.maximum, gain)
    is_party = ownership(owner, rows) | ownership(taker, rows)
    favourite = best_columns(jnp.where(is_party, best_gain, -jnp.inf))
    votes = over_rows(jnp.add, (is_party & (favourite[:, None] == columns)).astype(gain.dtype))
    return jnp.where((votes == 2) & (best_gain > least_gain), taker, owner)
