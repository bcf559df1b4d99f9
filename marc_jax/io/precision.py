"""A problem that was read, in the precision that was asked for."""

import jax
import numpy as np

from marc_jax.model.problem import Problem, with_fields


def in_precision(problem: Problem, precision: str) -> Problem:
    """`problem` in that precision, unless a value would become infinite or a budget or whole link zero."""
    limits = np.finfo(precision)
    arrays = {key.name: np.asarray(leaf) for (key,), leaf in jax.tree.leaves_with_path(problem)}
    for name, array in arrays.items():
        telling = array.max(-1) if name.startswith("gain") else array
        outside = (telling > limits.max) | ((telling > 0) & (telling < limits.tiny / limits.eps))
        if array.dtype.itemsize > limits.dtype.itemsize and outside.any():
            raise ValueError(
                f"{name} holds {telling[outside][0]:g}, too extreme for {precision}; use float64"
            )
    return with_fields(problem, **{name: x.astype(precision, copy=False) for name, x in arrays.items()})
