"""The price search's temperature: where it starts, when it falls, and when the search has settled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.search.newton import Newton
from marc_jax.search.softmax import Point

#: Each cooling multiplies the temperature by this. Less takes fewer stages, but starts each further off.
COOLING = 0.25
#: Where budgets are worth fewer nats than this, D is all flats and walls. The search then starts with
#: budgets inflated to this worth, and deflates them as it cools.
_LEAST_WORTH = 0.1
#: It cools once the steps have no more than this many regrets left to gain: finer work would be redone.
_REGRETS_LEFT = 2
#: A damped step understates its gain. The miss that it leaves is added, weighted by this power of the
#: damping's share, so that only prices which are stopped near their radius delay the cooling.
_HELD_BACK_POWER = 3
#: The budgets may be missed by this many tolerances, which the recovery of the powers then pays in rate.
_MISSED_TOLERANCES = 2
#: The last step must gain less than this share of the temperature, or it would still flip tied shares...
_LAST_GAIN_OF_TEMPERATURE = 1 / 4
#: ...but it need not gain less than this share of the tolerance, or a cold search would chase rounding.
_LAST_GAIN_OF_TOLERANCE = 1 / 16


class Schedule(NamedTuple):
    """At the first temperature the budgets are `first_scale` times their true size."""

    first_temperature: Array
    first_scale: Array
    subcarriers: int

    def inflation(self, temperature: Array) -> Array:
        """The share that is added to the budgets. It falls with the temperature, to 0."""
        scale = self.first_scale * (temperature / self.first_temperature)
        return jnp.where(self.first_scale > 1, jnp.maximum(scale - 1, 0), 0)

    def inflated(self, point: Point) -> Point:
        """The smoothed function with the larger budgets. The plain value keeps the true ones."""
        worth = self.subcarriers * point.prices
        extra_worth = self.inflation(point.temperature) * worth
        return point._replace(
            smoothed=point.smoothed + extra_worth.sum(),
            # What the true D loses at the inflated minimum, where its curvature is about 1.
            regret=point.regret + (extra_worth * extra_worth).sum() / 2,
            gradient=point.gradient + extra_worth,
            # The budgets shrink with the temperature, but one cooling removes no more than the extra.
            drift=point.drift + jnp.minimum(extra_worth + worth, extra_worth / (1 - COOLING)),
        )


def plan_cooling(prices: Array, subcarriers: int, relative_temperature: Array | float) -> Schedule:
    scale = jnp.maximum(_LEAST_WORTH / (prices.mean() * subcarriers), 1)
    return Schedule(relative_temperature * prices.sum() * scale, scale, subcarriers)


def assess(schedule: Schedule, point: Point, newton: Newton, tolerance: Array | float) -> tuple[Array, Array]:
    """Whether to cool now, and whether the search has settled."""
    goal = tolerance * jnp.abs(point.value)
    gain = -(point.gradient * newton.step).sum()
    # The damping absorbs this share of each budget's miss, which the step therefore leaves.
    damped = jnp.minimum(jnp.abs(newton.step) / newton.radius, 1)
    missed = point.gradient * damped

    is_cold = (point.regret <= goal) & (schedule.inflation(point.temperature) == 0)
    held_back = (jnp.abs(missed) * damped**_HELD_BACK_POWER).sum()
    is_near_minimum = gain + held_back <= _REGRETS_LEFT * point.regret + goal

    # Overspending at a price near 0 hardly moves the bound, but cutting it back would cost real rate.
    none_overspends = (-missed <= _MISSED_TOLERANCES * tolerance * schedule.subcarriers * point.prices).all()
    meets_budgets = (jnp.abs(missed).sum() <= _MISSED_TOLERANCES * goal) & none_overspends
    last_gain = jnp.clip(point.temperature * _LAST_GAIN_OF_TEMPERATURE, goal * _LAST_GAIN_OF_TOLERANCE, goal)
    return ~is_cold & is_near_minimum, is_cold & meets_budgets & (gain <= last_gain)
