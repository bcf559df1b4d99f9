"""Running a sweep from its config to its files."""

import contextlib
import copy
import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax

from marc_jax.channels.scenario import sizes_text
from marc_jax.io.channel_file import ChannelFile, release_cache
from marc_jax.io.names import IGNORABLE
from marc_jax.model.protocols import get_protocol
from marc_jax.model.validation import check_count
from marc_jax.runtime.devices import describe_devices, select_devices
from marc_jax.sweep.chunks import Point, Span, link_gains, list_points, list_runs, list_tasks
from marc_jax.sweep.cluster import import_dask, solve_on_cluster
from marc_jax.sweep.config import SweepConfig, config_from_mapping
from marc_jax.sweep.config_file import read_config
from marc_jax.sweep.executors import solve_here
from marc_jax.sweep.inputs import completed, digests_of
from marc_jax.sweep.plots import draw_means
from marc_jax.sweep.progress import Reporter
from marc_jax.sweep.redo import redo_task, with_redone
from marc_jax.sweep.results import has_results, open_sweep, write_results
from marc_jax.sweep.store import NO_ROOM, ChunkStore, claim_folder
from marc_jax.sweep.summary import Summary, summarise, write_summary

if TYPE_CHECKING:
    import xarray

ConfigSource = SweepConfig | Mapping[str, Any] | str | os.PathLike[str]


def run_sweep(
    config: ConfigSource,
    out: str | os.PathLike[str],
    *,
    chunk: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str | Sequence[jax.Device] = "auto",
    plots: bool = True,
    progress: bool = True,
    redo_changed: bool = False,
) -> "xarray.Dataset":
    """Run a sweep in the folder `out`, or resume it there, and return its results as `open_sweep` does.

    Only `config` and the files that it names decide the results: the other arguments may change from one
    attempt to the next. A config that names a function runs that function's module.

    Args:
        config: a TOML file's path, a mapping with the same keys, or a `SweepConfig`. Its channel file and
            modules are looked for beside the TOML file, or without one in the current folder.
        out: the folder for results.nc, summary.csv, the plots and the finished chunks.
        chunk: the most realisations of a point that are solved at once. It sets the memory used.
        workers: start this many Dask worker processes on this machine.
        scheduler: the address of a running Dask scheduler whose workers to use.
        device: "auto", "cpu", "gpu" or "gpu:1". Without Dask, also a list of devices to shard over.
        plots: whether to draw the means, and the outage probability where there are demands.
        progress: whether to show a progress bar on standard error. Warnings are shown either way.
        redo_changed: if a function's code has changed since the sweep began, solve that method again and
            keep the others' results, where the sweep would otherwise refuse.
    """
    reporter = Reporter(progress)
    sweep_to_folder(config, Path(out), chunk, workers, scheduler, device, plots, reporter, redo_changed)
    return open_sweep(out)


def sweep_to_folder(
    source: ConfigSource,
    folder: Path,
    chunk: int | None,
    workers: int | None,
    scheduler: str | None,
    device: str | Sequence[jax.Device],
    plots: bool,
    reporter: Reporter,
    redo_changed: bool = False,
) -> Summary:
    config = _as_config(source)
    if chunk is not None:
        check_count("chunk", chunk)
    execute = _executor(workers, scheduler, device, reporter)
    home = Path() if isinstance(source, SweepConfig | Mapping) else Path(source).parent
    with contextlib.ExitStack() as stack:
        stack.callback(release_cache)
        points = list_points(config, home)
        file = points[0].scenario if isinstance(points[0].scenario, ChannelFile) else None
        if file is not None:
            config = completed(config, file)
            reporter.inform(_file_text(config, file))
        _report_skipped(config, points, reporter)
        digests = digests_of(config, points[0].methods, file)

        stack.enter_context(_explain_full_disk(folder))
        stack.enter_context(claim_folder(folder, config, digests, redo_changed, reporter.warn))
        store = ChunkStore(folder, config, digests)
        # People delete the chunks of a finished sweep to save space.
        if store.listed_spans() or not has_results(folder, digests):
            spans = _fill(store, config, points, chunk, execute, reporter)
            write_results(folder, config, digests, points, map(store.read, spans))
        summary = summarise(folder, config)
        write_summary(folder, summary)
        if plots:
            draw_means(folder, summary, None, reporter.warn)
    return summary


