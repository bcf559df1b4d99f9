"""Reading a problem file."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from marc_jax.io.axes import either_way_round
from marc_jax.io.containers import open_variables
from marc_jax.io.dimensions import arrangement
from marc_jax.io.names import BUDGETS, COEFFICIENTS, GAINS, IGNORABLE, find_fields, names_octave_value
from marc_jax.io.units import check_units, decibel_advice, stated_units
from marc_jax.io.variables import MAX_GIB, Dimension, Variable, array_variable, check_unpacked_size
from marc_jax.model.problem import LIMITS, Problem, adopted_problem, checked_block_size
from marc_jax.model.validation import check_positive, check_size, first_entry, named_reals

_WATT_IN_DBM = 30


def load_problem(
    path: str | os.PathLike[str],
    *,
    axes: str | None = None,
    names: Mapping[str, str] | None = None,
    struct: str | None = None,
    source_budget: Any = None,
    relay_budget: Any = None,
    noise_power: Any = None,
    weights: Any = None,
    min_rate: Any = None,
    total_budget: Any = None,
    block_size: int | None = None,
    ignore_limits: bool = False,
    gains_in_db: bool = False,
    budgets_in_dbm: bool = False,
    noise_in_dbm: bool = False,
    nan_as_dead: bool = False,
    max_gib: float = MAX_GIB,
    one_power_unit: bool = False,
) -> Problem:
    """The problem in a `.npz`, `.mat`, HDF5 or netCDF file, in the precision of its channels.

    Each argument is the `marc-jax solve` flag of the same name, except that `names` is `--var`, and that
    `one_power_unit` follows from `--goal`.

    Args:
        path: holds `Problem`'s arguments, or those of `Problem.from_coefficients`.
        axes: the order of `gain_sd`'s axes in the letters K, N and B (batch), such as "KNB". With
            several relays, that of `gain_sr`'s, with R for their axis.
        names: the variable that holds a field, as in `{"h_sd": "channels.direct"}`.
        struct: the MATLAB struct or HDF5 group to look in, before the top level.
        source_budget, relay_budget, noise_power, weights, min_rate, total_budget, block_size: values in
            place of the file's. Gains are divided by a `noise_power` given here or in `names`.
        ignore_limits: the file's variables `min_rate`, `total_budget` and `block_size` are not read,
            unless in `names`.
        gains_in_db: the gains are 10 log10 of the linear ones.
        budgets_in_dbm, noise_in_dbm: those values, `total_budget` too, are in dBm, and become watts.
        nan_as_dead: a NaN or a missing entry in a channel becomes a gain of 0.
        max_gib: the most that the arrays may unpack to.
        one_power_unit: refuse a file that states different units for the sources' and the relay's power,
            as a goal that adds them up must.
    """
    check_positive("max_gib", max_gib)
    values = {
        "source_budget": source_budget,
        "relay_budget": relay_budget,
        "noise_power": noise_power,
        "weights": weights,
        "min_rate": min_rate,
        "total_budget": total_budget,
    }
    given = {field: _given_variable(field, value) for field, value in values.items() if value is not None}
    replaced = [*given, *([] if block_size is None else ["block_size"])]
    block_size = 1 if block_size is None else checked_block_size(block_size)
    with open_variables(path) as variables, _advice_on_limits([*replaced, *(names or {})]):
        found = find_fields(variables, names or {}, struct, replaced, ignore_limits)
        if stored := found.pop("block_size", None):
            block_size = _stored_block_size(stored, variables[stored])
        fields = {field: variables[name] for field, name in found.items()} | given
        links = GAINS if GAINS[0] in fields else COEFFICIENTS
        if gains_in_db and links == COEFFICIENTS:
            raise ValueError("--gains-in-db does not apply to the coefficients h_sd, h_sr and h_rd")
        if noise_in_dbm and "noise_power" not in fields:
            raise ValueError("--noise-in-dbm does not apply: the gains are not divided by a noise_power")
        for field, variable in fields.items():
            if 0 in variable.shape:
                raise ValueError(f"{found.get(field, field)} is empty ({variable.describe()})")
        check_unpacked_size(sum(variable.nbytes for variable in fields.values()), max_gib)
        if axes is not None and any(names_octave_value(variables, name) for name in (names or {}).values()):
            axes = either_way_round(fields, axes)
        layout, arrange = arrangement(fields, axes)
        check_size(layout.sources, layout.subcarriers, layout.relays)

        zero_level = (
            dict.fromkeys(GAINS if gains_in_db else (), 0)
            | dict.fromkeys((*BUDGETS, "total_budget") if budgets_in_dbm else (), _WATT_IN_DBM)
            | dict.fromkeys(["noise_power"] if noise_in_dbm else (), _WATT_IN_DBM)
        )
        units = {field: variable.units for field, variable in fields.items()}
        check_units(units, found, zero_level, one_power_unit or "total_budget" in fields)
        arrays = {}
        for field, variable in fields.items():
            name = found.get(field, field)
            array = _real_unless_coefficient(field, name, variable.read())
            if field in zero_level:
                array = _from_decibels(array, zero_level[field])
            if nan_as_dead and field in links:
                array = np.where(np.isnan(array), 0, array)
            _check_values(field, name, array, variable, nan_as_dead)
            arrays[field] = np.asarray(arrange(field, array), order="C")
        return _problem(arrays, links, block_size)


@contextlib.contextmanager
def _advice_on_limits(asked_for: Collection[str]) -> Iterator[None]:
    """A variable may have a limit's name and another meaning, so its errors say how to leave it out."""
    try:
        yield
    except ValueError as error:
        # A limit is the subject only in the first sentence; later ones may list the whole file.
        cause = str(error).partition(". ")[0].replace("_", "").lower()
        if not any(field.replace("_", "") in cause for field in IGNORABLE if field not in asked_for):
            raise
        raise ValueError(
            f"{str(error).rstrip('.')}. To solve without the file's limits, pass --ignore-limits"
        ) from None


