"""A kernel with all that fixes its program, and the call that runs one block of it on the devices."""

import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from marc_jax.model.problem import Problem, Solution
from marc_jax.model.protocols import Protocol
from marc_jax.runtime import code_space
from marc_jax.runtime.devices import compiled_for, default_device, setting
from marc_jax.runtime.kernel import Kernel
from marc_jax.runtime.lanes import solve_block
from marc_jax.runtime.program_cache import cached
from marc_jax.runtime.tiling import Tile, plan_tile


@dataclasses.dataclass(frozen=True)
class Job:
    """A kernel and how to run it."""

    kernel: Kernel
    protocol: Protocol
    history: bool
    devices: tuple[Any, ...] | None

    @property
    def first_device(self) -> Any:
        return self.devices[0] if self.devices else default_device()

    def tile(self, problem: Problem) -> Tile:
        values = self.kernel.lane_values(problem.sources, problem.subcarriers)
        item_bytes = jax.dtypes.canonicalize_dtype(problem.gain_sd.dtype).itemsize
        return plan_tile(self.first_device, values, item_bytes, self.kernel.is_uneven(problem.sources))

    def block_function(self, lanes: int) -> Callable[..., Solution]:
        return functools.partial(
            solve_block, kernel=self.kernel, protocol=self.protocol, history=self.history, lanes=lanes
        )

    def solve(self, tile: Tile, block: Problem, owner: np.ndarray | None) -> Solution:
        """Solve at most `tile.block` realisations for each device. NumPy arrays go in and come out."""
        devices = self.devices or (default_device(),)
        count, size = len(block.relay_budget), tile.block * len(devices)
        inputs = (
            *jax.tree.map(lambda leaf: padded(np, leaf, size), (block, owner)),
            np.arange(size) >= count,
        )
        signature = (
            size,
            block.gain_sd.shape[1:],
            block.gain_sd.dtype,
            owner is None,
            setting("jax_enable_x64"),
        )
        with _PROGRAMS_LOCK:
            program = _program(self, tile.lanes, devices, signature)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], program(inputs))


def padded(xp: Any, leaf: Any, size: int) -> Any:
    if len(leaf) == size:
        return leaf
    return xp.concatenate([leaf, xp.zeros((size - len(leaf), *leaf.shape[1:]), leaf.dtype)])


class _Program:
    """A job at one shape. The first call builds it while other threads wait, so it is compiled once."""

    def __init__(self, job: Job, lanes: int, devices: tuple[Any, ...]) -> None:
        self._job, self._lanes, self._devices = job, lanes, devices
        self._function: Callable[..., Solution] | None = None
        self._lock = threading.Lock()

    def __call__(self, inputs: Any) -> Solution:
        with jax.default_device(self._devices[0]):
            with self._lock:
                if self._function is None:
                    self._function = self._build(inputs)
                    return self._function(*inputs)
            return self._function(*inputs)

    def _build(self, inputs: Any) -> Callable[..., Solution]:
        job, function = self._job, self._job.block_function(self._lanes)
        if len(self._devices) == 1:
            description = f"{job.kernel!r} {job.protocol.name} {job.history} {self._lanes}"
            return cached(function, description, inputs, self._devices[0])
        # Each device runs its own loop over its own share, so none waits for another until the end.
        mesh, rows = Mesh(np.array(self._devices), ("batch",)), PartitionSpec("batch")
        sharded = jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
        return compiled_for(self._devices[0], sharded, in_shardings=NamedSharding(mesh, rows))


_PROGRAMS_LOCK = threading.Lock()


@functools.lru_cache(maxsize=256)
def _program(job: Job, lanes: int, devices: tuple[Any, ...], signature: Any) -> _Program:
    make_room_to_compile()
    return _Program(job, lanes, devices)


def make_room_to_compile() -> None:
    if code_space.is_crowded():
        # Forgetting the programs too makes each pass through here before it is compiled again.
        _program.cache_clear()
        code_space.release_compiled_code()
