"""How far `dual` closes its gap, on the reference sets and on large carriers: python -m benchmarks.gaps"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import marc_jax as mj
from marc_jax.model.protocols import PROTOCOLS

REFERENCE = Path(__file__).parents[1] / "tests" / "data"
FIELDS = ("gain_sd", "gain_sr", "gain_rd", "source_budget", "relay_budget", "weights")
#: K, N and the number of draws of the paper's scenario at 0 dB.
LARGE = ((16, 3276, 16),)


def problems() -> Iterator[tuple[str, mj.Problem]]:
    for path in sorted(REFERENCE.glob("*.npz")):
        with np.load(path) as file:
            yield f"`{path.stem}`", mj.Problem(*(file[field].astype(np.float32) for field in FIELDS))
    for sources, subcarriers, count in LARGE:
        scenario = mj.Scenario(sources=sources, subcarriers=subcarriers)
        yield f"K = {sources}, N = {subcarriers}", scenario.sample(jax.random.key(0), count)


def describe(solution: mj.Solution) -> str:
    still_open = int(np.sum(~np.asarray(solution.converged)))
    return f"{np.mean(np.asarray(solution.gap)):.1e}" + (f" ({still_open} open)" if still_open else "")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gaps", description=__doc__)
    parser.add_argument("--protocols", nargs="+", choices=list(PROTOCOLS), default=list(PROTOCOLS))
    protocols = parser.parse_args().protocols
    print(f"| problems | count | {' | '.join(protocols)} |\n{'| --- ' * (len(protocols) + 2)}|")
    for name, problem in problems():
        cells = " | ".join(describe(mj.solve(problem, protocol)) for protocol in protocols)
        print(f"| {name} | {problem.batch_shape[0]} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
