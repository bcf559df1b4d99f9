"""The damped Newton step in a goal's prices, and how it is kept short of walls."""

import jax.numpy as jnp
from jax import Array

from marc_jax.numerics.linear import solve_definite
from marc_jax.numerics.primitives import TINY
from marc_jax.search.goals.system import Parts
from marc_jax.search.newton import STEP_RADII, damping_of, within_reach
from marc_jax.search.shares import Point

#: A falling price's radius, and its step, stay below 1, so that it never reaches 0.
_MAX_FALL = 0.9
#: A price that is a small part of what bids see may rise further than its radius, as if it were this part.
_LEAST_PART = 0.1


def goal_newton_step(
    point: Point, barrier: Array, parts: Parts, radius: Array, size: Array
) -> tuple[Array, Array]:
    """The step and what it is expected to gain. A price without a `barrier` stays at 0."""
    rise = radius / jnp.maximum(jnp.append(parts.own, parts.total.max()), _LEAST_PART)
    own_radius = jnp.where(point.gradient > 0, jnp.minimum(radius, _MAX_FALL), rise)
    hessian, slope = point.hessian / size, point.gradient / size
    damping = jnp.where(barrier > 0, damping_of(hessian, slope, own_radius) + barrier / size, 1)
    step = -solve_definite(hessian + jnp.diag(damping), slope)
    step = jnp.where(jnp.isfinite(step.sum()), step, -slope / (jnp.diagonal(hessian) + damping))
    reached = within_reach(point, step, jnp.minimum(STEP_RADII * radius, _MAX_FALL), STEP_RADII * rise)
    return reached, -(point.gradient * step).sum()


def cut_at_walls(step: Array, excess: Array, earned: Array) -> Array:
    """As `short_of_walls`, from each row's `excess`. A source's bonus and price are cut alike."""
    if len(excess) == 1:
        return step / excess[0]
    cut = jnp.sqrt(excess * excess.max())
    mean = jnp.maximum((cut * earned).sum() / (earned.sum() + TINY), 1)
    return step / jnp.concatenate([cut, cut, jnp.full(step.size - 2 * cut.size, mean)])
