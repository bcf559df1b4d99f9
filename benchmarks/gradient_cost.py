"""What the gradient of the optimum costs beside a solve: python -m benchmarks.gradient_cost"""

import argparse
import statistics
import time
from collections.abc import Callable

import jax

import marc_jax as mj
from marc_jax.model.protocols import PROTOCOLS


def measure(problem: mj.Problem, protocol: str, jit: bool, repeats: int) -> tuple[float, float]:
    """Median seconds of a solve, and of the value with its gradient in every field, timed in turns."""
    calls: list[Callable[[mj.Problem], object]] = [
        lambda problem: mj.solve(problem, protocol),
        jax.value_and_grad(lambda problem: mj.optimal_rate(problem, protocol).sum()),
    ]
    if jit:
        calls = [jax.jit(call) for call in calls]

    def seconds(call: Callable[[mj.Problem], object]) -> float:
        began = time.perf_counter()
        jax.block_until_ready(call(problem))
        return time.perf_counter() - began

    _compiling, *rounds = ([seconds(call) for call in calls] for _ in range(repeats + 1))
    solve, gradient = map(statistics.median, zip(*rounds, strict=True))
    return solve, gradient


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gradient_cost", description=__doc__)
    parser.add_argument("--protocols", nargs="+", choices=list(PROTOCOLS), default=list(PROTOCOLS))
    parser.add_argument("--batch", type=int, default=2048, help="default: %(default)s")
    parser.add_argument("--repeats", type=int, default=9, help="default: %(default)s")
    parser.add_argument("--jit", action="store_true", help="put both calls under jax.jit")
    options = parser.parse_args()
    if min(options.batch, options.repeats) < 1:
        parser.error("--batch and --repeats must be at least 1")
    problem = mj.Scenario(sources=2, subcarriers=256).sample(jax.random.key(0), options.batch)
    print(f"K = 2, N = 256, batch {options.batch}, float32, {jax.default_backend()}")
    for protocol in options.protocols:
        solve, gradient = measure(problem, protocol, options.jit, options.repeats)
        times = f"solve {1e3 * solve:7.1f} ms  value_and_grad {1e3 * gradient:7.1f} ms"
        print(f"{protocol:<8} {times}  {gradient / solve:.2f} solves", flush=True)


if __name__ == "__main__":
    main()
