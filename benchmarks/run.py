"""Times our methods and their peers on the same problems: python -m benchmarks.run."""

import argparse
import importlib.metadata
import importlib.util
import json
import math
import multiprocessing
import platform
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import (
    comparisons,
    figure,
    first_results,
    measure,
    measure_goals,
    measure_peers,
    networks,
    plan,
    report,
)
from marc_jax.runtime.devices import describe_devices, select_devices, usable_cores

FORMAT_VERSION = 3
_LIBRARIES = ("marc-jax", "jax", "jaxlib", "numpy", "scipy", "casadi", "clarabel", "moreau", "pyscipopt")
#: A step of these sections gives several records, and names them itself.
_SECTIONS_BY_SET = ("sets", "set_peers", "goals", "goal_peers")


class Step(NamedTuple):
    """The work of one process. It gives records for a `section` of the results: one, or one for each set."""

    name: str
    section: str
    call: tuple[Any, ...]
    peer: str | None = None


def main() -> int:
    sets = [name for group in plan.GROUPS for name in group.sets]
    names = [*sets, *plan.cases(plan.FULL), *plan.PEERS, "first-results", "goals", "networks", "command"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that everything runs")
    parser.add_argument("--all", action="store_true", help="also every other method, scaling and start-up")
    parser.add_argument("--out", type=Path, default=Path("out/bench"), metavar="DIR")
    parser.add_argument("--device", default="auto", help="auto, cpu, gpu or gpu:1; peers always use the CPU")
    parser.add_argument("--only", nargs="+", choices=names, metavar="STEP", help=", ".join(names))
    goals = parser.add_argument_group("the step `goals`")
    goals.add_argument("--goal-dtype", choices=("float32", "float64"), help="default: float32")
    goals.add_argument(
        "--scip-draws", type=int, metavar="N", help=f"0 for none; default: {plan.FULL.scip_draws}"
    )
    goals.add_argument(
        "--scip-seconds", type=float, metavar="S", help=f"for each draw; default: {plan.FULL.scip_seconds:g}"
    )
    arguments = parser.parse_args()
    options = {name: getattr(arguments, name) for name in ("goal_dtype", "scip_draws", "scip_seconds")}
    sizes = plan.QUICK if arguments.quick else plan.FULL
    sizes = sizes._replace(**{name: value for name, value in options.items() if value is not None})
    if sizes.scip_draws < 0 or not 0 < sizes.scip_seconds < math.inf:
        parser.error("--scip-draws must be at least 0, and --scip-seconds positive and finite")
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
        machine = _in_new_process(_describe_machine, arguments.device)
    except (ValueError, OSError) as error:
        parser.error(str(error))

    plain = [
        *plan.HARD_SETS,
        *(name for race in plan.RACES for name in race),
        "first-results",
        "goals",
        "networks",
    ]
    chosen = arguments.only or (names if arguments.all else plain)
    results: dict[str, Any] = {"format_version": FORMAT_VERSION, "quick": arguments.quick, "machine": machine}
    with tempfile.TemporaryDirectory() as cache:
        todo = list(steps(chosen, sizes, arguments.device, arguments.all, cache))
        results |= {"seed": plan.SEED, **run_steps(todo)}
    results |= comparisons.compare(results)
    (arguments.out / "bench.json").write_text(json.dumps(results, indent=1), encoding="utf-8")
    text = report.markdown(results)
    (arguments.out / "bench.md").write_text(text, encoding="utf-8")
    (arguments.out / "bench.png").unlink(missing_ok=True)
    if results["set_races"] or results["races"]:
        figure.plot(results, arguments.out / "bench.png")
    print(text)
    has_false_bound = any(race["beyond_our_bound"] for race in results["goal_races"])
    return 1 if results["failures"] or has_false_bound else 0


def steps(
    names: list[str], sizes: plan.Sizes, device: str, every_batch: bool, cache: str = ""
) -> Iterator[Step]:
    for group in plan.groups(sizes, names):
        title = ", ".join(group.sets)
        for protocol in group.protocols:
            work: tuple[Any, ...] = (measure.measure_sets, group, protocol, device, sizes.seconds)
            yield Step(f"dual-{protocol} on {title}", "sets", work)
        for peer in group.peers:
            yield Step(f"{peer} on {title}", "set_peers", (measure_peers.on_sets, peer, group), peer)
    for name, case in plan.cases(sizes).items():
        if name in names:
            case = case if every_batch else case._replace(batches=case.batches[:1])
            yield Step(name, "cases", (measure.measure_case, case, device, sizes.seconds))
    for peer, size in plan.peer_sizes(sizes).items():
        if peer in names:
            yield Step(peer, "peers", (measure_peers.on_paper, peer, *size), peer)
    if "first-results" in names:
        for name in ("paper", plan.FIRST_SET):
            for process in ("first", "second"):
                work = (first_results.first_call, name, sizes, device, cache)
                yield Step(f"{name}, {process} process", "first_calls", work)
    if "goals" in names:
        for name in plan.GOAL_SETS:
            for protocol in plan.GOAL_PROTOCOLS:
                work = (measure_goals.ours, name, protocol, sizes, device, cache)
                yield Step(f"goals, {protocol} on {name}", "goals", work)
            if sizes.scip_draws:
                yield Step(
                    f"goals, scip on {name}", "goal_peers", (measure_goals.scip, name, sizes, cache), "scip"
                )
    if "networks" in names:
        for network in plan.networks(sizes):
            title = f"{plan.MIXTURE}, R = {network.relays}, N = {network.subcarriers}"
            yield Step(title, "networks", (networks.measure_network, network, sizes, device))
    if "command" in names:
        yield Step("command", "commands", (measure.measure_command, device))


def run_steps(todo: list[Step]) -> dict[str, dict[str, Any]]:
    sections = (
        *_SECTIONS_BY_SET,
        "cases",
        "peers",
        "networks",
        "first_calls",
        "commands",
        "skipped",
        "failures",
    )
    results: dict[str, dict[str, Any]] = {section: {} for section in sections}
    for number, step in enumerate(todo, 1):
        progress = f"[{number}/{len(todo)}] {step.name}"
        if step.peer and importlib.util.find_spec(library := plan.PEERS[step.peer].library) is None:
            reason = results["skipped"][step.peer] = f"{library} is not installed; install marc-jax[bench]"
            print(f"{progress}: skipped, {reason}", file=sys.stderr)
            continue
        print(progress, file=sys.stderr)
        try:
            found = _in_new_process(*step.call)
        except Exception as error:  # One broken step should not cost the minutes spent on the others.
            results["failures"][step.name] = f"{type(error).__name__}: {error}"
        else:
            results[step.section] |= found if step.section in _SECTIONS_BY_SET else {step.name: found}
    return results


def _in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    # This process never starts JAX itself, so it holds none of a GPU's memory.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _describe_machine(device: str) -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    installed = {
        found.name.lower().replace("_", "-"): found.version for found in importlib.metadata.distributions()
    }
    return {
        "processor": models[0] if models else platform.processor() or platform.machine(),
        "cores": usable_cores(),
        "device": describe_devices(select_devices(device)[:1]),
        "python": platform.python_version(),
        "libraries": {name: installed.get(name) for name in _LIBRARIES},
    }


if __name__ == "__main__":
    sys.exit(main())
