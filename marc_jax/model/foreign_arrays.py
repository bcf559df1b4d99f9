"""Reading other libraries' arrays, and lists of them, without importing those libraries."""

import numbers
import sys
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marc_jax.model.axis_labels import Labels
from marc_jax.model.named_axes import Axes, Named

# NumPy's own limit on axes. It stops a list that holds itself.
_MAX_DEPTH = 64
# NumPy lacks most of these types, and single precision holds each of their values exactly.
_NARROW_REALS, _NARROW_COMPLEX = ("float16", "bfloat16", "float8"), ("complex32",)


def read_array(name: str, value: Any, depth: int = 0) -> Named:
    """`value` as a JAX array if it is one or holds a tracer, else as a NumPy array. It may share memory."""
    if isinstance(value, jax.Array):
        return Named(value)
    if depth > _MAX_DEPTH:
        raise ValueError(f"{name} is not a rectangular array of numbers: it is nested too deeply")
    if isinstance(value, Sequence) and not isinstance(value, str | bytes | bytearray | memoryview):
        return _stacked(name, value, depth)
    if _is_instance(value, "xarray", "DataArray", "Variable"):
        indexes = getattr(value, "indexes", {})
        labels = tuple(_labels(indexes[dim]) if dim in indexes else None for dim in value.dims)
        return Named(read_array(name, value.data, depth + 1).array, value.dims, labels).filled()
    array = _on_host(name, value)
    if array.dtype == object:
        # Objects are refused later, but a mask inside is the more telling cause.
        for entry in array.flat:
            if isinstance(entry, np.ndarray | list | tuple):
                read_array(name, entry, depth + 1)
    if _is_instance(value, "pandas", "DataFrame", "Series"):
        dims: tuple[Hashable, ...] = tuple(index.name for index in value.axes)
        return Named(array, dims, tuple(map(_labels, value.axes)))
    return Named(array)


def _stacked(name: str, rows: Sequence[Any], depth: int) -> Named:
    """NumPy would drop the rows' masks and names, and cannot read every library's rows."""
    if all(issubclass(kind, numbers.Number) for kind in set(map(type, rows))):
        return Named(np.asarray(rows))
    named = [read_array(f"{name}[{index}]", row, depth + 1) for index, row in enumerate(rows)]
    arrays = [row.array for row in named]
    first = next((index for index, row in enumerate(named) if not row.is_plain), None)
    if first is not None:
        leader = named[first].filled()
        axes = Axes(f"{name}[{first}]", leader.array.shape, leader.dims, leader.labels)
        arrays = [axes.place(f"{name}[{index}]", row) for index, row in enumerate(named)]
    # Python's numbers stay weakly typed, so that they do not widen traced float32.
    arrays = [row if isinstance(row, int | float) else array for row, array in zip(rows, arrays, strict=True)]
    try:
        with jax.numpy_dtype_promotion("standard"):
            is_traced = any(isinstance(array, jax.core.Tracer) for array in arrays)
            stack = jnp.asarray(arrays) if is_traced else np.asarray(arrays)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    return Named(stack) if first is None else Named(stack, (None, *axes.dims), (None, *axes.labels))


def _on_host(name: str, value: Any) -> np.ndarray:
    kind = type(value)
    try:
        if hasattr(kind, "detach") and hasattr(kind, "cpu"):
            value = _torch_values(value)
        elif hasattr(kind, "__cuda_array_interface__") and hasattr(kind, "get"):  # CuPy
            value = value.get()
        elif hasattr(kind, "todense"):  # SciPy's and PyData's sparse arrays
            value = value.todense()
        # An object such as a netCDF4 variable shows its mask only once it is read.
        array = np.asanyarray(value)
    except (ValueError, TypeError, RuntimeError, KeyError) as error:
        raise ValueError(f"{name}, a {kind.__name__}, cannot be read as an array: {error}") from None
    if array.dtype.names is None and np.ma.is_masked(array):
        raise ValueError(f"{name} has masked entries; fill them first (0 marks a dead subcarrier)")
    return np.asarray(array)


def _torch_values(tensor: Any) -> Any:
    """The values alone: PyTorch's gradients do not pass through JAX."""
    tensor = tensor.detach().cpu()
    if "strided" not in str(getattr(tensor, "layout", "strided")):
        tensor = tensor.to_dense()
    precision = str(getattr(tensor, "dtype", "")).removeprefix("torch.")
    if precision.startswith(_NARROW_REALS):
        tensor = tensor.float()
    elif precision.startswith(_NARROW_COMPLEX):
        tensor = tensor.cfloat()
    # A view may only be flagged as conjugated or negated.
    for step in ("resolve_conj", "resolve_neg", "numpy"):
        tensor = getattr(tensor, step)() if hasattr(tensor, step) else tensor
    return tensor


def _labels(index: Any) -> Labels:
    if _is_instance(index, "pandas", "RangeIndex") and (index.start, index.step) == (0, 1):
        return range(len(index))
    labels = np.array(index)
    if labels.dtype == object:
        labels[sys.modules["pandas"].isna(labels)] = None  # pandas' NA cannot be compared.
    return labels


def _is_instance(value: Any, library: str, *classes: str) -> bool:
    # A library that nobody has imported cannot have made the value.
    module = sys.modules.get(library)
    return isinstance(value, tuple(getattr(module, name) for name in classes if hasattr(module, name)))
