"""Where we mix shapes or dtypes on purpose, so that a caller's strict JAX settings need not stop us."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@contextlib.contextmanager
def mixing_ranks() -> Iterator[None]:
    """For code on one realisation, where a `[K, N]` array meets an `[N]` one as in the maths.

    Code that sees batch axes must not use this: there an implicit axis can pair draws with sources.
    """
    with jax.numpy_rank_promotion("allow"):
        yield


def over_batch(function: Callable[..., Any], batch_shape: tuple[int, ...]) -> Callable[..., Any]:
    """`function` of one realisation, for arguments that all lead with these axes."""
    for _ in batch_shape:
        function = jax.vmap(function)
    return function


@contextlib.contextmanager
def mixing_dtypes() -> Iterator[None]:
    """For the caller's values and optimisers, whose results are then cast to one dtype."""
    with jax.numpy_dtype_promotion("standard"):
        yield


@mixing_dtypes()
def widest_float(*values: Any) -> np.dtype:
    """The floating dtype in which arrays meet. Python numbers do not widen float32."""
    return jnp.result_type(*values, float)
