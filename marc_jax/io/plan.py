"""Working out how a file's variables make a problem, before any large one is read."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from marc_jax.io.axes import either_way_round
from marc_jax.io.conversion import Conversion
from marc_jax.io.dimensions import arrangement
from marc_jax.io.names import BUDGETS, COEFFICIENTS, GAINS, IGNORABLE, find_fields, names_octave_value
from marc_jax.io.placement import Placement
from marc_jax.io.units import check_units, stated_units
from marc_jax.io.variables import Dimension, Variable, array_variable
from marc_jax.model.problem import LIMITS, checked_block_size
from marc_jax.model.validation import check_positive, check_size, named_reals

_WATT_IN_DBM = 30
_VALUES = (*BUDGETS, "noise_power", "weights", *LIMITS)


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `load_problem`, checked. `given` has the values in place of the file's."""

    axes: str | None
    names: Mapping[str, str]
    struct: str | None
    given: Mapping[str, Variable]
    block_size: int | None
    ignore_limits: bool
    gains_in_db: bool
    budgets_in_dbm: bool
    noise_in_dbm: bool
    nan_as_dead: bool
    max_gib: float
    one_power_unit: bool

    @classmethod
    def of(cls, **options: Any) -> "Request":
        check_positive("max_gib", options["max_gib"])
        values = {field: options.pop(field) for field in _VALUES}
        given = {field: _given_variable(field, value) for field, value in values.items() if value is not None}
        if options["block_size"] is not None:
            options["block_size"] = checked_block_size(options["block_size"])
        return cls(given=given, names=options.pop("names") or {}, **options)

    @property
    def replaced(self) -> list[str]:
        return [*self.given, *([] if self.block_size is None else ["block_size"])]

    @property
    def implicit_limits(self) -> tuple[str, ...]:
        """The limits that only a variable's name would set."""
        return tuple(field for field in IGNORABLE if field not in (*self.replaced, *self.names))


@dataclasses.dataclass(frozen=True)
class Plan:
    """By field, the links first. It refers to no open file."""

    #: The variable's name, for the fields that the file holds.
    found: dict[str, str]
    conversions: dict[str, Conversion]
    placements: dict[str, Placement]
    block_size: int


def planned(
    variables: Mapping[str, Variable],
    request: Request,
    check_memory: Callable[[dict[str, Variable]], None],
) -> tuple[Plan, dict[str, Variable]]:
    """The plan, and the variable of each array. `check_memory` sees those before any label is read."""
    found = find_fields(variables, request.names, request.struct, request.replaced, request.ignore_limits)
    block_size = request.block_size or 1
    if stored := found.get("block_size"):
        block_size = _stored_block_size(stored, variables[stored])
    fields = {field: variables[name] for field, name in found.items() if field != "block_size"}
    fields.update(request.given)
    if request.gains_in_db and COEFFICIENTS[0] in fields:
        raise ValueError("--gains-in-db does not apply to the coefficients h_sd, h_sr and h_rd")
    if request.noise_in_dbm and "noise_power" not in fields:
        raise ValueError("--noise-in-dbm does not apply: the gains are not divided by a noise_power")
    for field, variable in fields.items():
        if 0 in variable.shape:
            raise ValueError(f"{found.get(field, field)} is empty ({variable.describe()})")
    check_memory(fields)
    axes = request.axes
    if axes is not None and any(names_octave_value(variables, name) for name in request.names.values()):
        axes = either_way_round(fields, axes)
    layout, placements = arrangement(fields, axes)
    check_size(layout.sources, layout.subcarriers, layout.relays)

    zero_level = (
        dict.fromkeys(GAINS if request.gains_in_db else (), 0)
        | dict.fromkeys((*BUDGETS, "total_budget") if request.budgets_in_dbm else (), _WATT_IN_DBM)
        | dict.fromkeys(["noise_power"] if request.noise_in_dbm else (), _WATT_IN_DBM)
    )
    units = {field: variable.units for field, variable in fields.items()}
    check_units(units, found, zero_level, request.one_power_unit or "total_budget" in fields)
    conversions = {
        field: Conversion(field, found.get(field, field), zero_level.get(field), request.nan_as_dead)
        for field in fields
    }
    return Plan(found, conversions, placements, block_size), fields


@contextlib.contextmanager
def advice_on_limits(implicit_limits: tuple[str, ...]) -> Iterator[None]:
    """A variable may have a limit's name and another meaning, so its errors say how to leave it out."""
    try:
        yield
    except ValueError as error:
        # A limit is the subject only in the first sentence; later ones may list the whole file.
        cause = str(error).partition(". ")[0].replace("_", "").lower()
        if not any(field.replace("_", "") in cause for field in implicit_limits):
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
