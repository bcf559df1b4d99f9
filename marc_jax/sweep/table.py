"""The summary as the text that `marc-jax sweep` prints."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from marc_jax.io.text import printable
from marc_jax.model.rates import RATE_UNIT
from marc_jax.sweep.config import axis_values, goal_at, has_demands, values_of
from marc_jax.sweep.config_values import value_text
from marc_jax.sweep.objectives import objective_of
from marc_jax.sweep.summary import Summary

_MAX_ROWS = 60

Row = Mapping[str, float]
#: A heading, and the cell that a row of the summary gives.
Column = tuple[str, Callable[[Row], str]]


def summary_lines(summary: Summary) -> Iterator[str]:
    config, _, skipped = summary
    goals = values_of(config, "goal")
    columns = [*_mean(f"sum rate ({RATE_UNIT})", "sum_rate"), _count("unconverged", "unconverged")]
    if goals != ("sum-rate",):
        columns += _mean(str(objective_of(config, goals[0])) if len(goals) == 1 else "objective", "objective")
    if summary.is_selective:
        columns += [_count("draws averaged", "averaged_draws"), *_infeasible()]
    if has_demands(config):
        columns.append(("proven", lambda row: _share(row["proven_infeasible_share"])))
    yield from _table(summary, np.ndindex(skipped.shape), skipped.size, columns)
    if len(goals) > 1:
        yield "Objectives: " + "; ".join(f"{goal}, {objective_of(config, goal)}" for goal in goals) + "."
    if summary.is_selective:
        total = f"{config.realisations:,}"
        yield f"Means cover only the draws, of {total}, in which that method {summary.condition}."
        yield from _paired_lines(summary)
    if summary.has_distances:
        yield from _distance_lines(summary)


def _distance_lines(summary: Summary) -> Iterator[str]:
    yield ""
    yield "Distance from the optimum: the relative gap to each feasible draw's tightest proven bound:"
    columns = [*_mean("distance", "distance", "distance_draws", digits=3), _count("draws", "distance_draws")]
    yield from _table(summary, np.ndindex(summary.skipped.shape), summary.skipped.size, columns)


def _paired_lines(summary: Summary) -> Iterator[str]:
    config, _, skipped = summary
    if len(config.methods) == 1:
        return
    minimised = any(goal_at(config, point).minimises for point in np.ndindex(skipped.shape[2:]))
    yield ""
    yield (
        f"Advantage in the objective over {config.methods[0]}, in the draws feasible for both; "
        f"positive is better{' (under min-power, power saved)' if minimised else ''}:"
    )
    others = (index for index in np.ndindex(skipped.shape) if index[1] > 0)
    columns = [*_mean("advantage", "advantage", "paired_draws"), _count("draws paired", "paired_draws")]
    yield from _table(summary, others, skipped[:, 1:].size, columns)


def _table(
    summary: Summary, indices: Iterable[tuple[int, ...]], count: int, columns: list[Column]
) -> Iterator[str]:
    config, statistics, skipped = summary
    rows = [["protocol", "method", *config.axes, *(heading for heading, _ in columns)]]
    for index in itertools.islice(indices, _MAX_ROWS):
        point = [printable(value_text(value)) for value in axis_values(config, index[2:]).values()]
        row = {name: values[index] for name, values in statistics.items()}
        missing = ["missing"] + [""] * (len(columns) - 1)
        cells = missing if skipped[index] else [cell(row) for _, cell in columns]
        rows.append([config.protocols[index[0]], config.methods[index[1]], *point, *cells])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for cells in rows:
        yield "  ".join(map(str.ljust, cells, widths)).rstrip()
    if count > _MAX_ROWS:
        yield f"... and {count - _MAX_ROWS:,} more rows in summary.csv"


def _mean(heading: str, name: str, draws: str = "averaged_draws", digits: int = 5) -> list[Column]:
    def interval(row: Row) -> str:
        half_width = row[f"{name}_high"] - row[f"{name}_mean"]
        return "none" if math.isnan(half_width) else f"+/- {half_width:.2g}"

    return [
        (heading, lambda row: f"{row[f'{name}_mean']:#.{digits}g}" if row[draws] else "none"),
        ("95% interval", interval),
    ]


def _count(heading: str, name: str) -> Column:
    return heading, lambda row: f"{row[name]:.0f}"


def _infeasible() -> list[Column]:
    def interval(row: Row) -> str:
        return f"{_share(row['infeasible_share_low'])} to {_share(row['infeasible_share_high'])}"

    return [
        ("infeasible share", lambda row: _share(row["infeasible_share"])),
        ("95% interval", interval),
    ]


def _share(share: float) -> str:
    """Three digits, or as many as keep it apart from 1."""
    text = f"{share:.3g}"
    return f"{share:.{1 - math.floor(math.log10(1 - share))}f}" if text == "1" and share < 1 else text
