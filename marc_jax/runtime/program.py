"""A kernel compiled for one shape of block, and the short calls that take a block through it."""

import functools
import math
import secrets
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from marc_jax.model.goals import Formula
from marc_jax.model.problem import LIMITS, Problem, Solution, Structure
from marc_jax.runtime import code_space, program_cache
from marc_jax.runtime.devices import sharding_of
from marc_jax.runtime.fingerprint import jax_settings
from marc_jax.runtime.kernel import PowerMethod
from marc_jax.runtime.lanes import Queue, Scaling, Shared, Stages
from marc_jax.runtime.threads import stop_if_asked, submit

#: A device call cannot be interrupted, so each is given as many rounds as take about this long.
_CALL_SECONDS = 0.1
#: The first call has enough rounds for an easy block with a few stragglers, but covers this many values.
_SPARE_ROUNDS, _FIRST_CALL_VALUES = 4, 2**17
_MOST_GROWTH, _MOST_ROUNDS = 8, 2**20
#: By default XLA stops at 256 bits.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


class Layout(NamedTuple):
    """The sizes that a program is compiled for. Each device has `block` realisations.

    `block_size` is the problem's, and counts subcarriers.
    """

    block: int
    sources: int
    subcarriers: int
    dtype: np.dtype
    is_padded: bool
    devices: tuple[Any, ...]
    relay_axis: tuple[int, ...] = ()
    block_size: int = 1

    @property
    def rows(self) -> int:
        return self.block * len(self.devices)

    def sharding(self, *axes: str) -> Any:
        if len(self.devices) == 1:
            return sharding_of(self.devices[0])
        return NamedSharding(Mesh(np.array(self.devices), ("batch",)), PartitionSpec(*axes))


class Program(NamedTuple):
    """The stages are compiled apart, so that `advance` can be called again. They take lists of leaves."""

    layout: Layout
    first_rounds: int
    start: Callable[..., Any]
    advance: Callable[..., Any]
    finish: Callable[..., Any]

    def run(self, block: Any, count: int, shared: Shared, report: Callable[[int], None]) -> Solution:
        """Solve the first `count` rows of `block`, a problem and its owners. `report` hears how many are."""
        inputs, is_padding = self._placed(
            (jax.tree.leaves(block), np.arange(self.layout.rows) >= count), "batch"
        )
        common, rounds = self._placed(jax.tree.leaves(shared)), self.first_rounds
        # The state holds infinities on purpose, and an invalid realisation's results are NaN.
        with jax.debug_nans(False), jax.debug_infs(False):
            scaling, queue = self.start(common, inputs)
            while count:
                stop_if_asked()
                began = time.perf_counter()
                queue, left = self.advance(
                    [*common, self._placed(np.int32(rounds))], queue, scaling, is_padding
                )
                left = int(jax.device_get(left).sum())
                report(count - left)
                if not left:
                    break
                growth = min(_CALL_SECONDS / (time.perf_counter() - began + 1e-9), _MOST_GROWTH)
                rounds = min(max(int(rounds * growth), 1), _MOST_ROUNDS)
            return Solution(**self.finish(common, inputs, scaling, queue))

    def _placed(self, tree: Any, *axes: str) -> Any:
        """One CPU takes NumPy arrays faster as they are."""
        devices, leaves = self.layout.devices, jax.tree.leaves(tree)
        is_local = len(devices) == 1 and devices[0].platform == "cpu"
        if is_local and not any(isinstance(leaf, jax.Array) for leaf in leaves):
            return tree
        return jax.device_put(tree, self.layout.sharding(*axes))


_LOCK = threading.Lock()


def program_for(stages: Stages, layout: Layout) -> Program:
    """From memory, from disk, or newly compiled. Threads wait for each other, so it is compiled once."""
    with _LOCK:
        turn = _turn(stages, layout, jax_settings())
    with turn.lock:
        if not turn.made:
            turn.made.append(_make(stages, layout))
    return turn.made[0]


class _Turn(NamedTuple):
    lock: threading.Lock
    made: list[Program]


@functools.lru_cache(maxsize=256)
def _turn(stages: Stages, layout: Layout, settings: str) -> _Turn:
    make_room_to_compile()
    return _Turn(threading.Lock(), [])


def make_room_to_compile() -> None:
    code_space.make_room(_turn.cache_clear)


