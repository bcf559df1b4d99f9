"""The table that `marc-jax solve` prints."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from marc_jax.model.problem import Problem, Solution

_MAX_SOURCE_ROWS = 16

Row = tuple[str, str]


def result_rows(problem: Problem, solution: Solution, bound: Any) -> list[Row]:
    rows = [("sum rate", _mean_rate(solution.sum_rate))]
    user_rates = np.asarray(solution.user_rates, np.float64).reshape(-1, problem.sources)
    if problem.sources <= _MAX_SOURCE_ROWS:
        rows += [(f"source {k}", _mean_rate(rates, brief=True)) for k, rates in enumerate(user_rates.T)]
    else:
        for start in range(0, problem.sources, 8):
            means = user_rates[:, start : start + 8].mean(0)
            rows.append(
                (f"sources {start}-{start + len(means) - 1}", " ".join(f"{x:<#10.4g}" for x in means))
            )
    weighted = (np.asarray(problem.weights) != 1).any()
    if weighted:
        rows.append(("weighted rate", _mean_rate(solution.objective, brief=True)))
    if bound is not None:
        gap = _gap(solution.objective, bound)
        rows += [
            ("upper bound", f"{_mean(bound):#.6g} bit/s/Hz{', on the weighted rate' if weighted else ''}"),
            ("gap to bound", f"mean {100 * gap.mean():.3g}%, worst {100 * gap.max():.3g}%"),
        ]
    iterations = f"mean {_mean(solution.iterations):.1f}, most {np.asarray(solution.iterations).max()}"
    if solution.carrier_iterations is not None:
        carriers, power = _mean(solution.carrier_iterations), _mean(solution.power_iterations)
        iterations += f" (carriers {carriers:.1f}, power {power:.1f})"
    converged = np.asarray(solution.converged)
    return [
        *rows,
        ("iterations", iterations),
        ("unconverged", f"{(~converged).sum():,} of {converged.size:,}"),
    ]


def speed_rows(realisations: int, seconds: Sequence[float]) -> list[Row]:
    """`seconds` has the first call, then any repeats."""

    def speed(duration: float) -> str:
        rate = realisations / duration
        return f"{rate:,.0f} realisations a second" if rate >= 100 else f"{rate:.3g} realisations a second"

    first, *repeats = seconds
    if not repeats:
        return [("speed", f"{speed(first)}, compilation included (--repeat 3 times it without)")]
    return [
        ("speed", f"{speed(float(np.median(repeats)))}, compilation excluded (median of {len(repeats)})"),
        ("first call", f"{first:.3g} s, compilation included"),
    ]


def _mean(values: Any) -> float:
    return float(np.asarray(values).mean(dtype=np.float64))


def _gap(objective: Any, bound: Any) -> np.ndarray:
    objective, bound = (np.asarray(x, np.float64).ravel() for x in (objective, bound))
    return np.divide(bound - objective, bound, out=np.zeros_like(bound), where=bound != 0)


def _mean_rate(rates: Any, brief: bool = False) -> str:
    values = np.asarray(rates, np.float64).ravel()
    if values.size == 1:
        return f"{values[0]:#.6g} bit/s/Hz"
    half_width = student_quantile(values.size - 1) * values.std(ddof=1) / math.sqrt(values.size)
    text = f"{values.mean():#.6g} +/- {half_width:#.2g} bit/s/Hz"
    return text if brief else f"{text} (mean, 95% confidence interval)"


def student_quantile(degrees: int) -> float:
    """The 97.5% point of Student's t. Its series in 1 / degrees spares most runs the import of SciPy."""
    if degrees >= 100:
        return 1.959964 + 2.372271 / degrees + 2.822499 / degrees**2
    from scipy.special import stdtrit

    return float(stdtrit(degrees, 0.975))
