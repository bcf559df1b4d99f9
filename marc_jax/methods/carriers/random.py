"""Owners drawn without looking at the channels."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from marc_jax.methods.carriers.base import Assignment, CarrierMethod, equal_power_objective, host_gains
from marc_jax.model.protocols import Protocol
from marc_jax.model.resource_blocks import block_count, over_subcarriers
from marc_jax.model.scaling import Scaled

#: Folded into a seed's key for random carriers. No realisation has this number, so no channel shares it.
CARRIER_STREAM = 2**32 - 1


@dataclasses.dataclass(frozen=True)
class Random(CarrierMethod):
    """A uniform, independent owner for each subcarrier or resource block. The draw is the one iteration."""

    name: ClassVar[str] = "random"
    needs_key: ClassVar[bool] = True
    takes_routes: ClassVar[bool] = True

    def assign(self, protocol: Protocol, problem: Scaled, keys: Any, history: bool) -> Assignment:
        batch, sources, subcarriers = problem.a.shape
        size = problem.block_size
        drawn = np.asarray(_draw(keys, sources, block_count(subcarriers, size)))
        owner = over_subcarriers(drawn, size, subcarriers)
        objectives = None
        if history:
            with np.errstate(all="ignore"):
                objective = equal_power_objective(protocol, host_gains(problem), owner)
            objectives = np.stack([objective, objective], axis=-1)
        return Assignment(owner, np.ones(batch, np.int32), np.ones(batch, bool), objectives)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _draw(keys: jax.Array, sources: int, blocks: int) -> jax.Array:
    # The remainder favours no source by more than K / 2^32, and takes half the bits of `randint`.
    bits = jax.vmap(lambda key: jax.random.bits(key, (blocks,), jnp.uint32))(keys)
    return (bits % sources).astype(jnp.int32)
