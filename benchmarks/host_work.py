"""What the host would cost a GPU, measured without one: python -m benchmarks.host_work"""

import contextlib
import functools
import statistics
import tempfile
import threading
import time
import types
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax

import marc_jax as mj
from benchmarks import tables
from benchmarks.plan import hard_problem, paper_problem
from marc_jax.model.validation import is_traced
from marc_jax.runtime import blocks, job, program
from marc_jax.runtime.tiling import plan_tile
from marc_jax.sweep import run_sweep

SWEEP = {"realisations": 2**17, "protocols": "af", "scenario": {"subcarriers": 256}}
REPEATS = 3


def host_share(method: str, device: Any) -> tables.Row:
    """A sweep's time, and what is left of it with a GPU's blocks once the device's work takes no time."""

    def seconds() -> float:
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            run_sweep(
                SWEEP | {"methods": method}, folder, device=[device], plots=False, progress=False
            ).close()
            return time.perf_counter() - began

    real = program.program_for

    @functools.cache
    def instant(*key: Any) -> program.Program:
        made = real(*key)
        last = made._replace(first_rounds=2**20)
        return last._replace(start=_once(made.start), advance=_once(made.advance), finish=_once(made.finish))

    with (
        _tiles_of_a_gpu(),
        mock.patch("marc_jax.runtime.batching.program_for", instant),
        mock.patch.object(mj.Scenario, "sample", _once(mj.Scenario.sample)),
        mock.patch.object(blocks, "cut_on_device", _once(blocks.cut_on_device)),
        mock.patch.object(blocks, "join_on_device", _once(blocks.join_on_device)),
    ):
        host = statistics.median([seconds() for _ in range(REPEATS + 1)][1:])
    whole = min(seconds(), seconds())
    return {
        "method": method,
        "sweep, s": f"{whole:.1f}",
        "host, s": f"{host:.2f}",
        "share": f"{host / whole:.1%}",
    }


def _once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Gives its first concrete result ever after."""
    results: list[Any] = []
    lock = threading.Lock()

    def replay(*arguments: Any, **options: Any) -> Any:
        with lock:
            if not results or is_traced(results[-1]):
                results.append(function(*arguments, **options))
            return results[-1]

    return replay


@contextlib.contextmanager
def _tiles_of_a_gpu() -> Iterator[None]:
    gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: None)
    with (
        mock.patch.object(job, "plan_tile", lambda _, *sizes: plan_tile(gpu, *sizes)),
        mock.patch("marc_jax.runtime.batching.usable_cores", lambda: 1),
    ):
        yield


def conditions_read(name: str, problem: mj.Problem) -> tables.Row:
    with _counting_conditions() as counts, _tiles_of_a_gpu():
        mj.solve(problem, "af")
        jax.effects_barrier()
    return {"problems": name, "batch": len(problem.relay_budget), **counts}


@contextlib.contextmanager
def _counting_conditions() -> Iterator[dict[str, int]]:
    """Counts the tests of branches, and of loops of unknown length, in the programs traced meanwhile."""
    counts = {"loops": 0, "branches": 0}
    while_loop, fori_loop, cond = jax.lax.while_loop, jax.lax.fori_loop, jax.lax.cond

    def counted(kind: str, result: Any) -> Any:
        jax.debug.callback(lambda: counts.update({kind: counts[kind] + 1}))
        return result

    def counted_while(test: Any, body: Any, start: Any) -> Any:
        return counted("loops", while_loop(test, lambda carry: counted("loops", body(carry)), start))

    def counted_fori(low: Any, high: Any, body: Any, start: Any) -> Any:
        if not isinstance(high, jax.core.Tracer):
            return fori_loop(low, high, body, start)
        return counted("loops", fori_loop(low, high, lambda *carry: counted("loops", body(*carry)), start))

    def counted_cond(*arguments: Any) -> Any:
        return counted("branches", cond(*arguments))

    with mock.patch.multiple(jax.lax, while_loop=counted_while, fori_loop=counted_fori, cond=counted_cond):
        yield counts


def main() -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    # Arrays on the second CPU device take the path of arrays on a GPU.
    jax.config.update("jax_num_cpu_devices", 2)
    device = jax.devices("cpu")[1]
    print(*tables.lines([host_share(method, device) for method in ("dual", "greedy+separate")]), "", sep="\n")
    with jax.default_device(jax.devices("cpu")[0]):
        problems = {"paper, N = 256": paper_problem(2, 256, 2048), "`cell_16`": hard_problem("cell_16", 256)}
        print(*tables.lines([conditions_read(*item) for item in problems.items()]), sep="\n")


if __name__ == "__main__":
    main()
