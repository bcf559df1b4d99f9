"""The Newton system of the price search."""

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.lagrangian import Point


def damped_steps(point: Point, radius: Array, pinned: Array) -> Array:
    """The relative Newton step in the prices not `pinned`, and the minimum's drift with ln(temperature).

    The damping vanishes at the optimum. Away from it, it holds a price that nothing responds to, such as an
    idle source's, to a step of `radius`.
    """
    inverse_size = 1 / (jnp.abs(point.value) + 1e-30)
    hessian = point.hessian * inverse_size
    slopes = jnp.stack([point.gradient, point.drift], 1) * inverse_size
    damping = jnp.abs(slopes[:, 0]) / radius + jnp.maximum(-jnp.diagonal(hessian), 0) + 1e-20
    return -_solve_positive_definite(hessian + jnp.diag(jnp.where(pinned, 1e20, damping)), slopes).T


def within_reach(point: Point, step: Array, reach: Array) -> Array:
    """`step` cut to `reach`, and short of a price of 0: shortened as a whole, or price by price if better."""
    clipped = jnp.clip(step, -jnp.minimum(reach, 0.97), reach)
    shortened = step * jnp.where(clipped == step, 1, clipped / step).min()
    change = clipped - shortened
    slope = point.gradient + (point.hessian * ((clipped + shortened) / 2)).sum(-1)
    return jnp.where((slope * change).sum() <= 0, clipped, shortened)


def _solve_positive_definite(matrix: Array, columns: Array) -> Array:
    """Gauss-Jordan elimination, which batches into a few array operations where LAPACK would loop."""
    size = len(matrix)
    scale = jax.lax.rsqrt(jnp.diagonal(matrix))[:, None]
    rows = jnp.concatenate([matrix * scale * scale.T, columns * scale], 1)
    least_pivot = 2 * float(jnp.finfo(matrix.dtype).eps)

    def eliminate(index: Array, rows: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(rows, index, 0)
        pivot_row = row / jnp.maximum(jax.lax.dynamic_index_in_dim(row, index, 1), least_pivot)
        is_pivot = (jnp.arange(size, dtype=jnp.int32) == index)[:, None]
        return jnp.where(is_pivot, pivot_row, rows - jax.lax.dynamic_index_in_dim(rows, index, 1) * pivot_row)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, rows)[:, size:] * scale
