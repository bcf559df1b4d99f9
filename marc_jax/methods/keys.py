"""A random key for each realisation."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def realisation_keys(method: str, key: Any, batch_shape: tuple[int, ...]) -> Callable[[slice, int], Any]:
    """The keys of some rows. From a single key, realisation i's depends on it and on i alone."""
    if getattr(key, "dtype", None) == np.uint32 and key.shape[-1:] == (2,):
        key = jax.random.wrap_key_data(key)
    if not isinstance(key, jax.Array) or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        raise ValueError(f"{method!r} needs a key, such as key=jax.random.key(0); got {key!r}")
    if key.shape == ():
        return lambda rows, count: _folded(key, np.arange(rows.start, rows.start + count, dtype=np.uint32))
    if key.shape != batch_shape:
        raise ValueError(f"key has shape {key.shape}; expected one key, or one for each of {batch_shape}")
    keys = key.reshape(math.prod(batch_shape))
    return lambda rows, count: keys[rows]


_folded = jax.jit(jax.vmap(jax.random.fold_in, (None, 0)))
