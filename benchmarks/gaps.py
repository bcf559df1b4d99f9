"""How far `dual` closes its gap, on the reference sets and on the hard sets: python -m benchmarks.gaps"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import marc_jax as mj
from benchmarks import tables
from benchmarks.hard_sets import SETS
from benchmarks.plan import hard_problem
from marc_jax.model.protocols import PROTOCOLS

REFERENCE = Path(__file__).parents[1] / "tests" / "data"
FIELDS = ("gain_sd", "gain_sr", "gain_rd", "source_budget", "relay_budget", "weights")
#: K, N and the number of draws of the paper's scenario at 0 dB.
LARGE = ((16, 3276, 16),)
#: Draws of each hard set, unless --count says otherwise.
COUNTS = dict.fromkeys(SETS, 64) | {"cell_160": 2, "cell_160_k16": 8, "scattered": 4096}


def reference_problems() -> Iterator[tuple[str, mj.Problem]]:
    for path in sorted(REFERENCE.glob("k*.npz")):
        with np.load(path) as file:
            yield f"`{path.stem}`", mj.Problem(*(file[field].astype(np.float32) for field in FIELDS))
    for sources, subcarriers, count in LARGE:
        scenario = mj.Scenario(sources=sources, subcarriers=subcarriers)
        yield f"K = {sources}, N = {subcarriers}", scenario.sample(jax.random.key(0), count)


def describe(solution: mj.Solution) -> str:
    still_open = int(np.sum(~np.asarray(solution.converged)))
    return f"{np.mean(np.asarray(solution.gap)):.1e}" + (f" ({still_open} open)" if still_open else "")


def reference_rows(protocols: list[str]) -> Iterator[tables.Row]:
    for name, problem in reference_problems():
        gaps = {protocol: describe(mj.solve(problem, protocol)) for protocol in protocols}
        yield {"problems": name, "count": problem.batch_shape[0], **gaps}


def hard_rows(names: list[str], protocols: list[str], count: int | None) -> Iterator[tables.Row]:
    for name in names:
        problem = hard_problem(name, count or COUNTS[name])
        for protocol in protocols:
            dual, separate = mj.solve(problem, protocol), mj.solve(problem, protocol, "greedy+separate")
            joint = mj.allocate_power(problem, protocol, separate.owner, "joint")
            baseline = separate.objective
            yield {
                "set": f"`{name}`",
                "protocol": protocol,
                "count": problem.batch_shape[0],
                "mean gap": f"{np.mean(np.asarray(dual.gap)):.1e}",
                "worst gap": f"{np.max(np.asarray(dual.gap)):.1e}",
                "open": f"{np.mean(~np.asarray(dual.converged)):.2%}",
                "`dual` below `greedy+separate`": f"{worst_shortfall(dual.objective, baseline):.1e}",
                "`joint` below `separate`": f"{worst_shortfall(joint.objective, baseline):.1e}",
            }


def worst_shortfall(objective: object, baseline: object) -> float:
    """The most that an objective is below its baseline, as a share of it; 0 if none is below."""
    ours, other = np.asarray(objective, np.float64), np.asarray(baseline, np.float64)
    return float(np.max((other - ours) / np.where(other > 0, other, 1), initial=0))


def main() -> None:
    names = ["reference", *SETS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gaps", description=__doc__)
    parser.add_argument("--protocols", nargs="+", choices=list(PROTOCOLS), default=list(PROTOCOLS))
    parser.add_argument(
        "--sets", nargs="+", choices=names, default=names, metavar="SET", help=", ".join(names)
    )
    parser.add_argument("--count", type=int, metavar="N", help="draws of each hard set")
    options = parser.parse_args()
    if options.count is not None and options.count < 1:
        parser.error("--count must be at least 1")
    parts = [reference_rows(options.protocols)] if "reference" in options.sets else []
    if hard := [name for name in options.sets if name in SETS]:
        parts.append(hard_rows(hard, options.protocols, options.count))
    for rows in parts:
        for line in tables.lines(rows):
            print(line, flush=True)
        print()


if __name__ == "__main__":
    main()
