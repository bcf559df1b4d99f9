"""Reading a problem file."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from marc_jax.io.containers import open_variables
from marc_jax.io.conversion import assembled_problem
from marc_jax.io.plan import Request, advice_on_limits, planned
from marc_jax.io.variables import MAX_GIB, Variable, check_unpacked_size
from marc_jax.model.problem import Problem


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
    arguments = dict(locals())
    del arguments["path"]
    request = Request.of(**arguments)

    def check_memory(fields: Mapping[str, Variable]) -> None:
        check_unpacked_size(sum(variable.nbytes for variable in fields.values()), request.max_gib)

    with open_variables(path) as variables, advice_on_limits(request.implicit_limits):
        plan, fields = planned(variables, request, check_memory)
        arrays = {}
        for field, variable in fields.items():
            array = plan.conversions[field].apply(variable.read(), variable)
            arrays[field] = np.asarray(plan.placements[field].apply(array), order="C")
        return assembled_problem(arrays, plan.block_size)
