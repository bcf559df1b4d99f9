"""The trial level that suits a set of prices, and the sizes that a goal's tolerances are measured by."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.bound.goal_bound import Account, Prices, surplus, wanted_rates
from marc_jax.model.utility import Utility, by_kind
from marc_jax.numerics.primitives import TINY

#: A ratio's trial level moves by at most e to this power at a time.
_LONGEST_STRIDE = 2.3
#: A budget is taken to bind beyond this share of it. A price that makes way keeps the second share.
_BINDING_SHARE, _KEPT_PRICE = 0.7, 0.1


class Gauge(NamedTuple):
    """`size` is what all rates are worth, and `leverage` what the balance changes by as the level doubles.

    `error` is how far a ratio's balance is from fitting its trial level, and 0 for other goals.
    """

    size: Array
    leverage: Array
    error: Array
    power: Array


def is_ratio(utility: Utility) -> Array:
    """Whether the cost of power is the level, which Dinkelbach's steps must then find."""
    return (utility.formula.per_power > 0) & (utility.formula.constant == 0)


def gauge_of(utility: Utility, prices: Prices, total: Array, bound: Array, power: Array) -> Gauge:
    """From the balance `total` at `prices`, the least bound so far, and the power that the shares spend."""
    formula, power = utility.formula, jnp.minimum(power, utility.total)
    spending = utility.power_cost(prices.level) * (formula.offset + power)
    earnings = formula.rate_sum * jnp.where(is_ratio(utility), spending, jnp.clip(total, 0, bound))
    size = (prices.bonus * wanted_rates(utility, prices.bonus, prices.level)).sum() + earnings
    leverage = jnp.where(utility.is_fair, 1, jnp.where(formula.per_power > 0, spending, earnings))
    error = jnp.where(is_ratio(utility), total - prices.level * formula.offset, 0)
    return Gauge(size, leverage + TINY, error, power)


def with_ratio_level(
    utility: Utility, prices: Prices, gauge: Gauge, spent: Array, stride: Array, bound: Array
) -> tuple[Prices, Array]:
    """Dinkelbach's step, and its `stride` in the level's logarithm. It goes back at most half of the last.

    It never rises beyond `bound`, or it could cycle. `spent` is the share of each node's budget. The price of
    a budget that binds makes way, so that bids see no change.
    """
    wanted = gauge.error / (prices.level * (utility.formula.offset + gauge.power) + TINY)
    wanted = jnp.fmin(wanted, jnp.maximum(bound / prices.level - 1, 0))
    reach = jnp.where(wanted * stride < 0, jnp.abs(stride) / 2, jnp.full_like(stride, _LONGEST_STRIDE))
    stride = jnp.clip(jnp.log1p(jnp.maximum(wanted, -1)), -reach, reach)
    rise = prices.level * jnp.expm1(stride)
    total = jnp.maximum(prices.total - rise, _KEPT_PRICE * prices.total)
    total = jnp.where(gauge.power > _BINDING_SHARE * utility.total, total, prices.total)
    own = jnp.append(prices.source, prices.relay)
    yielded = jnp.maximum(own - (rise + (total - prices.total)) * utility.costs, _KEPT_PRICE * own)
    own = jnp.where(spent > _BINDING_SHARE, yielded, own)
    source, relay = by_kind(own, utility.relays)
    return Prices(prices.bonus, source, relay, total, prices.level + rise), stride


def with_fair_level(utility: Utility, prices: Prices) -> Prices:
    """Under a fair goal, the level that it would buy at `prices` if it were worth its logarithm."""
    counts = utility.balanced > 0
    # Above its own break, a source's need rises with the level.
    breaks = jnp.where(counts, utility.demands / jnp.where(counts, utility.balanced, 1), jnp.inf)
    slopes = jnp.where(breaks <= breaks[:, None], prices.bonus * utility.balanced, 0).sum(1)
    least = jnp.maximum(breaks, 1 / (slopes + TINY)).min()
    product = utility.formula.numerator(utility.weights, wanted_rates(utility, prices.bonus, prices.level))
    level = jnp.where(utility.formula.least_rate > 0, least, product)
    return prices._replace(level=jnp.where(utility.is_fair, jnp.clip(level, TINY, 1 / TINY), prices.level))


def level_slopes(utility: Utility, bonus: Array, level: Array) -> Array:
    """What each source's need costs more as the level doubles."""
    need = utility.balanced * level
    return jnp.where(need >= utility.demands, bonus * need, 0)


def balanced_level(utility: Utility, account: Account, level: Array) -> Array:
    """A Newton step towards the least rate at which a two-sided account balances. Other goals keep theirs."""
    first, second = account.earned + surplus(utility, account.bonus, level)
    slopes = level_slopes(utility, account.bonus, level)
    slope = jnp.where(first > second, slopes[0], slopes[1]).sum()
    step = (jnp.maximum(first, second).sum() + account.common) / (slope + TINY)
    return jnp.where(utility.formula.least_rate > 0, level * (1 + jnp.clip(step, -0.5, 1)), level)
