"""Small linear systems, in a form that batches well."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from marc_jax.numerics.primitives import TINY, stored, sum_of

#: Above this size a pass over the matrix costs more than the calls around it, so each takes several rows.
_SMALL, _ROWS_A_PASS = 48, 4
#: Longer rows are padded to a multiple of this, so that they fill whole vector registers.
_VECTOR = 8


def solve_definite(matrix: Array, column: Array, signs: Array | None = None) -> Array:
    """Gauss-Jordan elimination, which batches into a few array operations where LAPACK would loop.

    `matrix` is symmetric, positive definite on the rows whose `signs` are 1 (by default all), and negative
    definite on those whose signs are -1. Such a matrix needs no pivoting.
    """
    size = len(matrix)
    scale = jax.lax.rsqrt(jnp.abs(jnp.diagonal(matrix)) + TINY)
    # Rows of either sign then have positive pivots.
    row_scale = scale if signs is None else scale * signs
    group = 1 if size <= _SMALL else _ROWS_A_PASS
    extra = -size % group
    filler = -(size + extra + 1) % _VECTOR if size > _VECTOR else 0
    square = jnp.pad(matrix * scale, ((0, 0), (0, extra + filler)))
    rows = jnp.pad(jnp.concatenate([square, column[:, None]], 1) * row_scale[:, None], ((0, extra), (0, 0)))
    passes = np.int32(len(rows) // group)
    rows = jax.lax.fori_loop(np.int32(0), passes, lambda i, rows: _eliminate(rows, i * group, group), rows)
    return rows[:size, -1] * scale


def solve_arrow(matrix: Array, column: Array) -> Array:
    """For a positive definite `matrix` that is diagonal but for its last row and column."""
    diagonal, corner = jnp.diagonal(matrix)[:-1] + TINY, matrix[-1, -1] + TINY
    ratio = matrix[-1, :-1] / diagonal
    pivot = jnp.maximum(corner - (ratio * matrix[-1, :-1]).sum(), _least_pivot(matrix) * corner)
    last = (column[-1] - (ratio * column[:-1]).sum()) / pivot
    return jnp.append(column[:-1] / diagonal - ratio * last, last)


def _eliminate(rows: Array, start: Array, count: int) -> Array:
    """`rows` with the `count` columns from `start` on turned into those of the identity."""

    def part(array: Array, first: Array, count: int, axis: int) -> Array:
        return jax.lax.dynamic_slice_in_dim(array, first, count, axis, allow_negative_indices=False)

    own, offsets = part(rows, start, count, 0), jnp.arange(count, dtype=jnp.int32)
    for offset in range(count):
        column = part(own, start + offset, 1, 1)
        row = own[offset] / jnp.maximum(column[offset], _least_pivot(rows))
        is_pivot = offsets[:, None] == offset
        own = row[None] if count == 1 else stored(jnp.where(is_pivot, row, own - column * row))
    is_own = jnp.arange(len(rows), dtype=jnp.int32)[:, None] == start + offsets
    columns = part(rows, start, count, 1)
    if count == 1:
        return jnp.where(is_own, own, rows - columns * own)
    columns = stored(columns - is_own.astype(rows.dtype))
    return rows - sum_of(columns[:, offset, None] * own[offset] for offset in range(count))


def _least_pivot(like: Array) -> float:
    return 2 * float(jnp.finfo(like.dtype).eps)
