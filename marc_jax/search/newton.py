"""The damped Newton step in the prices. Steps are relative to the prices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.numerics.linear import solve_arrow, solve_definite
from marc_jax.numerics.primitives import TINY
from marc_jax.search.shares import Point

#: A falling price's radius, and its step, stay below 1, so that it never reaches 0.
_MAX_FALL_RADIUS, _MAX_FALL = 0.9, 0.95
#: A step is cut at this many radii, since the other prices can pull one beyond its radius.
STEP_RADII = 2
#: Damping that only keeps the system regular, and damping that holds a price still.
_LEAST_DAMPING, _PINNING = 1e-20, 1e20
#: This share of the Hessian's diagonal stands in for damping, but never for its last part, given next.
_TRUSTED_CURVATURE, _KEPT_DAMPING = 0.5, 0.3
#: Beyond this elasticity a source is at its wall, where bids are straight in the price again.
_WALL_ELASTICITY = 4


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
    damping = damping_of(hessian, slope, own_radius) + _LEAST_DAMPING
    damping = jnp.where((point.prices <= floor) & wants_to_fall, _PINNING, damping)
    step = -(solve_arrow if has_owners else solve_definite)(hessian + jnp.diag(damping), slope)
    step = jnp.where(jnp.isfinite(step.sum()), step, -slope / (jnp.diagonal(hessian) + damping))
    gain = -(point.gradient * step).sum()
    step = within_reach(point, step, jnp.minimum(STEP_RADII * radius, _MAX_FALL), STEP_RADII * radius)
    missed = point.gradient * jnp.minimum(jnp.abs(step) / own_radius, 1)
    return Newton(step, gain, missed)


def damping_of(hessian: Array, slope: Array, radius: Array) -> Array:
    """Where spending is inelastic the Hessian says nothing of how far to go. Otherwise it needs no help."""
    full = jnp.abs(slope) / radius
    return jnp.maximum(full - _TRUSTED_CURVATURE * jnp.diagonal(hessian), _KEPT_DAMPING * full)


def within_reach(point: Point, step: Array, fall: Array, rise: Array) -> Array:
    """`step` cut to the longest `fall` and `rise`: shortened as a whole, or price by price if better."""
    clipped = jnp.clip(step, -fall, rise)
    shortened = step * jnp.where(clipped == step, 1, clipped / step).min()
    change = clipped - shortened
    slope = point.gradient + (point.hessian * ((clipped + shortened) / 2)).sum(-1)
    return jnp.where((slope * change).sum() <= 0, clipped, shortened)


def moved(prices: Array, step: Array, elasticity: Array) -> Array:
    """The prices after `step`, along the curve on which bids change evenly, so that ties stay ties.

    That is ln(price) for water-filling at high SNR, and the price itself where spending is fixed.
    """
    bend = jnp.clip(elasticity, 0, 1) * (_WALL_ELASTICITY / jnp.maximum(elasticity, _WALL_ELASTICITY))
    return prices + prices * (step / (1 - bend * jnp.minimum(step, 1) / 2))
