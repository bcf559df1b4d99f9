"""Cutting a sweep into chunks, and solving one."""

import contextlib
import dataclasses
import functools
import importlib.metadata
import itertools
import platform
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from marc_jax import __version__
from marc_jax.channels import Scenario
from marc_jax.io.channel_file import ChannelFile
from marc_jax.methods.carriers.random import CARRIER_STREAM
from marc_jax.methods.two_stage import TwoStage
from marc_jax.methods.user.errors import MethodError
from marc_jax.model.goals import Goal
from marc_jax.model.problem import Problem, Solution
from marc_jax.solve import check_method, is_users, solve
from marc_jax.sweep.config import SweepConfig, goal_at, point_text, scenario_at, use_precision
from marc_jax.sweep.inputs import channels_at, load_methods

FIELDS = (
    "sum_rate",
    "objective",
    "upper_bound",
    "user_rates",
    "iterations",
    "converged",
    "feasible",
    "proven_infeasible",
    "lower_bound",
)
FLAGS = ("converged", "feasible", "proven_infeasible")

# The default chunk holds about this many gains of one link, and at most so many realisations.
_CHUNK_GAINS = 2**22
_CHUNK_REALISATIONS = 2**14

#: Chunks are solved in several threads, which users' functions need not be written for.
_USERS_LOCK = threading.RLock()

#: Why a method cannot run, by the names of the protocol and the method.
Skipped = dict[tuple[str, str], str]


class Span(NamedTuple):
    """Realisations `start` to `stop` of the point with this number."""

    point: int
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start


@dataclasses.dataclass(frozen=True)
class Point:
    """One combination of axis values."""

    index: tuple[int, ...]
    scenario: Scenario | ChannelFile
    methods: Sequence[Any]
    skipped: Skipped


@dataclasses.dataclass(frozen=True)
class Task:
    """All that a worker needs for one chunk. `runs` are from `list_runs`. `batch` is the padded size."""

    span: Span
    batch: int
    scenario: Scenario | ChannelFile
    protocols: Sequence[str]
    methods: Sequence[Any]
    runs: Sequence[tuple[int, int]]
    seed: int
    precision: str
    bound: bool
    goal: Goal
    point_text: str


class Chunk(NamedTuple):
    """A task's results, each `[protocol, method, realisation, ...]`, and the libraries that made them."""

    span: Span
    arrays: dict[str, np.ndarray]
    versions: dict[str, str]


def list_points(config: SweepConfig, home: Path = Path()) -> list[Point]:
    """`home` is the folder in which the config's file and modules are looked for."""
    methods = load_methods(config, home.absolute())

    @functools.cache
    def skipped(*sizes: int) -> Skipped:
        reasons = {}
        for protocol, (name, method) in itertools.product(
            config.protocols, zip(config.methods, methods, strict=True)
        ):
            try:
                check_method(method, protocol, *sizes)
            except ValueError as error:
                reasons[protocol, name] = str(error)
        return reasons

    points = []
    for index in itertools.product(*(range(len(values)) for values in config.axes.values())):
        scenario = channels_at(config, index, home) if config.channels else scenario_at(config, index)
        sizes = scenario.sources, scenario.subcarriers, scenario.relays, scenario.block_size
        points.append(Point(index, scenario, methods, skipped(*sizes)))
    return points


def list_runs(config: SweepConfig, point: Point) -> list[tuple[int, int]]:
    """The places in the config of each protocol and method that can run together at this point."""
    pairs = itertools.product(enumerate(config.protocols), enumerate(config.methods))
    return [
        (row, column) for (row, protocol), (column, name) in pairs if (protocol, name) not in point.skipped
    ]


def link_gains(scenario: Scenario | ChannelFile) -> int:
    """A realisation's source-relay gains, with which memory and time grow."""
    return scenario.relays * scenario.sources * scenario.subcarriers


def list_tasks(
    config: SweepConfig, points: Sequence[Point], gaps: Iterable[Span], chunk: int | None
) -> Iterator[Task]:
    for gap in gaps:
        batch = batch_size(config, points[gap.point], chunk)
        for start in range(gap.start, gap.stop, batch):
            yield task_for(config, points, Span(gap.point, start, min(start + batch, gap.stop)), batch)


