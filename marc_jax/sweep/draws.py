"""One method's stored realisations at one point, and which of them a mean covers."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from marc_jax.sweep.chunks import FIELDS
from marc_jax.sweep.formats import stored_variable
from marc_jax.sweep.statistics import Series, block_slices, stored_series


def stored_variables(file: Any) -> dict[str, Any]:
    return {name: stored_variable(file, name) for name in FIELDS}


def is_users_method(method: str) -> bool:
    """By the name alone, "module:function", so that reading a sweep runs none of its code."""
    return ":" in method


def bound_name(minimises: bool) -> str:
    return "lower_bound" if minimises else "upper_bound"


def relative_gap(objective: np.ndarray, bound: np.ndarray, minimises: bool) -> np.ndarray:
    """As `Solution.gap`."""
    low, high = (bound, objective) if minimises else (objective, bound)
    return 1 - np.divide(low, high, out=np.ones_like(low), where=high != 0)


class Draws:
    """The realisations at `index`, which is `(protocol, method, *point)`. `method` is the method's name."""

    def __init__(self, variables: Mapping[str, Any], index: tuple[int, ...], method: str) -> None:
        self._variables, self._index, self._is_users = variables, index, is_users_method(method)

    def every(self, name: str) -> Series:
        return stored_series(self._variables[name], self._index)

    def averaged(self, name: str) -> Series:
        """The feasible ones."""
        return stored_series(self._variables[name], self._index, None if self._all_feasible else self._kept)

    def bounded(self, bound: str) -> Series:
        """Rows of objective and `bound`, for the averaged draws that have one."""

        def blocks() -> Iterator[np.ndarray]:
            for pair in zip(self.averaged("objective")(), self.averaged(bound)(), strict=True):
                yield np.stack(pair, axis=-1)[~np.isnan(pair[1])]

        return blocks

    def distances(self, minimises: bool) -> Series:
        """The gap to the tightest bound that any method has for the same draw, in the averaged draws."""
        objectives, bounds = self._variables["objective"], self._variables[bound_name(minimises)]
        protocol, _, *point = self._index
        tightest = np.fmax if minimises else np.fmin

        def blocks() -> Iterator[np.ndarray]:
            for block in block_slices(bounds.shape[-1], bounds.shape[1]):
                bound = tightest.reduce(bounds[(protocol, slice(None), *point, block)]).astype(np.float64)
                counts = np.isfinite(bound) & (self._all_feasible or self._kept(block))
                if counts.any():
                    objective = objectives[(*self._index, block)][counts].astype(np.float64)
                    yield relative_gap(objective, bound[counts], minimises)

        return blocks

    def excess_over(self, other: "Draws") -> Series:
        """This objective minus the other's, in the draws that both average."""

        def in_both(block: slice) -> np.ndarray:
            return self._kept(block) & other._kept(block)

        keep = None if self._all_feasible and other._all_feasible else in_both
        ours, theirs = (stored_series(self._variables["objective"], x._index, keep) for x in (self, other))
        return lambda: (mine - others for mine, others in zip(ours(), theirs(), strict=True))

    @functools.cached_property
    def _all_feasible(self) -> bool:
        """Then no statistic need read the flags again."""
        return all(block.all() for block in self.every("feasible")())

    def _kept(self, block: slice) -> np.ndarray:
        feasible = self._variables["feasible"][(*self._index, block)] != 0
        if self._is_users:
            return feasible
        # A draw that our own method could not solve stays in, so that its NaN shows in the means.
        return feasible | np.isnan(self._variables["objective"][(*self._index, block)])
