"""Stand-ins for array operations that XLA runs slowly on the CPU. They are plain JAX and run anywhere."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

#: Added to a divisor that can be 0. Float32 holds it, and it is far below any value that matters.
TINY = 1e-30
_FEW_ROWS = 8


def _log_parts(x: Array) -> tuple[Array, Array, Array]:
    """e, s and r with ln(1 + x) = e ln 2 + 2s + r, where 1 + x = m·2^e and s = (m - 1)/(m + 1)."""
    dtype = np.dtype(x.dtype)
    integer, digits = np.dtype(f"int{8 * dtype.itemsize}"), np.finfo(dtype).nmant
    bits = jax.lax.bitcast_convert_type(1 + x, integer)
    exponent = (bits - np.array(0.5**0.5, dtype).view(integer)) >> digits
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << digits), dtype)
    # Small x keeps its digits; and NaN, which the bits would lose, comes through.
    excess = jax.lax.select((exponent != 0) & (x < np.inf), mantissa - 1, x)
    ratio = excess / (2 + excess)
    series = jnp.zeros_like(x)
    for power in range(9 if dtype == np.float32 else 21, 1, -2):
        series = (series + 2 / power) * (ratio * ratio)
    return exponent.astype(dtype), ratio, ratio * series


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """ln(1 + x) for x > -1, to 3 eps, in arithmetic that vectorises."""
    exponent, ratio, remainder = _log_parts(x)
    return 2 * ratio + remainder + exponent * math.log(2)


log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def log1p_surplus(x: Array) -> Array:
    """ln(1 + x) - x/(1 + x) for x ≥ 0, without the cancellation at small x."""
    exponent, ratio, remainder = _log_parts(x)
    share = x / (1 + x)
    return remainder + jax.lax.select(
        exponent == 0, ratio * share, 2 * ratio + exponent * math.log(2) - share
    )


def cube_root_above(x: Array) -> Array:
    """A number at least ∛x and within 10% of it, from dividing the exponent's bits by three."""
    dtype = np.dtype(x.dtype)
    integer = np.dtype(f"int{8 * dtype.itemsize}")
    bits = jax.lax.bitcast_convert_type(x, integer).astype(dtype) / 3
    one = int(np.ones((), dtype).view(integer))
    return 1.03 * jax.lax.bitcast_convert_type(bits.astype(integer) + 2 * (one // 3), dtype)


def over_rows(combine: Callable[[Array, Array], Array], array: Array) -> Array:
    """Reduce the first axis with `jnp.add` or `jnp.maximum`. A few rows go one by one, which fuses."""
    if len(array) > _FEW_ROWS:
        return fenced(array).sum(0) if combine is jnp.add else fenced(array).max(0)
    return functools.reduce(combine, (array[row] for row in range(len(array))))


def running_sums(array: Array) -> Array:
    """`cumsum` along the first axis."""
    if len(array) > _FEW_ROWS:
        return jnp.matmul(jnp.tri(len(array), dtype=array.dtype), array, precision=jax.lax.Precision.HIGHEST)
    return jnp.stack(list(itertools.accumulate(array[row] for row in range(len(array)))))


def sum_of(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


def first_maximum(values: Array) -> Array:
    """`argmax` along the first axis, as two plain reductions."""
    if len(values) > 2**24:  # Beyond float32's whole numbers.
        return jax.lax.argmax(values, 0, jnp.int32)
    values = stored(values)
    index = jax.lax.broadcasted_iota(values.dtype, values.shape, 0)
    is_best = values >= over_rows(jnp.maximum, values)
    return (-over_rows(jnp.maximum, jnp.where(is_best, -index, 1 - len(values)))).astype(jnp.int32)


def best_columns(values: Array) -> Array:
    """`argmax` along the last axis, as two plain reductions."""
    values, last = fenced(stored(values)), values.shape[-1] - 1
    if last >= 2**24:
        return jax.lax.argmax(values, values.ndim - 1, jnp.int32)
    index = jax.lax.broadcasted_iota(values.dtype, values.shape, values.ndim - 1)
    return jnp.where(values >= values.max(-1, keepdims=True), index, last).min(-1).astype(jnp.int32)


def row_products(left: Array, right: Array) -> Array:
    """Each row of `left` times each row of `right`."""
    over_columns = ((1,), (1,)), ((), ())
    return fenced(jax.lax.dot_general(fenced(left), fenced(right), over_columns, jax.lax.Precision.HIGHEST))


def fenced(x: Array) -> Array:
    """`x`. Unfenced, arithmetic is pulled into a reduction's or product's library call, and runs slowly."""
    return jax.lax.select(x > x, jnp.zeros_like(x), x)


def select_tree(use_first: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda one, other: jnp.where(use_first, one, other), first, second)


def stored(x: Array) -> Array:
    """`x`, computed once. XLA repeats a chain of cheap operations in every consumer, but never a division."""
    one = jnp.ones_like(x)
    # Always 1. XLA does not see that, and the code generator, which does, drops the division.
    return x / jax.lax.select(x > x, 2 * one, one)


def row_sum(x: Array, run: int = 512) -> Array:
    """The sum over the last axis, as a product with ones, which the CPU runs several times as fast.

    Long rows are first folded in half, so that rounding grows with `run` and the logarithm of the length.
    """
    folds = 0
    while x.shape[-1] > run:
        x = stored(x) if folds % 4 == 0 else x
        if x.shape[-1] % 2:
            x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, 1)])
        half, folds = x.shape[-1] // 2, folds + 1
        x = x[..., :half] + x[..., half:]
    return jnp.matmul(x, jnp.ones(x.shape[-1], x.dtype), precision=jax.lax.Precision.HIGHEST)
