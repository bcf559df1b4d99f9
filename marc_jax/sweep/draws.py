"""One method's stored realisations at one point, and which of them a mean covers."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from marc_jax.sweep.chunks import FIELDS
from marc_jax.sweep.formats import stored_variable
from marc_jax.sweep.statistics import Series, stored_series


def stored_variables(file: Any) -> dict[str, Any]:
    return {name: stored_variable(file, name) for name in FIELDS}


class Draws:
    """The realisations at `index`, which is `(protocol, method, *point)`."""

    def __init__(self, variables: Mapping[str, Any], index: tuple[int, ...], has_demands: bool) -> None:
        self._variables, self._index, self._has_demands = variables, index, has_demands

    def every(self, name: str) -> Series:
        return stored_series(self._variables[name], self._index)

    def averaged(self, name: str) -> Series:
        """Those that meet the demands."""
        return stored_series(self._variables[name], self._index, self._kept if self._has_demands else None)

    def bounded(self, bound: str) -> Series:
        """Rows of objective and `bound`, for the averaged draws that have one."""

        def blocks() -> Iterator[np.ndarray]:
            for pair in zip(self.averaged("objective")(), self.averaged(bound)(), strict=True):
                yield np.stack(pair, axis=-1)[~np.isnan(pair[1])]

        return blocks

    def excess_over(self, other: "Draws") -> Series:
        """This objective minus the other's, in the draws that both average."""

        def in_both(block: slice) -> np.ndarray:
            return self._kept(block) & other._kept(block)

        keep = in_both if self._has_demands else None
        ours, theirs = (stored_series(self._variables["objective"], x._index, keep) for x in (self, other))
        return lambda: (mine - others for mine, others in zip(ours(), theirs(), strict=True))

    def _kept(self, block: slice) -> np.ndarray:
        # A draw that could not be solved stays in, so that its NaN shows in the means.
        feasible, objective = (self._variables[x][(*self._index, block)] for x in ("feasible", "objective"))
        return (feasible != 0) | np.isnan(objective)
