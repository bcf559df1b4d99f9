"""Times our methods and their peers on the same problems: python -m benchmarks.run."""

import argparse
import importlib.metadata
import json
import multiprocessing
import platform
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks import measure, plan, report
from marc_jax.runtime.devices import describe_devices, select_devices, usable_cores

FORMAT_VERSION = 1
_LIBRARIES = ("marc-jax", "jax", "jaxlib", "numpy", "scipy", "casadi", "clarabel", "pyscipopt")


def main() -> int:
    names = [*plan.cases(plan.FULL), *plan.peers(plan.FULL), "command"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that everything runs")
    parser.add_argument("--out", type=Path, default=Path("out/bench"), metavar="DIR")
    parser.add_argument("--device", default="auto", help="auto, cpu, gpu or gpu:1; peers always use the CPU")
    parser.add_argument(
        "--only", nargs="+", choices=names, default=names, metavar="STEP", help=", ".join(names)
    )
    arguments = parser.parse_args()
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
        machine = _in_new_process(_describe_machine, arguments.device)
    except (ValueError, OSError) as error:
        parser.error(str(error))

    sizes = plan.QUICK if arguments.quick else plan.FULL
    steps: dict[str, tuple[Any, ...]] = {
        **{
            name: ("cases", measure.measure_case, case, arguments.device, sizes.seconds)
            for name, case in plan.cases(sizes).items()
        },
        **{name: ("peers", measure.measure_peer, name, peer) for name, peer in plan.peers(sizes).items()},
        "command": ("commands", measure.measure_command, arguments.device),
    }
    results: dict[str, Any] = {"format_version": FORMAT_VERSION, "quick": arguments.quick, "machine": machine}
    results |= {"seed": plan.SEED, "cases": {}, "peers": {}, "commands": {}, "failures": {}}
    for number, name in enumerate(arguments.only, 1):
        print(f"[{number}/{len(arguments.only)}] {name}", file=sys.stderr)
        section, *call = steps[name]
        try:
            results[section][name] = _in_new_process(*call)
        except Exception as error:  # One broken step should not cost the minutes spent on the others.
            hint = "; install marc-jax[bench]" if isinstance(error, ImportError) else ""
            results["failures"][name] = f"{type(error).__name__}: {error}{hint}"

    results |= {"races": report.races(results), "limits": report.limits(results)}
    (arguments.out / "bench.json").write_text(json.dumps(results, indent=1), encoding="utf-8")
    text = report.markdown(results)
    (arguments.out / "bench.md").write_text(text, encoding="utf-8")
    (arguments.out / "bench.png").unlink(missing_ok=True)
    if results["races"]:
        report.plot(results, arguments.out / "bench.png")
    print(text)
    return 1 if results["failures"] else 0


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
