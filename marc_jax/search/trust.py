"""How far the next step in the prices may go, judged by how the last one turned out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.search.shares import Point

#: A price's radius is the step that it is trusted with. This one crosses decades in a few steps.
_MAX_RADIUS = 2.5
#: A step of fewer epsilons would not change a price.
_LEAST_RADIUS_EPS = 4
#: A step overshot if the far side of the valley is this many times as steep as the near one...
_STEEP_SLOPE = 2
#: ...and it ran into a hidden wall if D rose by this many times what it was to fall.
_WALL_RISE = 2
#: The prices to blame have this share of the largest part in the uphill slope. The others stay free.
_BLAME_SHARE = 0.1
#: Their radii become this share of their step. The others grow by this share, so a wall is forgotten.
_NARROWING, _GROWTH = 0.5, 0.6
#: Boldness falls fast when D rises, and returns slowly, or a search could cycle between two walls.
_SETBACK, _RECOVERY = 0.5, 1.05
#: Boldness scales the radii's growth and the slope that counts as steep, down to these shares of them.
_LEAST_GROWTH, _LEAST_STEEPNESS = 0.2, 0.25


class Leg(NamedTuple):
    """A step: the prices and value that it set out from, its slope there, and whether cooling came too."""

    origin: Array
    value: Array
    step: Array
    slope: Array
    has_cooled: Array


class Trust(NamedTuple):
    """A radius for each price, and a boldness of at most 1 for all."""

    radius: Array
    boldness: Array


def set_out(prices: Array, zero: Array) -> tuple[Leg, Trust]:
    """Full trust, and a leg that cannot be found at fault."""
    still = jnp.broadcast_to(zero, prices.shape)
    return Leg(prices, zero + jnp.inf, still, zero + jnp.inf, zero < 0), Trust(still + _MAX_RADIUS, zero + 1)


def review(trust: Trust, leg: Leg, point: Point, tolerance: Array | float) -> tuple[Trust, Array]:
    """The trust once `leg` has arrived at `point`, and whether to go back along it."""
    rise = point.value - leg.value - point.regret
    boldness = jnp.where(rise > 0, _SETBACK * trust.boldness, jnp.minimum(_RECOVERY * trust.boldness, 1))
    retreats = rise > _WALL_RISE * leg.slope + tolerance * leg.value
    # A colder D has other slopes, which say nothing of the step.
    slope = jnp.where(leg.has_cooled, jnp.inf, leg.slope * jnp.maximum(boldness, _LEAST_STEEPNESS))
    uphill = point.gradient * leg.step
    overshot = uphill.sum() > _STEEP_SLOPE * jnp.where(retreats, 0, slope)
    is_to_blame = overshot & (uphill >= _BLAME_SHARE * uphill.max())
    grown = (1 + _GROWTH * jnp.maximum(boldness, _LEAST_GROWTH)) * trust.radius
    radius = jnp.where(is_to_blame, _NARROWING * jnp.abs(leg.step), grown)
    least = _LEAST_RADIUS_EPS * float(jnp.finfo(radius.dtype).eps)
    return Trust(jnp.clip(radius, least, _MAX_RADIUS), boldness), retreats
