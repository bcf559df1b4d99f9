"""From the numbers in a file, all of them or a part, to those of a problem."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from marc_jax.io.names import COEFFICIENTS, GAINS
from marc_jax.io.units import decibel_advice
from marc_jax.io.value_warnings import warn_of_values
from marc_jax.io.variables import Variable
from marc_jax.model.problem import LIMITS, Problem, adopted_problem

#: So many real coefficients are not all negative by chance.
_TELLING_ENTRIES = 32


@dataclasses.dataclass(frozen=True)
class Conversion:
    """What makes the variable `name` linear values of `field`. `zero_level` is 1 in its decibels, if any."""

    field: str
    name: str
    zero_level: float | None
    nan_as_dead: bool

    def apply(
        self, array: np.ndarray, variable: Variable, indices: Sequence[np.ndarray] | None = None
    ) -> np.ndarray:
        """`array` is all of `variable`, or has its entries at `indices` along each axis."""
        if self.field not in COEFFICIENTS and np.iscomplexobj(array):
            advice = " Channel coefficients go under h_sd, h_sr and h_rd, with noise_power."
            advice = advice if self.field in GAINS else ""
            raise ValueError(f"{self.name} is complex, but {self.field} must be real.{advice}")
        if self.zero_level is not None:
            with np.errstate(over="ignore"):
                array = np.asarray(10 ** ((array.astype(np.float64) - self.zero_level) / 10), array.dtype)
        if self.nan_as_dead and self.field in (*GAINS, *COEFFICIENTS):
            array = np.where(np.isnan(array), 0, array)
        self._check(array, variable, indices)
        return array

    def _check(self, array: np.ndarray, variable: Variable, indices: Sequence[np.ndarray] | None) -> None:
        """As `Problem` would, but with the file's own names and indices, and the flag that helps."""
        field, name, size = self.field, self.name, math.prod(variable.shape)

        def entry(wrong: np.ndarray) -> str:
            index = list(np.unravel_index(np.argmax(wrong), wrong.shape))
            index = index if indices is None else [along[i] for along, i in zip(indices, index, strict=True)]
            text = f"{name}[{', '.join(map(str, index))}]" if index else name
            if variable.from_matlab and size > 1:
                return f"{text}, in MATLAB {name}({','.join(str(i + 1) for i in index)}),"
            return text

        varying_noise = field == "noise_power" and size > 1
        if (wrong := np.isnan(array)).any() and not (self.nan_as_dead and varying_noise):
            dead = varying_noise or field in (*GAINS, *COEFFICIENTS)
            advice = " If they are guard bins, --nan-as-dead treats them as dead subcarriers." if dead else ""
            marks = variable.missing_marks and f" The file marks missing entries by {variable.missing_marks}."
            count = (
                f"{wrong.sum():,} of {wrong.size:,} entries{'' if wrong.size == size else ' read with it'}"
            )
            raise ValueError(f"{entry(wrong)} is NaN{marks and ' or missing'} ({count}).{marks}{advice}")
        if field not in COEFFICIENTS and (wrong := array < 0).any():
            raise ValueError(f"{entry(wrong)} is negative ({array[wrong][0]:g}).{decibel_advice(field)}")
        is_real_coefficient = field in COEFFICIENTS and not np.iscomplexobj(array)
        is_telling = array.size >= min(size, _TELLING_ENTRIES)
        if is_real_coefficient and is_telling and array.max() <= 0 and array.min() < 0:
            warn_of_values(
                f"sign of {name}",
                f"{name} is real and negative, and is squared as a coefficient. If it holds gains in dB, "
                f"pass --gains-in-db and --var gain{field[1:]}={name}, and likewise for the other links",
                stacklevel=4,
            )
        if (wrong := np.isinf(array)).any():
            raise ValueError(f"{entry(wrong)} is infinite, or too large for {array.dtype}")
        if field == "noise_power" and (wrong := array == 0).any():
            raise ValueError(f"{entry(wrong)} is 0; noise_power must be positive")


def assembled_problem(arrays: Mapping[str, np.ndarray], block_size: int) -> Problem:
    """`arrays` are by field, converted and in `Problem`'s order. No caller may hold them."""
    links = GAINS if GAINS[0] in arrays else COEFFICIENTS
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
