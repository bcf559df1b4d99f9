"""Random numbers addressed by realisation, link and column, so that no draw depends on any size.

`jax.random` numbers its draws by their place in the array, and on the CPU runs Threefry as a loop that XLA
cannot fuse. The same cipher written out takes any address and fuses with the arithmetic that follows.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# Not 0, where `jax.random` counts from: the user's key stays good for other draws.
_CHANNEL_STREAM = np.uint32(0x4D415243)


def threefry(key0: Array, key1: Array, x0: Any, x1: Any) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), elementwise on uint32."""
    schedule = (key0, key1, key0 ^ key1 ^ _PARITY)
    x0, x1 = x0 + key0, x1 + key1
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = x0 ^ ((x1 << rotation) | (x1 >> (32 - rotation)))
        x0 = x0 + schedule[group % 3]
        x1 = x1 + schedule[(group + 1) % 3] + group
    return x0, x1


def realisation_keys(key: Array, start: Array, count: int) -> UInt32[Array, "count 2"]:
    words = jax.random.key_data(key)
    indices = start + jnp.arange(count, dtype=jnp.uint32)
    return jnp.stack(threefry(words[0], words[1], _CHANNEL_STREAM, indices), axis=-1)


def uniform_pairs(
    keys: UInt32[Array, "count 2"], links: np.ndarray, columns: np.ndarray, dtype: Any
) -> tuple[Float[Array, "count links columns"], Float[Array, "count links columns"]]:
    """Two independent uniforms in (0, 1) for each address. They are the same in every precision."""
    first, second = threefry(
        keys[:, 0, None, None],
        keys[:, 1, None, None],
        links.astype(np.uint32)[None, :, None],
        columns.astype(np.uint32)[None, None, :],
    )

    def uniform(word: Array) -> Array:
        return ((word >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23

    return uniform(first), uniform(second)


def complex_normal(first: Array, second: Array) -> tuple[Array, Array]:
    """The real and imaginary parts of CN(0, 1), whose squared magnitude is `-log(first)`."""
    magnitude, phase = jnp.sqrt(-jnp.log(first)), 2 * np.pi * second
    return magnitude * jnp.cos(phase), magnitude * jnp.sin(phase)