def _fill(
    store: ChunkStore,
    config: SweepConfig,
    points: Sequence[Point],
    chunk: int | None,
    execute: Callable[..., Any],
    reporter: Reporter,
) -> list[Span]:
    """Solve what `store` lacks or holds from other code, and give all its spans in order."""
    held = store.intact_spans(len(points), reporter.warn)
    gaps = store.gaps(len(points), held)
    outdated = {span: methods for span in held if (methods := store.outdated_methods(span))}
    current = [span for span in held if span not in outdated]
    if not gaps and not outdated:
        return current
    tasks = itertools.chain(
        (redo_task(config, points, span, methods, chunk) for span, methods in outdated.items()),
        list_tasks(config, points, gaps, chunk),
    )
    work = _work_measure(config, points)
    with (
        reporter.bar(sum(map(work, current)), sum(map(work, held + gaps))) as advance,
        contextlib.closing(execute(tasks)) as solved,
    ):
        for result in solved:
            methods = outdated.get(result.span, [])
            store.write(with_redone(config, store.read(result.span), result, methods) if methods else result)
            current.append(result.span)
            advance(work(result.span))
    return sorted(current)


def _file_text(config: SweepConfig, file: ChannelFile) -> str:
    limits = [field for field in IGNORABLE if field in file.variables]
    return (
        f"reading {config.realisations:,} of the {file.realisations:,} realisations in {file.path}"
        f" ({sizes_text(file)}){', with its ' + ' and '.join(limits) if limits else ''}"
    )


def _as_config(source: ConfigSource) -> SweepConfig:
    if isinstance(source, SweepConfig):
        return copy.deepcopy(source)  # Its tables are dicts, which the caller could change meanwhile.
    return config_from_mapping(source) if isinstance(source, Mapping) else read_config(source)


def _executor(
    workers: int | None, scheduler: str | None, device: str | Sequence[jax.Device], reporter: Reporter
) -> Callable[..., Any]:
    if workers is None and scheduler is None:
        devices = select_devices(device) if isinstance(device, str) else list(device)
        if not devices or not all(isinstance(entry, jax.Device) for entry in devices):
            raise ValueError(f"device must be a name or a list of JAX devices, got {device!r}")
        reporter.inform(f"solving on {describe_devices(devices)}")
        return lambda tasks: solve_here(tasks, devices)
    if workers is not None and scheduler is not None:
        raise ValueError("give workers or scheduler, not both")
    if not isinstance(device, str):
        raise ValueError("with Dask, device must be a name, which each worker looks up")
    if workers is not None:
        check_count("workers", workers)
    elif not isinstance(scheduler, str) or not scheduler.strip():
        raise ValueError(f"scheduler must be an address such as tcp://HOST:8786, got {scheduler!r}")
    import_dask()
    return lambda tasks: solve_on_cluster(tasks, workers, scheduler, device, reporter.warn)


def _report_skipped(config: SweepConfig, points: Sequence[Point], reporter: Reporter) -> None:
    reasons = {}
    for point in points:
        for (protocol, method), reason in point.skipped.items():
            is_general = all(point.skipped.get((other, method)) == reason for other in config.protocols)
            under = "" if is_general else f" under {protocol}"
            reasons[f"{method} cannot run{under} at {sizes_text(point.scenario)}"] = reason
    if not any(list_runs(config, point) for point in points):
        raise ValueError("nothing to run: {}: {}".format(*next(iter(reasons.items()))))
    for what, reason in reasons.items():
        reporter.warn(f"{what} and will be missing there: {reason}")


def _work_measure(config: SweepConfig, points: Sequence[Point]) -> Callable[[Span], int]:
    """Time grows with K, N and R, which the estimate of the time left must know when they are axes."""
    members = [len(get_protocol(name).members) for name in config.protocols]

    def work(span: Span) -> int:
        point = points[span.point]
        return (
            span.size * link_gains(point.scenario) * sum(members[row] for row, _ in list_runs(config, point))
        )

    return work


@contextlib.contextmanager
def _explain_full_disk(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in NO_ROOM:
            raise
        advice = f"cannot write to {folder}. Finished chunks are kept: make room and run the sweep again"
        raise OSError(error.errno, f"{os.strerror(error.errno)}: {advice}") from None