def _make(stages: Stages, layout: Layout) -> Program:
    with jax.core.eval_context(), jax.disable_jit(False):
        compiled = program_cache.stored_or_compiled(
            _description(stages, layout), layout.devices, functools.partial(_compile, stages, layout)
        )
    code_space.return_freed_memory()
    values = stages.lanes * stages.kernel.lane_values(layout.sources, layout.subcarriers)
    values *= math.prod(layout.relay_axis)
    rounds = min(layout.block // stages.lanes + _SPARE_ROUNDS, max(_FIRST_CALL_VALUES // values, 1))
    return Program(layout, rounds, *compiled)


def _description(stages: Stages, layout: Layout) -> str | None:
    """None if text cannot tell this program from others: for a caller's class, or an option's address."""
    is_ours = type(stages.kernel).__module__.startswith("marc_jax.")
    if not is_ours or " at 0x" in repr(stages.outline):
        return None
    return f"{stages.outline!r} {stages.protocol.name} {stages.history} {stages.lanes} {layout}"


def _compile(stages: Stages, layout: Layout, is_for_storing: bool) -> list[Any]:
    """Each stage compiles in a thread while the next is traced."""
    rows, K, N = layout.rows, layout.sources, layout.subcarriers

    def by_row(shape: tuple[int, ...], dtype: Any = layout.dtype) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype, sharding=layout.sharding("batch"))

    def scalar(dtype: Any = layout.dtype) -> Any:
        return jax.ShapeDtypeStruct((), dtype, sharding=layout.sharding())

    by_relay = rows, *layout.relay_axis
    shapes = [(rows, K, N), (*by_relay, K, N), (*by_relay, N), (rows, K), by_relay, (rows, K)]
    limits: tuple[str, ...] = ()
    formula = None
    if stages.kernel.takes_goal:
        shapes += [(rows, K), (rows,)]
        limits, formula = LIMITS, jax.tree.map(lambda _: scalar(), Formula())
    owner = by_row((rows, N), np.int32) if isinstance(stages.kernel, PowerMethod) else None
    inputs, block_tree = jax.tree.flatten(
        (Problem.tree_unflatten(Structure(limits, layout.block_size), map(by_row, shapes)), owner)
    )
    numbers = {name: scalar() for name in stages.kernel.numbers()}
    common, shared_tree = jax.tree.flatten(Shared(numbers, scalar() if layout.is_padded else None, formula))
    trees: dict[str, Any] = {}

    def start(common: list[Any], inputs: list[Any]) -> Any:
        problem, owner = jax.tree.unflatten(block_tree, inputs)
        scaling, queue = stages.start(problem, owner, jax.tree.unflatten(shared_tree, common))
        trees.update(scaling=jax.tree.structure(scaling), queue=jax.tree.structure(queue))
        return jax.tree.leaves(scaling), jax.tree.leaves(queue)

    def restored(scaling: list[Any], queue: list[Any]) -> tuple[Scaling, Queue]:
        return trees["scaling"].unflatten(scaling), trees["queue"].unflatten(queue)

    def advance(common: list[Any], queue: Any, scaling: Any, is_padding: Any) -> Any:
        scaling, queue = restored(scaling, queue)
        queue = stages.advance(
            scaling.scaled, queue, is_padding, jax.tree.unflatten(shared_tree, common[:-1]), common[-1]
        )
        return jax.tree.leaves(queue), queue.waiting(is_padding).sum(dtype=jnp.int32)[None]

    def finish(common: list[Any], inputs: list[Any], scaling: list[Any], queue: list[Any]) -> Any:
        problem, _ = jax.tree.unflatten(block_tree, inputs)
        solution = stages.finish(problem, *restored(scaling, queue), jax.tree.unflatten(shared_tree, common))
        return {name: value for name, value in vars(solution).items() if value is not None}

    if is_for_storing:
        # A name of its own keeps it from being served by JAX's cache, whose programs cannot be stored again.
        for function in (start, advance, finish):
            function.__name__ += f"_{secrets.token_hex(4)}"
    options = _CPU_OPTIONS if layout.devices[0].platform == "cpu" else None
    pool = ThreadPoolExecutor(3)
    try:
        lowered = _lower(start, layout, (common, inputs))
        first = submit(pool, lowered.compile, options)
        scaling, queue = jax.tree.map(lambda leaf: by_row(leaf.shape, leaf.dtype), lowered.out_info)
        last = submit(pool, _lower(finish, layout, (common, inputs, scaling, queue)).compile, options)
        arguments = [*common, scalar(np.int32)], queue, scaling, by_row((rows,), bool)
        middle = submit(pool, _lower(advance, layout, arguments, donate_argnums=1).compile, options)
        return [future.result() for future in (first, middle, last)]
    finally:
        pool.shutdown(wait=False)


def _lower(function: Callable[..., Any], layout: Layout, arguments: tuple[Any, ...], **options: Any) -> Any:
    """All arguments but the first are split among the devices, each of which runs its own loops."""
    by_row = layout.sharding("batch")
    if len(layout.devices) > 1:
        specs = PartitionSpec(), *[by_row.spec] * (len(arguments) - 1)
        function = jax.shard_map(
            function, mesh=by_row.mesh, in_specs=specs, out_specs=by_row.spec, check_vma=False
        )
    return jax.jit(function, out_shardings=by_row, **options).lower(*arguments)
