"""Small linear systems, in a form that batches well."""

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.numerics.primitives import TINY

#: Larger systems are eliminated this many rows at a time, which turns most of the work into matrix products.
_PANEL = 16


def solve_definite(matrix: Array, column: Array, signs: Array | None = None) -> Array:
    """Gauss-Jordan elimination, which batches into a few array operations where LAPACK would loop.

    `matrix` is symmetric, positive definite on the rows whose `signs` are 1 (by default all), and negative
    definite on those whose signs are -1. Such a matrix needs no pivoting.
    """
    size = len(matrix)
    signs = jnp.ones_like(column) if signs is None else signs
    scale = jax.lax.rsqrt(jnp.abs(jnp.diagonal(matrix)) + TINY)
    # Rows of either sign then have positive pivots.
    rows = jnp.concatenate([matrix * scale, column[:, None]], 1) * (scale * signs)[:, None]
    if size <= 2 * _PANEL:
        return _eliminate(rows)[:, -1] * scale
    return _eliminate_by_panels(rows) * scale


def _eliminate(rows: Array) -> Array:
    """`rows` times the inverse of their leading square."""
    size, least_pivot = len(rows), 2 * float(jnp.finfo(rows.dtype).eps)

    def eliminate(index: Array, rows: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(rows, index, 0)
        pivot_row = row / jnp.maximum(jax.lax.dynamic_index_in_dim(row, index, 1), least_pivot)
        is_pivot = (jnp.arange(size, dtype=jnp.int32) == index)[:, None]
        return jnp.where(is_pivot, pivot_row, rows - jax.lax.dynamic_index_in_dim(rows, index, 1) * pivot_row)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, rows)


def _eliminate_by_panels(rows: Array) -> Array:
    """The solution, for `rows` that end in the right-hand side."""
    size, extra = len(rows), -len(rows) % _PANEL
    square = jnp.pad(rows[:, :-1], (0, extra)) + jnp.diag((jnp.arange(size + extra) >= size).astype(rows.dtype))
    rows = jnp.concatenate([square, jnp.pad(rows[:, -1:], ((0, extra), (0, 0)))], 1)

    def eliminate(panel: Array, rows: Array) -> Array:
        start = panel * _PANEL
        own = jax.lax.dynamic_slice_in_dim(rows, start, _PANEL, 0)
        block = jax.lax.dynamic_slice_in_dim(own, start, _PANEL, 1)
        inverse = _eliminate(jnp.concatenate([block, jnp.eye(_PANEL, dtype=rows.dtype)], 1))[:, _PANEL:]
        own = jnp.matmul(inverse, own, precision=jax.lax.Precision.HIGHEST)
        columns = jax.lax.dynamic_slice_in_dim(rows, start, _PANEL, 1)
        rows = rows - jnp.matmul(columns, own, precision=jax.lax.Precision.HIGHEST)
        return jax.lax.dynamic_update_slice_in_dim(rows, own, start, 0)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(rows) // _PANEL), eliminate, rows)[:size, -1]
