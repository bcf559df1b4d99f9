"""Checks on arguments, with errors that name the argument and the cause."""

import difflib
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marc_jax.model.foreign_arrays import read_array
from marc_jax.model.named_axes import Named
from marc_jax.model.resource_blocks import splits_block

MAX_SOURCES = 1024
MAX_SUBCARRIERS = 65536
MAX_RELAYS = 16


def is_traced(tree: Any) -> bool:
    """Whether any leaf is abstract, as under `jit`, `vmap` or `grad`, so that its values cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_off_host(array: Any) -> bool:
    """Whether a concrete array is on a device other than the first CPU, whose memory NumPy can share."""
    return isinstance(array, jax.Array) and any(d.platform != "cpu" or d.id for d in array.devices())


def _holds_everywhere(condition: Callable[..., Any], array: Any, *others: Any) -> bool:
    """Checked where the array is, so that a device sends back one flag."""
    if not is_off_host(array):
        return bool(condition(np.asarray(array), *others))
    with jax.core.eval_context():
        return bool(
            jax.device_get(jax.jit(condition, static_argnums=range(1, 1 + len(others)))(array, *others))
        )


def _is_non_negative(values: Any) -> Any:
    # NumPy's extremes keep a NaN and need no temporary array. A device's may lose it.
    if isinstance(values, np.ndarray):
        return values.min() >= 0 and values.max() < np.inf
    return ((values >= 0) & jnp.isfinite(values)).all()


def _has_no_zero(values: Any) -> Any:
    return (values != 0).all()


def _is_index(owner: Any, sources: int) -> Any:
    return (owner >= 0) & (owner < sources) & (owner == owner.round())


def _all_are_indices(owner: Any, sources: int) -> Any:
    return _is_index(owner, sources).all()


def known_name(argument: str, name: object, choices: Iterable[str]) -> str:
    """The choice that `name` spells, in any letter case."""
    choices = list(choices)
    spelt = name.strip().lower() if isinstance(name, str) else ""
    if spelt in choices:
        return spelt
    nearest = difflib.get_close_matches(spelt, choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"unknown {argument} {name!r}; choose from {', '.join(choices)}.{hint}")


def check_count(name: str, value: object, least: int = 1, most: int | None = None) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} is {int(value):,}, above the limit of {most:,}")


def check_positive(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, got {value!r}")


def check_size(sources: int, subcarriers: int, relays: int = 1) -> None:
    check_count("the number of relays (R)", relays, most=MAX_RELAYS)
    check_count("the number of sources (K)", sources, most=MAX_SOURCES)
    check_count("the number of subcarriers (N)", subcarriers, most=MAX_SUBCARRIERS)


def named_numbers(name: str, value: Any) -> Named:
    """`value` as a JAX array if it holds one, else as a NumPy array, which keeps float64 intact."""
    named = value if isinstance(value, Named) else read_array(name, value)
    if not jnp.issubdtype(named.array.dtype, jnp.number):
        found = f"the text {value!r:.80}" if isinstance(value, str) else named.array.dtype
        raise ValueError(f"{name} must hold numbers, got {found}")
    return named


def named_reals(name: str, value: Any) -> Named:
    named = named_numbers(name, value)
    if jnp.issubdtype(named.array.dtype, jnp.complexfloating):
        hint = "; pass channel coefficients to Problem.from_coefficients" if name.startswith("gain") else ""
        raise ValueError(f"{name} is complex but must be real{hint}")
    return named


def real_array(name: str, value: Any) -> Any:
    """Never the caller's NumPy buffer, which JAX may read after the call has returned."""
    array = named_reals(name, value).array
    return array if isinstance(array, jax.Array) else own_copy(array, array.dtype)


def own_copy(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """What was broadcast stays so, since in full it may not fit the memory."""
    distinct = array[(*(slice(None) if stride else slice(1) for stride in array.strides), ...)]
    copy = np.array(distinct, dtype, order="C")
    return copy if copy.shape == array.shape else np.broadcast_to(copy, array.shape)


def first_entry(name: str, where: np.ndarray) -> str:
    """The first true position of `where`, written as an index into `name`."""
    index = np.unravel_index(np.argmax(where), where.shape)
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def check_non_negative(name: str, array: Any) -> None:
    """Refuse NaN, infinite and negative entries. Traced arrays pass: solvers flag those realisations."""
    if is_traced(array) or array.size == 0 or _holds_everywhere(_is_non_negative, array):
        return
    values = np.asarray(array)
    if np.isnan(values).any():
        raise ValueError(f"{first_entry(name, np.isnan(values))} is NaN")
    if (values < 0).any():
        hint = " Are the values in dB? They must be linear." if name not in ("weights", "min_rate") else ""
        raise ValueError(f"{first_entry(name, values < 0)} is negative ({values[values < 0][0]:g}).{hint}")
    raise ValueError(f"{first_entry(name, np.isinf(values))} is infinite")


def check_no_zero(name: str, array: Any) -> None:
    if not is_traced(array) and not _holds_everywhere(_has_no_zero, array):
        raise ValueError(f"{name} must be positive, got 0")


def broadcast(name: str, array: Any, shape: tuple[int, ...], expected: str) -> Any:
    if array.shape == shape:
        return array
    try:
        fits = np.broadcast_shapes(array.shape, shape) == shape
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(f"{name} has shape {array.shape}; expected {expected}, here {shape}")
    return (jnp if isinstance(array, jax.Array) else np).broadcast_to(array, shape)


def check_owner_shape(owner: Any, shape: tuple[int, ...]) -> None:
    if owner.shape[-1:] != shape[-1:]:
        raise ValueError(f"owner has shape {owner.shape}; expected [..., N], here {shape}")


def checked_owner(owner: Any, sources: int, shape: tuple[int, ...]) -> Any:
    """`owner` as int32 of `shape`, every entry a source's index."""
    owner = named_reals("owner", owner).array
    check_owner_shape(owner, shape)
    return broadcast("owner", checked_indices("owner", owner, sources, "an owner"), shape, "[..., N]")


def checked_indices(name: str, indices: Any, count: int, noun: str) -> Any:
    """An array as int32, every entry below `count`. `noun` is what one entry is called."""
    if not is_traced(indices):
        indices = indices if is_off_host(indices) else np.asarray(indices)
        # On a device, the count would be cut to a narrow integer's range.
        is_narrow = indices.dtype.kind in "iu" and indices.dtype.itemsize < 4
        indices = indices.astype(np.int32) if is_narrow else indices
        if not _holds_everywhere(_all_are_indices, indices, count):
            indices = np.asarray(indices)
            wrong = ~_is_index(indices, count)
            raise ValueError(
                f"{first_entry(name, wrong)} is {indices[wrong][0]}, out of range: "
                f"{noun} is a whole number from 0 to {count - 1}"
            )
    return indices.astype(np.int32)


def check_whole_blocks(owner: Any, block_size: int) -> None:
    """Traced owners pass: solvers flag those realisations."""
    if block_size == 1 or is_traced(owner) or _holds_everywhere(_keeps_blocks, owner, block_size):
        return
    raise ValueError(
        f"{first_entry('owner', splits_block(np.asarray(owner), block_size))} differs from the owner of its "
        f"block's first subcarrier, but with block_size={block_size} each block has one owner"
    )


def _keeps_blocks(owner: Any, block_size: int) -> Any:
    return ~splits_block(owner, block_size).any()
