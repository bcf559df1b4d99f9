"""Small linear systems, in a form that batches well."""

import jax
import jax.numpy as jnp
from jax import Array


def solve_positive_definite(matrix: Array, columns: Array) -> Array:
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
