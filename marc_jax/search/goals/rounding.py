"""From shares to owners under a goal: a draw, and then one exchange after another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.rates import ownership
from marc_jax.numerics.primitives import TINY, over_rows, row_sum, running_sums
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.goals.exchanges import best_exchange
from marc_jax.search.goals.worth import Model, Totals, log_factor_of_need
from marc_jax.search.rounding import spread_evenly

#: Only shares of at least this part of a subcarrier's largest are drawn from.
_LEAST_SHARE = 0.3
#: The model starts soft, which lets a shortfall pass from source to source, and is then firmed by stages.
_FIRST_SOFTNESS, _LAST_SOFTNESS, _FIRMING = 0.018, 0.0021, 1 / 3
#: An exchange must gain this share of all rates' worth. Less is within the model's rounding.
_LEAST_GAIN = 2e-6
#: The most exchanges: this many, and this many more for each source.
_MOST_EXCHANGES, _EXCHANGES_A_SOURCE = 24, 3
#: The model's least rate stays above this share of the prices', near which alone it holds.
_LEAST_LEVEL = 0.5


class _State(NamedTuple):
    owner: Array
    level: Array
    softness: Array
    is_ambitious: Array
    exchanges: Array
    done: Array


def round_for_goal(model: Model, allowed: Array, seed: Array, ambition: Array, is_wanted: Array) -> Array:
    """Owners. Another `seed` breaks the ties in another way.

    A least rate is first held up at `ambition`. Left to itself it would rest on the worst source, and lifting
    one of several such gains nothing.
    """
    utility, bids, sources = model.utility, model.bids(), len(allowed)
    share = jnp.where(allowed, model.claims.share + TINY, 0)

    def improve(state: _State) -> _State:
        owns = ownership(state.owner, sources)
        totals, level = Totals(*row_sum(jnp.where(owns, jnp.stack(bids), 0))), state.level
        for _ in range(2):
            level = _fair_level(model, totals, level, state.softness)
            level = jnp.where(state.is_ambitious, jnp.maximum(level, ambition), level)
        needs = model.sources(level, state.softness)
        best = best_exchange(needs, bids, totals, state.owner, allowed & ~owns, share)
        helps = best.gain > _LEAST_GAIN * model.size
        owner, index = state.owner, jnp.arange(state.owner.size, dtype=jnp.int32)
        for subcarrier, taker in zip(best.subcarriers, best.takers, strict=True):
            owner = jnp.where((index == subcarrier) & helps & ~state.done, taker, owner)
        is_firm = (state.softness <= _LAST_SOFTNESS) | ~(needs.need > 0).any()
        softness = jnp.where(helps | is_firm, state.softness, _FIRMING * state.softness)
        is_stuck = ~helps & is_firm
        is_spent = state.exchanges + 1 >= _MOST_EXCHANGES + _EXCHANGES_A_SOURCE * sources
        done = state.done | (is_stuck & ~state.is_ambitious) | is_spent
        return _State(owner, level, softness, state.is_ambitious & ~is_stuck, state.exchanges + 1, done)

    level, is_balanced = model.claims.prices.level, utility.formula.least_rate > 0
    start = _State(
        draw(share, seed),
        level,
        jnp.full_like(level, _FIRST_SOFTNESS),
        is_balanced,
        jnp.int32(0),
        ~is_wanted,
    )
    return jax.lax.while_loop(lambda state: in_any_lane(~state.done), improve, start).owner


def draw(share: Array, seed: Array, stride: float = 1) -> Array:
    """Subcarriers that tie alike go to their claimants in proportion."""
    share = share / over_rows(jnp.maximum, share)
    below = running_sums(jnp.where(share >= _LEAST_SHARE, share, 0))
    place = spread_evenly(
        stride * jnp.arange(share.shape[1], dtype=share.dtype) + seed.astype(share.dtype) ** 2 + 1
    )
    passed = over_rows(jnp.add, (below <= place * below[-1]).astype(share.dtype)).astype(jnp.int32)
    return jnp.minimum(passed, len(share) - 1)


def _fair_level(model: Model, totals: Totals, level: Array, softness: Array) -> Array:
    """A Newton step towards the least rate at which the needs' prices add up to its worth."""
    utility, prices = model.utility, model.claims.prices
    log_factor, slope = log_factor_of_need(model.sources(level, softness), totals)
    per_level = prices.bonus * utility.balanced
    counts = (per_level > 0) & (utility.balanced * level >= utility.demands)
    logs = jnp.where(counts, log_factor + jnp.log(per_level * prices.level + TINY), -jnp.inf)
    parts = jnp.exp(logs - logs.max())
    step = (logs.max() + jnp.log(parts.sum())) * parts.sum() / (parts * slope * per_level).sum()
    return jnp.where(jnp.isfinite(step), jnp.maximum(level - step, _LEAST_LEVEL * prices.level), level)
