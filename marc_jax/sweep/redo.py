"""Solving a stored chunk again for just the methods whose code has changed."""

import dataclasses
from collections.abc import Sequence

from marc_jax.sweep.chunks import Chunk, Point, Span, Task, batch_size, task_for
from marc_jax.sweep.config import SweepConfig

#: A user's method proves nothing itself, so these do not depend on its code.
_SHARED_PROOFS = ("upper_bound", "lower_bound", "proven_infeasible")


def redo_task(
    config: SweepConfig, points: Sequence[Point], span: Span, methods: Sequence[str], chunk: int | None
) -> Task:
    task = task_for(config, points, span, max(span.size, batch_size(config, points[span.point], chunk)))
    runs = [(row, column) for row, column in task.runs if config.methods[column] in methods]
    return dataclasses.replace(task, runs=runs, bound=False)


def with_redone(config: SweepConfig, stored: Chunk, redone: Chunk, methods: Sequence[str]) -> Chunk:
    columns = [config.methods.index(method) for method in methods]
    arrays = {name: array.copy() for name, array in stored.arrays.items()}
    for name in arrays.keys() - _SHARED_PROOFS:
        arrays[name][:, columns] = redone.arrays[name][:, columns]
    if config.bound:
        impossible = stored.arrays["proven_infeasible"].any(1, keepdims=True)
        arrays["proven_infeasible"][:, columns] = impossible & ~arrays["feasible"][:, columns]
    return Chunk(stored.span, arrays, stored.versions)
