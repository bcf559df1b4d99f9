"""A large sweep's peak memory, and its speed against the bare solver: python -m benchmarks.sweep_scale"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import jax

from benchmarks.sweep_report import write_report
from marc_jax.channels import Scenario
from marc_jax.solve import solve
from marc_jax.sweep import run_sweep

PROTOCOL, METHOD, SUBCARRIERS = "af", "greedy+separate", 256
BARE_BATCHES = (2048, 8192)
BARE_SECONDS = 5


def bare_speed() -> float:
    """Realisations a second on problems already sampled, at the better batch size, without compilation."""
    speeds = []
    for batch in BARE_BATCHES:
        problem = Scenario(subcarriers=SUBCARRIERS).sample(jax.random.key(0), batch)
        jax.block_until_ready(solve(problem, PROTOCOL, METHOD))
        start, solved = time.perf_counter(), 0
        while time.perf_counter() - start < BARE_SECONDS:
            jax.block_until_ready(solve(problem, PROTOCOL, METHOD))
            solved += batch
        speeds.append(solved / (time.perf_counter() - start))
    return max(speeds)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep_scale", description=__doc__)
    parser.add_argument("--realisations", type=int, default=10**6)
    parser.add_argument("--chunk", type=int)
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    config = {
        "realisations": options.realisations,
        "protocols": PROTOCOL,
        "methods": METHOD,
        "scenario": {"subcarriers": SUBCARRIERS},
    }

    before = bare_speed()
    with tempfile.TemporaryDirectory(dir=options.out) as scratch:
        # Neither side is charged for compiling the solver.
        run_sweep(config | {"realisations": 2048}, Path(scratch, "warm-up"), progress=False).close()
        # The sweep's time includes sampling, writing, the summary and the plots.
        start = time.perf_counter()
        with run_sweep(config, Path(scratch, "timed"), chunk=options.chunk) as results:
            seconds = time.perf_counter() - start
            mean_rate = float(results.sum_rate.mean())
    bare = (before + bare_speed()) / 2

    report = {
        "realisations": options.realisations,
        "mean_sum_rate": mean_rate,
        "sweep_seconds": seconds,
        "sweep_realisations_per_second": options.realisations / seconds,
        "bare_realisations_per_second": bare,
        "share_of_bare_speed": options.realisations / seconds / bare,
    }
    write_report(report, options.out / "sweep_scale.json", resource.RUSAGE_SELF)


if __name__ == "__main__":
    main()
