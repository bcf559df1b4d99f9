"""Reading a problem file."""

import os
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from marc_jax.io.axes import choose_layout
from marc_jax.io.containers import open_variables
from marc_jax.io.names import BUDGETS, COEFFICIENTS, GAINS, find_fields
from marc_jax.io.variables import MAX_GIB, array_variable, check_unpacked_size
from marc_jax.model.problem import Problem
from marc_jax.model.validation import check_positive, check_size, first_entry, real_array

_WATT_IN_DBM = 30
_DECIBEL_ADVICE = (
    dict.fromkeys(GAINS, " Are the gains in dB? Then pass --gains-in-db.")
    | dict.fromkeys(BUDGETS, " Are the budgets in dBm? Then pass --budgets-in-dbm.")
    | {"noise_power": " Is it in dBm? Then pass --noise-in-dbm."}
)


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
    gains_in_db: bool = False,
    budgets_in_dbm: bool = False,
    noise_in_dbm: bool = False,
    nan_as_dead: bool = False,
    max_gib: float = MAX_GIB,
) -> Problem:
    """The problem in a `.npz`, `.mat` or HDF5 file, in the precision of its channels.

    Each argument is the `marc-jax solve` flag of the same name, except that `names` is `--var`.

    Args:
        path: holds `Problem`'s arguments, or those of `Problem.from_coefficients`.
        axes: the order of `gain_sd`'s axes in the letters K, N and B (batch), such as "KNB".
        names: the variable that holds a field, as in `{"h_sd": "channels.direct"}`.
        struct: the MATLAB struct or HDF5 group to look in, before the top level.
        source_budget, relay_budget, noise_power, weights: values in place of the file's. Gains are
            divided by a `noise_power` given here or in `names`.
        gains_in_db: the gains are 10 log10 of the linear ones.
        budgets_in_dbm, noise_in_dbm: those values are in dBm, and become watts.
        nan_as_dead: a NaN in a channel becomes a gain of 0.
        max_gib: the most that the arrays may unpack to.
    """
    check_positive("max_gib", max_gib)
    values = {
        "source_budget": source_budget,
        "relay_budget": relay_budget,
        "noise_power": noise_power,
        "weights": weights,
    }
    given = {
        field: np.asarray(real_array(field, value)) for field, value in values.items() if value is not None
    }
    with open_variables(path, max_gib) as variables:
        found = find_fields(variables, names or {}, struct, given)
        fields = {field: variables[name] for field, name in found.items()}
        fields |= {field: array_variable(x.shape, x.dtype, x.copy) for field, x in given.items()}
        links = GAINS if GAINS[0] in fields else COEFFICIENTS
        if gains_in_db and links == COEFFICIENTS:
            raise ValueError("--gains-in-db does not apply to the coefficients h_sd, h_sr and h_rd")
        if noise_in_dbm and "noise_power" not in fields:
            raise ValueError("--noise-in-dbm does not apply: the gains are not divided by a noise_power")
        for field, variable in fields.items():
            if 0 in variable.shape:
                raise ValueError(f"{found.get(field, field)} is empty ({variable.describe()})")
        check_unpacked_size(sum(variable.nbytes for variable in fields.values()), max_gib)
        shapes = {field: variable.shape for field, variable in fields.items()}
        layout = choose_layout(shapes, axes, fields[links[0]].from_matlab)
        check_size(layout.sources, layout.subcarriers)

        zero_level = (
            dict.fromkeys(GAINS if gains_in_db else (), 0)
            | dict.fromkeys(BUDGETS if budgets_in_dbm else (), _WATT_IN_DBM)
            | dict.fromkeys(["noise_power"] if noise_in_dbm else (), _WATT_IN_DBM)
        )
        arrays = {}
        for field, variable in fields.items():
            name = found.get(field, field)
            array = _real_unless_coefficient(field, name, variable.read())
            if field in zero_level:
                array = _from_decibels(array, zero_level[field])
            elif decibels := re.search(r"\bdb\w*", variable.units, re.IGNORECASE):
                raise ValueError(f"the units of {name} are {decibels[0]}.{_DECIBEL_ADVICE.get(field, '')}")
            if nan_as_dead and field in links:
                array = np.where(np.isnan(array), 0, array)
            _check_values(field, name, array, variable.from_matlab, nan_as_dead)
            arrays[field] = np.asarray(layout.arrange(field, array), order="C")
        return _problem(arrays, links)


def _real_unless_coefficient(field: str, name: str, array: np.ndarray) -> np.ndarray:
    if field in COEFFICIENTS or not np.iscomplexobj(array):
        return array
    advice = " Channel coefficients go under h_sd, h_sr and h_rd, with noise_power." if field in GAINS else ""
    raise ValueError(f"{name} is complex, but {field} must be real.{advice}")


def _from_decibels(array: np.ndarray, zero_level: float) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.asarray(10 ** ((array.astype(np.float64) - zero_level) / 10), array.dtype)


def _check_values(field: str, name: str, array: np.ndarray, from_matlab: bool, nan_as_dead: bool) -> None:
    """As `Problem` would, but with the file's own names and indices, and the flag that helps."""

    def entry(wrong: np.ndarray) -> str:
        text = first_entry(name, wrong)
        if from_matlab and wrong.size > 1:
            index = np.unravel_index(np.argmax(wrong), wrong.shape)
            return f"{text}, in MATLAB {name}({','.join(str(i + 1) for i in index)}),"
        return text

    if (wrong := np.isnan(array)).any() and not (nan_as_dead and field == "noise_power" and array.size > 1):
        link = field in (*GAINS, *COEFFICIENTS)
        advice = " If NaN marks guard bins, --nan-as-dead treats them as dead subcarriers." if link else ""
        raise ValueError(f"{entry(wrong)} is NaN ({wrong.sum():,} of {wrong.size:,} entries).{advice}")
    if field not in COEFFICIENTS and (wrong := array < 0).any():
        raise ValueError(f"{entry(wrong)} is negative ({array[wrong][0]:g}).{_DECIBEL_ADVICE.get(field, '')}")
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


def _problem(arrays: dict[str, np.ndarray], links: tuple[str, ...]) -> Problem:
    sd, sr, rd = (arrays[field] for field in links)
    rest = (arrays["source_budget"], arrays["relay_budget"], arrays.get("weights"))
    if "noise_power" not in arrays:
        return Problem(sd, sr, rd, *rest)
    noise = np.broadcast_to(arrays["noise_power"], rd.shape)
    if (dead := np.isnan(noise)).any():
        sd, sr, rd = sd * ~dead[..., None, :], sr * ~dead[..., None, :], rd * ~dead
        noise = np.where(dead, 1, noise)
    # `Problem` reports what overflows.
    with np.errstate(over="ignore"):
        if links == COEFFICIENTS:
            return Problem.from_coefficients(sd, sr, rd, noise, *rest)
        sd, sr = ((gain / noise[..., None, :]).astype(gain.dtype) for gain in (sd, sr))
        return Problem(sd, sr, (rd / noise).astype(rd.dtype), *rest)
