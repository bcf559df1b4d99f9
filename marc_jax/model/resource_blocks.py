"""Resource blocks: runs of subcarriers that have one owner. The last may be short."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from marc_jax.numerics.primitives import row_sum

#: The most terms of a block that are added one after another, which keeps the rounding within the margin.
_BLOCK_RUN = 6


@jax.tree_util.register_static
class BlockSize(int):
    """A block size that stays a plain number inside a pytree."""


def block_count(subcarriers: Any, size: int) -> Any:
    return subcarriers if size == 1 else (subcarriers + (size - 1)) // size


def in_blocks(per_subcarrier: Any, size: int) -> Any:
    """`[..., N]` as `[..., blocks, size]`, filled up with zeros, in NumPy or JAX as it came."""
    *rows, subcarriers = per_subcarrier.shape
    if missing := -subcarriers % size:
        arrays: Any = jnp if isinstance(per_subcarrier, Array) else np
        per_subcarrier = arrays.pad(per_subcarrier, [(0, 0)] * len(rows) + [(0, missing)])
    return per_subcarrier.reshape(*rows, block_count(subcarriers, size), size)


def block_sums(per_subcarrier: Array, size: int) -> Array:
    return per_subcarrier if size == 1 else row_sum(in_blocks(per_subcarrier, size), run=_BLOCK_RUN)


def block_firsts(per_subcarrier: Any, size: int) -> Any:
    return per_subcarrier if size == 1 else per_subcarrier[..., ::size]


def over_subcarriers(per_block: Any, size: int, subcarriers: int) -> Any:
    """Each block's entry on all of its subcarriers, in NumPy or JAX as it came."""
    return per_block if size == 1 else per_block.repeat(size, axis=-1)[..., :subcarriers]


def splits_block(owner: Any, size: int) -> Any:
    """True on the subcarriers whose owner is not that of their block's first."""
    return owner != over_subcarriers(block_firsts(owner, size), size, owner.shape[-1])
