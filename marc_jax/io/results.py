"""Writing and reading a result file."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from marc_jax import __version__
from marc_jax.io.atomic import atomic_write, check_writable
from marc_jax.io.containers import open_variables
from marc_jax.io.names import holds_problem
from marc_jax.io.variables import MAX_GIB, Variable, check_unpacked_size
from marc_jax.model.problem import Solution
from marc_jax.model.validation import check_positive

FORMAT_VERSION = 2
MAX_MAT_ARRAY_BYTES = 2**31 - 1024

_NOTES = {
    "format_version": FORMAT_VERSION,
    "units": (
        "user_rates, sum_rate: bit/s/Hz. source_power, relay_power: linear, in the unit of the budgets. "
        "objective and bounds: bit/s/Hz, but the unit of the budgets for the goal min-power, and bit/s/Hz "
        "per unit of power for energy-efficiency. Histories: as the objective, or bit/s/Hz from a method "
        "that ignores the goal. Prices: the objective's unit per unit of budget, or per bit/s/Hz for "
        "demand_price and rate_price. gap: a fraction."
    ),
    "axis_order": (
        "Realisations first; the last axis counts subcarriers, sources or iterations. With several relays, "
        "that of relay_price counts relays."
    ),
    "owner_base": 0,
    "owner_numbering": (
        "owner is 0-based: it counts sources from 0. In MATLAB, index with owner + 1. "
        "relay and protocol_index count from 0 too, the latter in the order of the mixture."
    ),
}
_FIELDS = {field.name: field for field in dataclasses.fields(Solution)}
_CHOICES = ("relay", "protocol_index")
_WITH_LAST_AXIS = (
    "owner",
    "source_power",
    "relay_power",
    "user_rates",
    "source_price",
    "history",
    "carrier_history",
    "demand_price",
    "rate_price",
    *_CHOICES,
)
_FLAGS = ("converged", "feasible", "proven_infeasible")
#: The fields that version 1 lacks. Details may have these names, and the field then takes its other name.
_OTHER_NAMES = {
    name: f"marc_jax_{name}"
    for name in (*_FLAGS[1:], "lower_bound", "total_price", "demand_price", "rate_price", *_CHOICES)
}
_COUNTS = ("owner", "iterations", "carrier_iterations", "power_iterations", "price_steps", *_CHOICES)


def check_result_path(path: str | os.PathLike[str], largest_array_bytes: int = 0) -> None:
    """Raise whatever can be known against `path` before solving."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise ValueError(f"cannot write {path}: a result file's name must end in .npz or .mat")
    if suffix == ".mat" and largest_array_bytes > MAX_MAT_ARRAY_BYTES:
        raise ValueError(f"cannot write {path}: an array in a .mat file holds 2 GiB at most; use .npz")
    check_writable(path)
    precious = False
    with contextlib.suppress(OSError, ValueError), open_variables(path) as variables:
        precious = holds_problem(variables)
    if precious:
        raise ValueError(f"{path} holds channels, which a result would replace; choose another name")


def save_solution(
    path: str | os.PathLike[str], solution: Solution, details: Mapping[str, Any] | None = None
) -> None:
    """Write `solution` to a `.npz` or `.mat` file, whole or not at all.

    `details` are further numbers, arrays or texts to store, such as `{"protocol": "af"}`. One that is called
    `feasible`, `proven_infeasible`, `lower_bound`, `total_price`, `demand_price`, `rate_price`, `relay` or
    `protocol_index` keeps that name, and the field is stored as `marc_jax_feasible` and so on.
    """
    values = {name: getattr(solution, name) for name in _FIELDS}
    values |= _NOTES
    values["marc_jax_version"] = __version__
    values["batch_shape"] = np.array(np.shape(solution.sum_rate), np.int64)
    for name, value in (details or {}).items():
        if name in _OTHER_NAMES:
            # An empty array stands for None, so that the detail is never taken for the field.
            field = values.pop(name)
            values[_OTHER_NAMES[name]] = np.empty(0) if field is None else field
        is_taken = name in values or name in _OTHER_NAMES.values()
        if is_taken or not (name.isidentifier() and name.isascii() and name[0].isalpha()):
            raise ValueError(f"details cannot be stored under the name {name!r}")
        if np.asarray(value).dtype.hasobject:
            raise ValueError(f"details[{name!r}] must be a number, an array or a text")
        values[name] = value
    arrays: dict[str, Any] = {name: np.asarray(value) for name, value in values.items() if value is not None}
    check_result_path(path, max(array.nbytes for array in arrays.values()))
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        if Path(path).suffix.lower() == ".npz":
            np.savez(file, **arrays)
        else:
            import scipy.io

            scipy.io.savemat(file, arrays, oned_as="column")


def load_solution(path: str | os.PathLike[str], *, max_gib: float = MAX_GIB) -> Solution:
    """The `Solution` in a result file, as NumPy arrays."""
    check_positive("max_gib", max_gib)
    with open_variables(path) as variables:
        version = _format_version(variables, max_gib)
        required = [name for name, field in _FIELDS.items() if field.default is not None]
        if missing := [
            name for name in ("format_version", "batch_shape", *required) if name not in variables
        ]:
            raise ValueError(f"this is not a marc-jax result file: it lacks {', '.join(missing)}")
        stored = _stored_fields(variables, version)
        _check_readable(variables, ["batch_shape", *stored.values()], max_gib)
        batch = tuple(int(size) for size in variables["batch_shape"].read().flat)
        by_relay = "relay" in stored
        return Solution(
            **{field: _restored(field, variables[name], batch, by_relay) for field, name in stored.items()}
        )


def _format_version(variables: Mapping[str, Variable], max_gib: float) -> int | None:
    if "format_version" not in variables:
        return None
    _check_readable(variables, ["format_version"], max_gib)
    version = variables["format_version"].read().item()
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"its format version is {version:g}, and this marc-jax reads versions 1 to {FORMAT_VERSION}"
        )
    return int(version)


def _stored_fields(variables: Mapping[str, Variable], version: int | None) -> dict[str, str]:
    """The variable that holds each field. Any other of a field's name is a detail."""
    stored = {field: field for field in _FIELDS if field in variables}
    for field, other_name in _OTHER_NAMES.items():
        if version == 1 or other_name in variables:
            stored.pop(field, None)
        if version != 1 and other_name in variables and 0 not in variables[other_name].shape:
            stored[field] = other_name
    return stored


def _check_readable(variables: Mapping[str, Variable], names: list[str], max_gib: float) -> None:
    for name in names:
        if not variables[name].numeric and variables[name].kind != "bool":
            raise ValueError(f"{name} must be an array of numbers, but is: {variables[name].describe()}")
    check_unpacked_size(sum(variables[name].nbytes for name in names), max_gib)


def _restored(name: str, variable: Variable, batch: tuple[int, ...], by_relay: bool) -> Any:
    """The array with the shape and type that it had before MATLAB's rules changed them."""
    array = variable.read()
    if name in _WITH_LAST_AXIS or (name == "relay_price" and (by_relay or array.size > math.prod(batch))):
        batch = (*batch, -1 if array.size else array.shape[-1])
    return array.reshape(batch).astype(
        bool if name in _FLAGS else np.int32 if name in _COUNTS else array.dtype
    )
