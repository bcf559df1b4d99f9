"""Cutting a batch into padded blocks, and joining their results: on the host, and on a device."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marc_jax.model.problem import Problem, Solution

_BY_SUBCARRIER = ("owner", "source_power", "relay_power", "relay", "protocol_index")


def flatten(tree: Any, batch_shape: tuple[int, ...]) -> Any:
    return jax.tree.map(
        lambda leaf: leaf.reshape(math.prod(batch_shape), *leaf.shape[len(batch_shape) :]), tree
    )


def unflatten(tree: Any, batch_shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape((*batch_shape, *leaf.shape[1:])), tree)


def on_host(problem: Problem) -> Problem:
    """`problem` as NumPy arrays with one batch axis. Arrays on the CPU are not copied."""
    return flatten(jax.tree.map(np.asarray, problem), problem.batch_shape)


def rows_of(flat: Problem, rows: slice) -> Problem:
    dtype = jax.dtypes.canonicalize_dtype(flat.gain_sd.dtype)
    return jax.tree.map(lambda leaf: leaf[rows].astype(dtype, copy=False), flat)


def padded(block: Problem, owner: Any, rows: int, subcarriers: int) -> tuple[Problem, Any]:
    """A block with one batch axis, filled up with zeros to these sizes, in NumPy or JAX as it came."""

    def grown(leaf: Any, *last: int) -> Any:
        shape = (rows, *leaf.shape[1 : leaf.ndim - len(last)], *last)
        if leaf.shape == shape:
            return leaf
        if isinstance(leaf, jax.Array):
            return jnp.pad(leaf, [(0, new - old) for new, old in zip(shape, leaf.shape, strict=True)])
        whole = np.zeros(shape, leaf.dtype)
        whole[tuple(map(slice, leaf.shape))] = leaf
        return whole

    leaves, structure = jax.tree.flatten(block)
    whole = jax.tree.unflatten(
        structure, [*(grown(gain, subcarriers) for gain in leaves[:3]), *map(grown, leaves[3:])]
    )
    return whole, None if owner is None else grown(owner, subcarriers)


def trimmed(solution: Solution, rows: int, subcarriers: int) -> Solution:
    """Without what `padded` added."""
    solution = jax.tree.map(lambda leaf: leaf[:rows], solution)
    fields = {name: getattr(solution, name) for name in _BY_SUBCARRIER}
    cut = {name: field[:, :subcarriers] for name, field in fields.items() if field is not None}
    return dataclasses.replace(solution, **cut)


def joined(*parts: np.ndarray) -> np.ndarray:
    """Concatenate. Histories from the host differ in length, and are padded with their last value."""
    if parts[0].ndim == 2 and len({part.shape[1] for part in parts}) > 1:
        longest = max(part.shape[1] for part in parts)
        parts = tuple(np.pad(part, ((0, 0), (0, longest - part.shape[1])), "edge") for part in parts)
    return np.concatenate(parts)


def gathered(tree: Any, device: Any) -> Any:
    """`tree` on one device. For a sharded array, `jax.device_put` would go through the host."""

    def gather(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or len(leaf.devices()) == 1:
            return jax.device_put(leaf, device)
        if not leaf.is_fully_addressable:
            raise ValueError("the problem is spread over several processes; give each process its own part")
        shards = {
            tuple(part.start or 0 for part in shard.index): shard.data for shard in leaf.addressable_shards
        }
        return _assembled(jax.device_put(list(shards.values()), device), tuple(shards), leaf.shape)

    return jax.tree.map(gather, tree)


@functools.partial(jax.jit, static_argnames=("corners", "shape"))
def _assembled(parts: list[Any], corners: tuple[tuple[int, ...], ...], shape: tuple[int, ...]) -> Any:
    whole = jnp.zeros(shape, parts[0].dtype)
    for part, corner in zip(parts, corners, strict=True):
        whole = jax.lax.dynamic_update_slice(whole, part, corner)
    return whole


@functools.partial(jax.jit, static_argnames=("rows", "subcarriers"))
def cut_on_device(
    problem: Problem, owner: Any, start: Any, rows: int, subcarriers: int
) -> tuple[Problem, Any]:
    """The padded block that begins at realisation `start` of a batch of any shape."""
    index = start + jnp.arange(rows, dtype=jnp.int32)
    flat = flatten((problem, owner), problem.batch_shape)
    block, owner = jax.tree.map(lambda leaf: leaf.at[index].get(mode="fill", fill_value=0), flat)
    return padded(block, owner, rows, subcarriers)


@functools.partial(jax.jit, static_argnames=("size", "batch_shape", "subcarriers"))
def join_on_device(
    parts: list[Solution], size: int, batch_shape: tuple[int, ...], subcarriers: int
) -> Solution:
    """The whole solution, from padded blocks that hold `size` realisations each, or fewer in the last."""
    whole = jax.tree.map(lambda *leaves: jnp.concatenate([leaf[:size] for leaf in leaves]), *parts)
    return unflatten(trimmed(whole, math.prod(batch_shape), subcarriers), batch_shape)
