"""Variables as Octave's `save -hdf5` stores them: each a group of a `type` and a `value`."""

import dataclasses
import re
from typing import Any

import numpy as np

from marc_jax.io.hdf5_values import packed_piece_bytes, stored_values
from marc_jax.io.variables import Variable, array_variable, text_of, unreadable

_DENSE = re.compile(r"bool|(bool |u?int\d+ |(float )?(complex )?)(scalar|matrix)|null_matrix")


def is_octave_variable(group: Any) -> bool:
    return "OCTAVE_NEW_FORMAT" in group.attrs and "type" in group


def octave_fields(group: Any) -> Any:
    """The group that holds a struct's fields, or None if this is no single struct."""
    return group["value"] if _type(group) == "scalar struct" else None


def octave_parts(group: Any) -> list[Any]:
    """The groups and datasets that a variable is read from."""
    value = group["value"]
    inner = value.values() if _type(group).startswith("sparse") else ()
    return [group, group["type"], value, *inner]


def octave_variable(group: Any, name: str) -> Variable:
    return dataclasses.replace(_variable(group, name), from_matlab=True, from_octave_hdf5=True)


def _type(group: Any) -> str:
    return text_of(stored_values(group["type"], group["type"].name))


def _variable(group: Any, name: str) -> Variable:
    kind, value = _type(group), group["value"]
    if "OCTAVE_EMPTY_MATRIX" in group.attrs:  # Its value is its shape.
        return array_variable((0, 0), np.dtype(float), lambda: np.empty((0, 0)))
    if kind.endswith("string"):
        return Variable((), "text", lambda: np.asarray(value[()].T.tobytes().decode()), value.nbytes)
    if kind in ("range", "double_range"):
        return _range(value, name)
    if kind.startswith("sparse"):
        return _sparse(value, name)
    if not _DENSE.fullmatch(kind):
        return unreadable((), {"cell": "cell array", "struct": "struct array"}.get(kind, f"Octave {kind}"))
    # Octave stores columns first, so HDF5 sees its axes reversed.
    shape = value.shape[::-1] or (1, 1)
    if kind.startswith("float complex") and value.dtype.itemsize != 8:
        # Octave 7 declares 16 bytes for each number and supplies 8, so the imaginary parts are lost.
        return unreadable(shape, "complex single, which Octave saved wrongly; use save -v7, or double()")
    if not value.shape:
        return array_variable(shape, value.dtype, lambda: stored_values(value, name).reshape(shape))
    variable = array_variable(shape, value.dtype, lambda *box: stored_values(value, name, box[::-1]).T)
    return dataclasses.replace(variable, sliceable=True, packed_piece_bytes=packed_piece_bytes(value))


def _range(value: Any, name: str) -> Variable:
    if "OCTAVE_RANGE_NELEM" not in value.attrs or value.attrs.get("OCTAVE_RANGE_REVERSE", 0):
        return unreadable((), "Octave range; save it in square brackets")
    count = int(value.attrs["OCTAVE_RANGE_NELEM"])

    def read() -> np.ndarray:
        stored = stored_values(value, name)
        base, limit, step = (float(stored[key]) for key in ("base", "limit", "increment"))
        numbers = base + step * np.arange(count)[None]
        # Octave keeps rounding from carrying the last one past the limit. Without a step there is no limit.
        return numbers.clip(min(base, limit), max(base, limit)) if step else numbers

    return array_variable((1, count), np.dtype(float), read)


def _sparse(value: Any, name: str) -> Variable:
    shape = (int(value["nr"][()]), int(value["nc"][()]))

    def read() -> np.ndarray:
        data, rows, starts = (stored_values(value[key], name).ravel() for key in ("data", "ridx", "cidx"))
        columns = np.repeat(np.arange(shape[1]), np.diff(starts))
        full = np.zeros(shape, data.dtype)
        full[rows[: len(columns)], columns] = data[: len(columns)]
        return full

    return array_variable(shape, value["data"].dtype, read)
