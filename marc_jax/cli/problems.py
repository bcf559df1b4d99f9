"""From flags to the problem that `marc-jax solve` works on."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from marc_jax.channels import Scenario
from marc_jax.cli.values import flag, literal
from marc_jax.problem import Problem
from marc_jax.validation import known_name


def build_scenario(flags: Mapping[str, Any], settings: Mapping[str, str]) -> Scenario:
    """`flags` are the fields that have a flag of their own, and `settings` come from `--set`."""
    fields = {name: value for name, value in flags.items() if value is not None}
    for name, text in settings.items():
        name = known_name("scenario field", name, (field.name for field in dataclasses.fields(Scenario)))
        if name in fields:
            raise ValueError(f"{name} is given twice, by {flag(name)} and by --set")
        fields[name] = literal(text)
    return Scenario(**fields)


def allow_precision(dtype: Any) -> None:
    if np.dtype(dtype) == np.float64:
        jax.config.update("jax_enable_x64", True)


def in_precision(problem: Problem, precision: str) -> Problem:
    """`problem` in that precision, unless a value would become infinite or a budget or whole link zero."""
    limits = np.finfo(precision)
    arrays = {field.name: np.asarray(getattr(problem, field.name)) for field in dataclasses.fields(problem)}
    for name, array in arrays.items():
        telling = array.max(-1) if name.startswith("gain") else array
        outside = (telling > limits.max) | ((telling > 0) & (telling < limits.tiny / limits.eps))
        if array.dtype.itemsize > limits.dtype.itemsize and outside.any():
            raise ValueError(
                f"{name} holds {telling[outside][0]:g}, too extreme for {precision}; use float64"
            )
    return Problem(**{name: array.astype(precision, copy=False) for name, array in arrays.items()})
