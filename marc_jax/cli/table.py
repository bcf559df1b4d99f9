"""The table that `marc-jax solve` prints."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from marc_jax.cli.goals import counts_power, objective_unit
from marc_jax.cli.terminal import Row
from marc_jax.model.goals import Goal, SumRate
from marc_jax.model.problem import Problem, Solution
from marc_jax.model.rates import RATE_UNIT

_MAX_SOURCE_ROWS = 16
_SUM_RATE = SumRate()


def problem_text(problem: Problem) -> str:
    total = math.prod(problem.batch_shape)
    blocks = f" in blocks of {problem.block_size}" if problem.block_size > 1 else ""
    relays = f", R = {problem.relays}" if problem.has_relay_axis else ""
    sizes = f"K = {problem.sources}, N = {problem.subcarriers}{blocks}{relays}"
    return f"{sizes}, {total:,} realisation{'s' * (total != 1)}, {problem.gain_sd.dtype}"


def result_rows(
    problem: Problem, solution: Solution, bound: Any, goal: Goal = _SUM_RATE, protocol: str = ""
) -> list[Row]:
    """Means over the feasible realisations. If there are none, the rates that were reached, and no score.

    `protocol` is needed under a mixture, to name its parts.
    """
    feasible = np.broadcast_to(True if solution.feasible is None else solution.feasible, problem.batch_shape)
    if not feasible.any() and np.isnan(np.asarray(solution.sum_rate)).any():
        return [("means cover", "nothing, as no realisation is feasible"), *_effort_rows(solution, "")]
    rows = (
        [("means cover", _coverage(feasible))] if problem.min_rate is not None or not feasible.all() else []
    )
    covered = feasible if feasible.any() else ~feasible
    rows += _rate_rows(*(np.asarray(x)[covered] for x in (solution.sum_rate, solution.user_rates)))
    if solution.relay is not None:
        relays = [str(relay) for relay in range(problem.relays)]
        rows.append(("relays used", _use(relays, solution.relay, solution.relay_power, covered, "none")))
    if solution.protocol_index is not None:
        use = _use(protocol.split("+"), solution.protocol_index, solution.source_power, covered, "idle")
        rows.append(("protocols used", use))
    if not goal.minimises and (counts_power(goal) or problem.total_budget is not None):
        power = sum(np.asarray(x).sum(-1, np.float64) for x in (solution.source_power, solution.relay_power))
        rows.append(("total power", _interval(np.asarray(power)[covered], "in the budgets' unit")))
    if feasible.any():
        objective = np.asarray(solution.objective)[feasible]
        rows += _score_rows(problem, goal, objective, None if bound is None else np.asarray(bound)[feasible])
    return rows + _effort_rows(solution, "" if feasible.all() else ", over all realisations")


def _coverage(feasible: np.ndarray) -> str:
    if feasible.all():
        return "all realisations"
    if not feasible.any():
        return "the infeasible realisations, as none is feasible"
    return f"only the feasible realisations, {feasible.sum():,} of {feasible.size:,}"


def _rate_rows(sum_rate: np.ndarray, user_rates: np.ndarray) -> list[Row]:
    rows = [("sum rate", _interval(sum_rate) + " (mean, 95% confidence interval)" * (sum_rate.size > 1))]
    sources = user_rates.shape[-1]
    if sources <= _MAX_SOURCE_ROWS:
        return rows + [(f"source {k}", _interval(rates)) for k, rates in enumerate(user_rates.T)]
    for start in range(0, sources, 8):
        means = user_rates[:, start : start + 8].mean(0, np.float64)
        rows.append((f"sources {start}-{start + len(means) - 1}", " ".join(f"{x:<#10.4g}" for x in means)))
    return rows


def _use(names: Sequence[str], choice: Any, power: Any, covered: np.ndarray, otherwise: str) -> str:
    """The share of subcarriers that make each choice. One without `power` has made none."""
    chosen = np.where(np.asarray(power) > 0, choice, len(names))[covered]
    shares = 100 * np.bincount(chosen.ravel(), minlength=len(names) + 1) / chosen.size
    parts = (f"{name}: {share:.3g}%" for name, share in zip([*names, otherwise], shares, strict=True))
    return f"{', '.join(parts)} of the subcarriers"


def _score_rows(problem: Problem, goal: Goal, objective: np.ndarray, bound: np.ndarray | None) -> list[Row]:
    unit, rows, subject = objective_unit(goal), [], ""
    if goal != _SUM_RATE:
        rows, subject = [("objective", _interval(objective, unit))], ", on the objective"
    elif (np.asarray(problem.weights) != 1).any():
        rows, subject = [("weighted rate", _interval(objective))], ", on the weighted rate"
    if bound is None:
        return rows
    gap = _gap(bound, objective) if goal.minimises else _gap(objective, bound)
    return [
        *rows,
        ("lower bound" if goal.minimises else "upper bound", f"{_mean(bound):#.6g} {unit}{subject}"),
        ("gap to bound", f"mean {100 * gap.mean():.3g}%, worst {100 * gap.max():.3g}%"),
    ]


def _effort_rows(solution: Solution, coverage: str) -> list[Row]:
    iterations = f"mean {_mean(solution.iterations):.1f}, most {np.asarray(solution.iterations).max()}"
    if solution.carrier_iterations is not None:
        carriers, power = _mean(solution.carrier_iterations), _mean(solution.power_iterations)
        iterations += f" (carriers {carriers:.1f}, power {power:.1f})"
    converged = np.asarray(solution.converged)
    return [
        ("iterations", iterations + coverage),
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


def _gap(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    low, high = low.astype(np.float64), high.astype(np.float64)
    return np.divide(high - low, high, out=np.zeros_like(high), where=high != 0)


def _interval(samples: np.ndarray, unit: str = RATE_UNIT) -> str:
    values = samples.astype(np.float64)
    if values.size == 1:
        return f"{values[0]:#.6g} {unit}"
    half_width = student_quantile(values.size - 1) * values.std(ddof=1) / math.sqrt(values.size)
    return f"{values.mean():#.6g} +/- {half_width:#.2g} {unit}"


def student_quantile(degrees: int) -> float:
    """The 97.5% point of Student's t. Its series in 1 / degrees spares most runs the import of SciPy."""
    if degrees >= 100:
        return 1.959964 + 2.372271 / degrees + 2.822499 / degrees**2
    from scipy.special import stdtrit

    return float(stdtrit(degrees, 0.975))
