"""The damped Newton step in the prices, and the move that is made of it. Both are relative to the prices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.numerics.linear import solve_positive_definite
from marc_jax.numerics.primitives import TINY
from marc_jax.search.softmax import Point

#: A falling price's radius, and its move, stay below 1, so that it never reaches 0.
_MAX_FALL_RADIUS, _MAX_FALL = 0.93, 0.97
#: A step is cut at this many radii, since the other prices can pull one beyond its radius.
_MOVE_RADII = 2
#: The drift is a tangent, and is followed for this many radii at most.
_DRIFT_RADII = 0.5
#: Spending falls as 1/price, so long steps upward fall short. A step s ≤ 1 is stretched by this times s³.
_STRETCH = 2
#: Damping that only keeps the system regular, and damping that holds a price still.
_LEAST_DAMPING, _PINNING = 1e-20, 1e20


class Newton(NamedTuple):
    """The step to the minimum at this temperature, its drift with ln(temperature), and the radii."""

    step: Array
    drift: Array
    radius: Array


def newton_step(point: Point, radius: Array, floor: Array) -> Newton:
    """The damping vanishes at the optimum. Elsewhere it holds an idle node's price to a step of `radius`."""
    wants_to_fall = point.gradient > 0
    radius = jnp.where(wants_to_fall, jnp.minimum(radius, _MAX_FALL_RADIUS), radius)
    inverse_size = 1 / (jnp.abs(point.value) + TINY)
    hessian = point.hessian * inverse_size
    slopes = jnp.stack([point.gradient, point.drift], 1) * inverse_size
    damping = jnp.abs(slopes[:, 0]) / radius + jnp.maximum(-jnp.diagonal(hessian), 0) + _LEAST_DAMPING
    damping = jnp.where((point.prices <= floor) & wants_to_fall, _PINNING, damping)
    step, drift = -solve_positive_definite(hessian + jnp.diag(damping), slopes).T
    return Newton(step, drift, radius)


def newton_move(point: Point, newton: Newton, cools: Array, cooling: float) -> Array:
    """The step, cut to its reach and then stretched. If it `cools`, it aims at the colder minimum."""
    longest_drift = newton.radius * _DRIFT_RADII
    ahead = newton.step - (1 - cooling) * jnp.clip(newton.drift, -longest_drift, longest_drift)
    move = _within_reach(point, jnp.where(cools, ahead, newton.step), _MOVE_RADII * newton.radius)
    return move + _STRETCH * jnp.clip(move, 0, 1) ** 3


def _within_reach(point: Point, step: Array, reach: Array) -> Array:
    """`step` cut to `reach`, and short of a price of 0: shortened as a whole, or price by price if better."""
    clipped = jnp.clip(step, -jnp.minimum(reach, _MAX_FALL), reach)
    shortened = step * jnp.where(clipped == step, 1, clipped / step).min()
    change = clipped - shortened
    slope = point.gradient + (point.hessian * ((clipped + shortened) / 2)).sum(-1)
    return jnp.where((slope * change).sum() <= 0, clipped, shortened)
