"""Writing and reading a result file."""

import contextlib
import dataclasses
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

FORMAT_VERSION = 1
MAX_MAT_ARRAY_BYTES = 2**31 - 1024

_NOTES = {
    "format_version": FORMAT_VERSION,
    "units": (
        "user_rates, sum_rate, objective, bounds and histories: bit/s/Hz. source_power, relay_power: linear, "
        "in the unit of the budgets. Prices: bit/s/Hz per unit of budget. gap: a fraction."
    ),
    "axis_order": "Realisations first; the last axis counts subcarriers, sources or iterations.",
    "owner_base": 0,
    "owner_numbering": "owner is 0-based: it counts sources from 0. In MATLAB, index with owner + 1.",
}
_FIELDS = {field.name: field for field in dataclasses.fields(Solution)}
_WITH_LAST_AXIS = (
    "owner",
    "source_power",
    "relay_power",
    "user_rates",
    "source_price",
    "history",
    "carrier_history",
)
_COUNTS = ("owner", "iterations", "carrier_iterations", "power_iterations", "price_steps")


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

    `details` are further numbers, arrays or texts to store, such as `{"protocol": "af"}`.
    """
    values = {name: getattr(solution, name) for name in _FIELDS}
    values |= _NOTES
    values["marc_jax_version"] = __version__
    values["batch_shape"] = np.array(np.shape(solution.sum_rate), np.int64)
    for name, value in (details or {}).items():
        if name in values or not (name.isidentifier() and name.isascii() and name[0].isalpha()):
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
        required = [name for name, field in _FIELDS.items() if field.default is not None]
        stored = [name for name in ("format_version", "batch_shape", *_FIELDS) if name in variables]
        for name in stored:
            if not variables[name].numeric and variables[name].kind != "bool":
                raise ValueError(f"{name} must be an array of numbers, but is: {variables[name].describe()}")
        check_unpacked_size(sum(variables[name].nbytes for name in stored), max_gib)
        if (
            "format_version" in stored
            and (version := variables["format_version"].read().item()) != FORMAT_VERSION
        ):
            raise ValueError(
                f"its format version is {version:g}, and this marc-jax reads only {FORMAT_VERSION}"
            )
        if missing := [name for name in ("format_version", "batch_shape", *required) if name not in stored]:
            raise ValueError(f"this is not a marc-jax result file: it lacks {', '.join(missing)}")
        batch = tuple(int(size) for size in variables["batch_shape"].read().flat)
        return Solution(**{name: _restored(name, variables[name], batch) for name in stored[2:]})


def _restored(name: str, variable: Variable, batch: tuple[int, ...]) -> Any:
    """The array with the shape and type that it had before MATLAB's rules changed them."""
    array = variable.read()
    if name in _WITH_LAST_AXIS:
        batch = (*batch, -1 if array.size else array.shape[-1])
    return array.reshape(batch).astype(
        bool if name == "converged" else np.int32 if name in _COUNTS else array.dtype
    )
