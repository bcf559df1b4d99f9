"""The versions of a sweep's files, and how those of format 1 are read as today's."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

FORMAT_VERSION = 2
READABLE_VERSIONS = (1, FORMAT_VERSION)

#: What format 1 lacks, from its `objective`. It knew no demands, so whatever was solved was feasible.
ADDED_IN_2: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "feasible": lambda objective: ~np.isnan(objective),
    "proven_infeasible": lambda objective: np.zeros_like(objective, bool),
    "lower_bound": lambda objective: np.full_like(objective, np.nan),
}


def check_format(version: object, path: Path) -> None:
    if version not in READABLE_VERSIONS:
        raise ValueError(
            f"{path} has format version {version}; this marc-jax reads only versions 1 to {FORMAT_VERSION}"
        )


def upgraded_chunk(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if arrays.keys() & ADDED_IN_2:
        return arrays
    return arrays | {name: derive(arrays["objective"]) for name, derive in ADDED_IN_2.items()}


def stored_variable(file: Any, name: str) -> Any:
    """A variable of an open results.nc of any version. It has a `shape`, and reads what is sliced."""
    if name in ADDED_IN_2 and file.attrs["format_version"] == 1:
        return _Derived(file["objective"], ADDED_IN_2[name])
    return file[name]


class _Derived:
    def __init__(self, objective: Any, derive: Callable[[np.ndarray], np.ndarray]) -> None:
        self._objective, self._derive, self.shape = objective, derive, objective.shape

    def __getitem__(self, key: Any) -> np.ndarray:
        return self._derive(np.asarray(self._objective[key]))
