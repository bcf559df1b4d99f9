"""Channel arrays with antennas, in NumPy or JAX: reading them, and reducing each node to one antenna."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marc_jax.model.axis_roles import Dims, usual_role
from marc_jax.model.named_axes import Named, align_elementwise
from marc_jax.model.validation import check_count, named_numbers


def complex_channel(name: str, h: Any) -> Named:
    """`h`, given as complex numbers or as a (real, imaginary) pair."""
    if isinstance(h, tuple | list) and len(h) == 2:
        return _joined(name, *(named_numbers(f"{name}[{index}]", part) for index, part in enumerate(h)))
    named = named_numbers(name, h)
    # A stacked pair would pass for a batch of two, and half of a pair for a whole channel.
    if named.array.dtype.kind != "c":
        raise ValueError(
            f"{name} is {named.array.dtype}; expected complex coefficients or a (real, imaginary) pair"
        )
    return named


def _joined(name: str, first: Named, second: Named) -> Named:
    real, imaginary = first.array, second.array
    if real.ndim == imaginary.ndim:
        real, imaginary = align_elementwise({f"{name}[0]": first, f"{name}[1]": second}).values()
    if real.shape != imaginary.shape or "c" in (real.dtype.kind, imaginary.dtype.kind):
        raise ValueError(f"{name} is a pair, but not of a real and an imaginary part of the same shape")
    parts = real, imaginary
    is_single = all(jnp.issubdtype(x.dtype, jnp.floating) and x.dtype.itemsize <= 4 for x in parts)
    dtype = np.float32 if is_single else np.float64
    if any(isinstance(part, jax.Array) for part in parts):
        # NumPy's `astype` copies, so JAX never reads the caller's buffer.
        h = jax.lax.complex(*(part.astype(jax.dtypes.canonicalize_dtype(dtype)) for part in parts))
    else:
        h = real.astype(dtype, copy=False) + 1j * imaginary.astype(dtype, copy=False)
    return (second if first.is_plain else first)._replace(array=h)


def in_layout(name: str, h: Named, *layouts: Dims) -> Named:
    """`h` with each axis where the first layout that knows its name has it. Other axes stay in place."""
    array, dims, labels = h.filled()
    layouts = tuple(layout[-array.ndim :] for layout in layouts)
    places = [
        next((layout.index(dim) for layout in layouts if dim is not None and dim in layout), axis)
        for axis, dim in enumerate(dims)
    ]
    order = np.argsort(places).tolist()
    others_last = usual_role(dims[order[-1]]) != "N" and "N" in map(usual_role, dims)
    if len(set(places)) < len(places) or others_last:
        raise ValueError(
            f"{name} has the axes {dims}, which cannot be matched with {layouts[0]}. "
            "Give them those names, or transpose them to that order"
        )
    array = array if order == sorted(order) else array.transpose(order)
    return Named(array, tuple(dims[axis] for axis in order), tuple(labels[axis] for axis in order))


def transmit(h: Any, axis: int, name: str, antenna: Any, others: str = "") -> Any:
    count = h.shape[axis]
    if antenna is None and count != 1:
        raise ValueError(f"there are {count} antennas; set {name} to an index from 0 to {count - 1}{others}")
    antenna = 0 if antenna is None else antenna
    check_index(name, antenna, count)
    return h[(slice(None),) * (axis % h.ndim) + (antenna,)]


def receive(h: Any, axis: int, name: str, antenna: Any) -> Any:
    if not (isinstance(antenna, str) and antenna == "combine"):
        return transmit(h, axis, name, antenna, ', or to "combine"')
    return _norm(h, axis) if isinstance(h, jax.Array) else np.hypot.reduce(np.abs(h), axis=axis)


@functools.partial(jax.jit, static_argnames="axis")
def _norm(h: jax.Array, axis: int) -> jax.Array:
    """Without underflow in physical units, and with a finite gradient on dead subcarriers."""
    peak = jnp.abs(jax.lax.stop_gradient(h)).max(axis, keepdims=True)
    is_dead = peak < jnp.finfo(peak.dtype).tiny
    # XLA would turn the gradient's two divisions into one by the peak's square, which can underflow.
    scale = 1 / jnp.where(is_dead, 1, peak)
    power = ((h.real * scale) ** 2 + (h.imag * scale) ** 2).sum(axis, keepdims=True)
    return (peak * jnp.sqrt(jnp.where(is_dead, 1, power))).squeeze(axis)


def stacked(links: Sequence[Any], axis: int) -> Any:
    """In JAX if any of them is. One may be real, from combining, beside complex ones."""
    library: Any = jnp if any(isinstance(link, jax.Array) for link in links) else np
    with jax.numpy_dtype_promotion("standard"):
        return library.stack(links, axis)


def check_index(name: str, index: Any, count: int) -> None:
    check_count(name, index, least=0)
    if index >= count:
        raise ValueError(f"{name} is {index}, but that axis has length {count}")