def _stored_block_size(name: str, variable: Variable) -> int:
    """MATLAB stores a whole number as a 1x1 double."""
    if set(variable.shape) - {1}:
        raise ValueError(f"block_size must be one number, but {name} is {variable.describe()}")
    size = variable.read().item()
    if isinstance(size, complex) or not (size >= 1 and float(size).is_integer()):
        raise ValueError(f"block_size must be a whole number of at least 1, but {name} is {size:.10g}")
    return checked_block_size(int(size))


def _given_variable(field: str, value: Any) -> Variable:
    """A value given in place of the file's, with its axes' names, its labels and its units."""
    values, dims, labels = named_reals(field, value).filled()
    array = np.asarray(values)
    dimensions = []
    for axis, (dim, along) in enumerate(zip(dims, labels, strict=True)):
        read = along.copy if isinstance(along, np.ndarray) else None
        # Alignment ignores this made-up name, and goes by the labels.
        name = f"phony_dim_{axis}" if dim is None else str(dim)
        dimensions.append(
            None if dim is None and read is None else Dimension((name,), f"{field}[{name}]", read)
        )
    return dataclasses.replace(
        array_variable(array.shape, array.dtype, array.copy),
        dimensions=tuple(dimensions),
        units=stated_units(getattr(value, "attrs", {})),
    )


def _real_unless_coefficient(field: str, name: str, array: np.ndarray) -> np.ndarray:
    if field in COEFFICIENTS or not np.iscomplexobj(array):
        return array
    advice = " Channel coefficients go under h_sd, h_sr and h_rd, with noise_power." if field in GAINS else ""
    raise ValueError(f"{name} is complex, but {field} must be real.{advice}")


def _from_decibels(array: np.ndarray, zero_level: float) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.asarray(10 ** ((array.astype(np.float64) - zero_level) / 10), array.dtype)


def _check_values(field: str, name: str, array: np.ndarray, variable: Variable, nan_as_dead: bool) -> None:
    """As `Problem` would, but with the file's own names and indices, and the flag that helps."""

    def entry(wrong: np.ndarray) -> str:
        text = first_entry(name, wrong)
        if variable.from_matlab and wrong.size > 1:
            index = np.unravel_index(np.argmax(wrong), wrong.shape)
            return f"{text}, in MATLAB {name}({','.join(str(i + 1) for i in index)}),"
        return text

    if (wrong := np.isnan(array)).any() and not (nan_as_dead and field == "noise_power" and array.size > 1):
        link = field in (*GAINS, *COEFFICIENTS)
        dead = link or (field == "noise_power" and array.size > 1)
        advice = " If they are guard bins, --nan-as-dead treats them as dead subcarriers." if dead else ""
        marks = variable.missing_marks and f" The file marks missing entries by {variable.missing_marks}."
        count = f"{wrong.sum():,} of {wrong.size:,} entries"
        raise ValueError(f"{entry(wrong)} is NaN{marks and ' or missing'} ({count}).{marks}{advice}")
    if field not in COEFFICIENTS and (wrong := array < 0).any():
        raise ValueError(f"{entry(wrong)} is negative ({array[wrong][0]:g}).{decibel_advice(field)}")
    if field in COEFFICIENTS and not np.iscomplexobj(array) and array.max() <= 0 and array.min() < 0:
        warnings.warn(
            f"{name} is real and negative, and is squared as a coefficient. If it holds gains in dB, pass "
            f"--gains-in-db and --var gain{field[1:]}={name}, and likewise for the other links",
            stacklevel=3,
        )
    if (wrong := np.isinf(array)).any():
        raise ValueError(f"{entry(wrong)} is infinite, or too large for {array.dtype}")
    if field == "noise_power" and (wrong := array == 0).any():
        raise ValueError(f"{entry(wrong)} is 0; noise_power must be positive")


def _problem(arrays: dict[str, np.ndarray], links: tuple[str, ...], block_size: int) -> Problem:
    sd, sr, rd = (arrays[field] for field in links)
    rest = (arrays["source_budget"], arrays["relay_budget"], arrays.get("weights"))
    options: dict[str, Any] = {field: arrays.get(field) for field in LIMITS} | {"block_size": block_size}
    if "noise_power" not in arrays:
        return adopted_problem(sd, sr, rd, *rest, **options)
    noise = np.broadcast_to(arrays["noise_power"], (*sd.shape[:-2], sd.shape[-1]))
    if (dead := np.isnan(noise)).any():
        sd, sr, rd = (link * _on_each_link(~dead, link) for link in (sd, sr, rd))
        noise = np.where(dead, 1, noise)
    # `Problem` reports what overflows.
    with np.errstate(over="ignore"):
        if links == COEFFICIENTS:
            return Problem.from_coefficients(sd, sr, rd, noise, *rest, **options)
        gains = ((gain / _on_each_link(noise, gain)).astype(gain.dtype) for gain in (sd, sr, rd))
        return adopted_problem(*gains, *rest, **options)


def _on_each_link(values: np.ndarray, link: np.ndarray) -> np.ndarray:
    """`[..., N]`, ready to broadcast over the link's relays and sources."""
    return np.expand_dims(values, tuple(range(values.ndim - 1, link.ndim - 1)))
