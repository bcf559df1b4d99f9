"""A kernel, and how the caller wants it run."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from marc_jax.model.goals import Formula
from marc_jax.model.problem import Problem
from marc_jax.model.protocols import Protocol
from marc_jax.model.routes import route_count
from marc_jax.runtime.devices import default_device
from marc_jax.runtime.kernel import Kernel
from marc_jax.runtime.lanes import Shared, Stages
from marc_jax.runtime.tiling import Tile, plan_tile


@dataclasses.dataclass(frozen=True)
class Job:
    """`progress` is called now and then with the number of realisations that are finished.

    `formula` is for kernels that take a goal, and their problems have both limits.
    """

    kernel: Kernel
    protocol: Protocol
    history: bool
    devices: tuple[Any, ...] | None
    progress: Callable[[int], object] | None = None
    formula: Formula | None = None

    @property
    def chosen_devices(self) -> tuple[Any, ...]:
        return self.devices or (default_device(),)

    def shared_size(self, problem: Problem) -> int | None:
        """The N to pad to, in whole resource blocks."""
        blocks = self.kernel.shared_size(problem.sources, problem.blocks)
        return blocks and blocks * problem.block_size

    def tile(self, problem: Problem, subcarriers: int, is_staged: bool = False) -> Tile:
        values = self.kernel.lane_values(problem.sources, subcarriers)
        values *= route_count(self.protocol, problem.relays)
        is_uneven = self.kernel.is_uneven(problem.sources)
        return plan_tile(
            self.chosen_devices[0], values, working_dtype(problem).itemsize, is_uneven, is_staged
        )

    def stages(self, problem: Problem, lanes: int) -> Stages:
        outline = self.kernel.outline(problem.sources, problem.subcarriers, working_dtype(problem))
        return Stages(self.kernel, outline, self.protocol, self.history, lanes)

    def shared(self, problem: Problem, may_be_padded: bool) -> Shared:
        dtype = working_dtype(problem)
        # A number beyond float32's range acts as the nearest that is within it.
        least, most = float(np.finfo(dtype).tiny), float(np.finfo(dtype).max)
        numbers = {name: dtype.type(min(max(x, least), most)) for name, x in self.kernel.numbers().items()}
        formula = jax.tree.map(lambda x: dtype.type(min(max(x, least), most) if x else 0), self.formula)
        return Shared(numbers, dtype.type(problem.subcarriers) if may_be_padded else None, formula)


def working_dtype(problem: Problem) -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(problem.gain_sd.dtype))
