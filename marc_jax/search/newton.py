"""The damped Newton step in the prices, and how far each may move. Steps are relative to the prices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.numerics.linear import solve_arrow, solve_definite
from marc_jax.numerics.primitives import TINY
from marc_jax.search.shares import Point
from marc_jax.search.tune import E

#: A price's radius is the step that it is trusted with. This one crosses decades in a few steps.
MAX_RADIUS = E("MAXR", 2.5)
#: A falling price's radius, and its step, stay below 1, so that it never reaches 0.
_MAX_FALL_RADIUS, _MAX_FALL = 0.9, 0.95
#: A step is cut at this many radii, since the other prices can pull one beyond its radius.
_STEP_RADII = 2
#: Damping that only keeps the system regular, and damping that holds a price still.
_LEAST_DAMPING, _PINNING = 1e-20, 1e20
#: A step overshot if the far side of the valley is at least this share as steep as the near one.
_STEEP_SLOPE = E("STEEP", 2.0)
#: The prices to blame have this share of the largest part in the uphill slope. The others stay free.
_BLAME_SHARE = 0.1
#: Their radii become this share of their step. Every other radius widens, so a wall is soon forgotten.
_NARROWING, _WIDENING = E("NAR", 0.5), E("WID", 1.6)
#: A step of fewer epsilons would not change a price.
_LEAST_RADIUS_EPS = 4


class Newton(NamedTuple):
    """The step, what it is expected to gain, and the worth of each budget that it would still miss."""

    step: Array
    gain: Array
    missed: Array


def newton_step(point: Point, radius: Array, floor: Array, has_owners: bool) -> Newton:
    """The damping vanishes at the optimum. Elsewhere it holds an idle node's price to a step of `radius`."""
    wants_to_fall = point.gradient > 0
    own_radius = jnp.where(wants_to_fall, jnp.minimum(radius, _MAX_FALL_RADIUS), radius)
    inverse_size = 1 / (jnp.abs(point.value) + TINY)
    hessian, slope = point.hessian * inverse_size, point.gradient * inverse_size
    # Where spending is inelastic the Hessian says nothing of how far to go. Otherwise it needs no help.
    damping = jnp.maximum(jnp.abs(slope) / own_radius - E("HD",0.5) * jnp.diagonal(hessian), E("LD",0.3)*jnp.abs(slope) / own_radius) + _LEAST_DAMPING
    damping = jnp.where((point.prices <= floor) & wants_to_fall, _PINNING, damping)
    step = -(solve_arrow if has_owners else solve_definite)(hessian + jnp.diag(damping), slope)
    step = jnp.where(jnp.isfinite(step.sum()), step, -slope / (jnp.diagonal(hessian) + damping))
    gain = -(point.gradient * step).sum()
    step = _within_reach(point, step, _STEP_RADII * radius)
    missed = point.gradient * jnp.minimum(jnp.abs(step) / own_radius, 1)
    return Newton(step, gain, missed)


def _within_reach(point: Point, step: Array, reach: Array) -> Array:
    """`step` cut to `reach`, and short of a price of 0: shortened as a whole, or price by price if better."""
    clipped = jnp.clip(step, -jnp.minimum(reach, _MAX_FALL), reach)
    shortened = step * jnp.where(clipped == step, 1, clipped / step).min()
    change = clipped - shortened
    slope = point.gradient + (point.hessian * ((clipped + shortened) / 2)).sum(-1)
    return jnp.where((slope * change).sum() <= 0, clipped, shortened)


def moved(prices: Array, step: Array, elasticity: Array) -> Array:
    """The prices after `step`, along the curve on which bids change evenly, so that ties stay ties.

    That is ln(price) for water-filling at high SNR, and the price itself where spending is fixed.
    """
    return prices + prices * (step / (1 - jnp.minimum(jnp.minimum(elasticity, 1), E("EL", 4.0) / elasticity) * jnp.minimum(step, 1) / 2))


def next_radius(radius: Array, last_step: Array, last_slope: Array, gradient: Array, boldness: Array) -> Array:
    """The radii once `last_step`, which set out down `last_slope`, has arrived at `gradient`."""
    uphill = gradient * last_step
    overshot = uphill.sum() > _STEEP_SLOPE * last_slope
    is_to_blame = overshot & (uphill >= _BLAME_SHARE * uphill.max())
    radius = jnp.where(is_to_blame, _NARROWING * jnp.abs(last_step), (1 + (_WIDENING - 1) * jnp.maximum(boldness, E("WB", 0.2))) * radius)
    return jnp.clip(radius, _LEAST_RADIUS_EPS * float(jnp.finfo(radius.dtype).eps), MAX_RADIUS)