def batch_size(config: SweepConfig, point: Point, chunk: int | None) -> int:
    most = chunk or min(_CHUNK_REALISATIONS, max(1, _CHUNK_GAINS // link_gains(point.scenario)))
    # Equal chunks share one compiled program, and the last needs almost no padding.
    return -(-config.realisations // -(-config.realisations // most))


def task_for(config: SweepConfig, points: Sequence[Point], span: Span, batch: int) -> Task:
    point = points[span.point]
    return Task(
        span=span,
        batch=batch,
        scenario=point.scenario,
        protocols=config.protocols,
        methods=point.methods,
        runs=list_runs(config, point),
        seed=config.seed,
        precision=config.precision,
        bound=config.bound,
        goal=goal_at(config, point.index),
        point_text=point_text(config, point.index),
    )


def solve_chunk(task: Task, devices: Sequence[jax.Device]) -> Chunk:
    shape = (len(task.protocols), len(task.methods), task.span.size)
    arrays = {
        "sum_rate": np.full(shape, np.nan, task.precision),
        "objective": np.full(shape, np.nan, task.precision),
        "upper_bound": np.full(shape, np.nan, task.precision),
        "user_rates": np.full((*shape, task.scenario.sources), np.nan, task.precision),
        "iterations": np.full(shape, -1, np.int32),
        **{name: np.zeros(shape, bool) for name in FLAGS},
        "lower_bound": np.full(shape, np.nan, task.precision),
    }
    with use_precision(task.precision), jax.default_device(devices[0]):
        for row, column, results in _solutions(task, devices):
            for name, array in arrays.items():
                if results.get(name) is not None:
                    array[row, column] = np.asarray(results[name])[: task.span.size]
    return Chunk(task.span, arrays, library_versions())


def _solutions(task: Task, devices: Sequence[jax.Device]) -> Iterator[tuple[int, int, dict[str, Any]]]:
    if not task.runs:
        return
    key = jax.random.key(task.seed)
    problem, keys = _problem(task, key), None
    if any(is_users(method) or method.name.startswith("random") for method in task.methods):
        keys = _method_keys(key, np.arange(task.span.start, task.span.start + task.batch, dtype=np.uint32))
    for row, protocol in enumerate(task.protocols):
        run = functools.partial(solve, problem, protocol, goal=task.goal, devices=devices)
        results = {}
        for column, method in enumerate(task.methods):
            if (row, column) not in task.runs:
                continue
            with _users_turn(protocol, task) if is_users(method) else contextlib.nullcontext():
                results[column] = dict(vars(run(method, key=keys)))
            if isinstance(method, TwoStage):
                # What `joint` proves covers only its own assignment.
                results[column] |= dict.fromkeys(("upper_bound", "lower_bound", "proven_infeasible"))
        if task.bound:
            _share_proofs(list(results.values()), task.goal, run)
        yield from ((row, column, fields) for column, fields in results.items())


@contextlib.contextmanager
def _users_turn(protocol: str, task: Task) -> Iterator[None]:
    try:
        with _USERS_LOCK:
            yield
    except MethodError as error:
        draws = f"realisations {task.span.start:,} to {task.span.stop - 1:,}"
        where = f"under {protocol}, on {draws}{task.point_text and ' at ' + task.point_text}"
        error.args = (f"{error}, {where}. Finished chunks are kept",)
        raise


def _problem(task: Task, key: jax.Array) -> Problem:
    if isinstance(task.scenario, ChannelFile):
        return task.scenario.read(task.span.start, task.span.stop, task.precision, padded_to=task.batch)
    return task.scenario.sample(key, task.batch, start=task.span.start, dtype=task.precision)


def _share_proofs(results: Sequence[dict[str, Any]], goal: Goal, run: Callable[[str], Solution]) -> None:
    """Give the methods that prove nothing the best that the others prove, or else what `dual` does."""
    name, tightest = ("lower_bound", np.fmax) if goal.minimises else ("upper_bound", np.fmin)
    unproven = [fields for fields in results if fields[name] is None]
    if not unproven:
        return
    proofs = [fields for fields in results if fields[name] is not None] or [vars(run("dual"))]
    impossible = np.any([fields["proven_infeasible"] for fields in proofs], axis=0)
    bound = np.where(impossible, np.nan, tightest.reduce([fields[name] for fields in proofs]))
    for fields in unproven:
        # An allocation may use the leeway of `feasible` where none meets the demands exactly.
        fields |= {name: bound, "proven_infeasible": impossible & ~np.asarray(fields["feasible"])}


@jax.jit
def _method_keys(key: jax.Array, realisations: jax.Array) -> jax.Array:
    stream = jax.random.fold_in(key, np.uint32(CARRIER_STREAM))
    return jax.vmap(lambda i: jax.random.fold_in(stream, i))(realisations)


@functools.cache
def library_versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    return {"marc_jax": __version__, "python": platform.python_version(), **libraries}
