"""The exact Euclidean projection onto a simplex, without sorting."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Up to this length, comparing every pair of entries is cheaper than a loop.
_SHORT = 4


def project_simplex(x: Any, total: Any = 1.0, *, axis: int = -1) -> Float[Array, "..."]:
    """The nearest point to `x` that is non-negative and sums to `total` along `axis`.

    That is max(x - τ, 0) for one threshold τ. It is differentiable to any order in `x` and `total`; an entry
    exactly at the threshold counts as above it. Entries of -inf get 0.

    Args:
        x: any shape.
        total: non-negative; a scalar, or shaped like `x` without `axis`.
        axis: the axis to sum over.
    """
    x = jnp.asarray(x)
    if not jnp.issubdtype(x.dtype, jnp.floating):
        x = x.astype(float)
    axis = range(x.ndim)[axis]
    total = jnp.broadcast_to(jnp.asarray(total, x.dtype), x.shape[:axis] + x.shape[axis + 1 :])
    total = jnp.expand_dims(total, axis)
    # The projection ignores a common offset, which would otherwise eat the digits.
    x = x - jax.lax.stop_gradient(x).max(axis, keepdims=True)
    search = _threshold_by_pairs if x.shape[axis] <= _SHORT else _threshold_by_newton
    x = x - search(jax.lax.stop_gradient(x), jax.lax.stop_gradient(total), axis)
    # One more step carries the derivative, and removes the threshold's rounding from the sum.
    kept = ~(x < 0)
    x = x - _level(x, kept, total, axis)
    return jnp.where(kept & ~(x < 0), x, 0)


def _level(x: Array, kept: Array, total: Array, axis: int) -> Array:
    """The threshold at which the `kept` entries sum to `total`. No choice of them gives more than τ."""
    excess = jnp.where(kept, x, 0).sum(axis, keepdims=True) - total
    return excess / kept.astype(x.dtype).sum(axis, keepdims=True)


def _threshold_by_pairs(x: Array, total: Array, axis: int) -> Array:
    entries = jnp.split(x, x.shape[axis], axis)
    threshold = -total
    for least in entries:
        excess = sum(jnp.where(entry >= least, entry, 0) for entry in entries) - total
        count = sum((entry >= least).astype(x.dtype) for entry in entries)
        threshold = jnp.maximum(threshold, excess / count)
    return threshold


def _threshold_by_newton(x: Array, total: Array, axis: int) -> Array:
    """Michelot's method. The threshold rises only when an entry has dropped out, so the loop ends."""

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        _, threshold = state
        raised = jnp.maximum(threshold, _level(x, x >= threshold, total, axis))
        return (raised > threshold).any(), raised

    return jax.lax.while_loop(lambda state: state[0], step, (jnp.array(True), -total))[1]
