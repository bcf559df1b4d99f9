"""summary.csv: one row of statistics for each protocol, method and point."""

import csv
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from marc_jax.sweep.config import SweepConfig, axis_values, config_from_mapping, goal_at, has_demands
from marc_jax.sweep.config_values import value_text
from marc_jax.sweep.draws import Draws, bound_name, is_users_method, relative_gap, stored_variables
from marc_jax.sweep.outputs import write_output
from marc_jax.sweep.results import read_results
from marc_jax.sweep.statistics import Series, jain_index, mean_interval, quantile, wilson_interval
from marc_jax.sweep.store import SUMMARY

_PARTS = ("mean", "low", "high")
_STATISTICS = (
    *(f"{name}_{part}" for name in ("sum_rate", "objective") for part in _PARTS),
    "upper_bound_mean",
    "outage_rate",
    "jain_fairness",
    "jain_fairness_per_draw",
    "iterations_mean",
    "unconverged",
)
#: These stand last in the file, so that a program that counts its columns finds the others in place.
_APPENDED = (
    "infeasible_share",
    "infeasible_share_low",
    "infeasible_share_high",
    "proven_infeasible_share",
    "averaged_draws",
    "lower_bound_mean",
    "gap_mean",
    "bound_draws",
    *(f"advantage_{part}" for part in _PARTS),
    "paired_draws",
)
#: For the same reason, these follow the columns of text.
_DISTANCE = (*(f"distance_{part}" for part in _PARTS), "distance_draws")


class Summary(NamedTuple):
    """Each column is `[protocol, method, *axes]`, and NaN where a method was skipped or no draw counts."""

    config: SweepConfig
    columns: dict[str, np.ndarray]
    skipped: np.ndarray

    @property
    def left_out(self) -> np.ndarray:
        """Where the means leave out infeasible draws."""
        return self.columns["averaged_draws"] < self.config.realisations

    @property
    def is_selective(self) -> bool:
        """Whether a reader must be told which draws the means cover."""
        return has_demands(self.config) or bool(self.left_out.any())

    @property
    def condition(self) -> str:
        """What a method did in the draws that its means cover."""
        only_demands = has_demands(self.config) and not any(map(is_users_method, self.config.methods))
        return "met the demands" if only_demands else "was feasible"

    @property
    def has_distances(self) -> bool:
        return bool((self.columns["distance_draws"] > 0).any())


def summarise(folder: Path, config: SweepConfig | None = None) -> Summary:
    """The statistics of results.nc. A `config` may differ from the stored one in its title and outage."""
    with read_results(folder) as file:
        config = config or config_from_mapping(json.loads(file.attrs["config"]))
        variables = stored_variables(file)
        *shape, _, most_sources = variables["user_rates"].shape
        skipped = np.broadcast_to(file["skipped"].asstr()[...], shape)
        names = (*_STATISTICS, *(f"user_rate_{k}" for k in range(most_sources)), *_APPENDED, *_DISTANCE)
        columns = {name: np.full(shape, np.nan) for name in names}
        for index in np.ndindex(*shape):
            if skipped[index]:
                continue
            draws, point = Draws(variables, index, config.methods[index[1]]), index[2:]
            sources = axis_values(config, point).get("sources", most_sources)
            minimises = goal_at(config, point).minimises
            row = _of_all_draws(draws, config.realisations) | _means(draws, sources, config.outage)
            if math.isnan(row["objective_mean"]):
                row |= {"bound_draws": 0, "distance_draws": 0}
            else:
                row |= _bounds(draws, minimises)
                row |= _counted("distance", draws.distances(minimises), "distance_draws")
            if index[1] > 0:
                first = (index[0], 0, *point)
                rival = None if skipped[first] else Draws(variables, first, config.methods[0])
                row |= _advantage(draws, rival, minimises)
            for name, value in row.items():
                columns[name][index] = value
    return Summary(config, columns, skipped)


def _of_all_draws(draws: Draws, count: int) -> dict[str, Any]:
    def total(name: str) -> float:
        return sum(block.sum() for block in draws.every(name)())

    infeasible = count - int(total("feasible"))
    low, high = wilson_interval(infeasible, count)
    return {
        "iterations_mean": total("iterations") / count,
        "unconverged": count - total("converged"),
        "infeasible_share": infeasible / count,
        "infeasible_share_low": low,
        "infeasible_share_high": high,
        "proven_infeasible_share": total("proven_infeasible") / count,
    }


def _means(draws: Draws, sources: int, outage: float) -> dict[str, Any]:
    count, rates, fairness = 0, np.zeros(sources), 0.0
    for block in draws.averaged("user_rates")():
        count += len(block)
        rates += block[:, :sources].sum(0)
        fairness += jain_index(block[:, :sources]).sum()
    if not count:
        return {"averaged_draws": 0, "objective_mean": math.nan}
    return {
        "averaged_draws": count,
        **_with_interval("sum_rate", draws.averaged("sum_rate"), count),
        **_with_interval("objective", draws.averaged("objective"), count),
        "outage_rate": quantile(draws.averaged("sum_rate"), count, outage),
        "jain_fairness": jain_index(rates),
        "jain_fairness_per_draw": fairness / count,
        **{f"user_rate_{k}": total / count for k, total in enumerate(rates)},
    }


def _bounds(draws: Draws, minimises: bool) -> dict[str, Any]:
    name = bound_name(minimises)
    count, bounds, gaps = 0, 0.0, 0.0
    for block in draws.bounded(name)():
        objective, bound = block.T
        count += len(block)
        bounds += bound.sum()
        gaps += relative_gap(objective, bound, minimises).sum()
    means = {f"{name}_mean": bounds / count, "gap_mean": gaps / count} if count else {}
    return {"bound_draws": count, **means}


def _advantage(draws: Draws, rival: Draws | None, minimises: bool) -> dict[str, Any]:
    """By how much the objective is better than the rival's, draw by draw."""
    if rival is None:
        return {"paired_draws": 0}
    advantage = rival.excess_over(draws) if minimises else draws.excess_over(rival)
    return _counted("advantage", advantage, "paired_draws")


def _counted(name: str, series: Series, count_name: str) -> dict[str, Any]:
    count = sum(map(len, series()))
    return {count_name: count, **(_with_interval(name, series, count) if count else {})}


def _with_interval(name: str, series: Series, count: int) -> dict[str, float]:
    mean, half = mean_interval(series, count)
    return {f"{name}_mean": mean, f"{name}_low": mean - half, f"{name}_high": mean + half}


def write_summary(folder: Path, summary: Summary) -> None:
    config, columns, skipped = summary
    leading = [name for name in columns if name not in _APPENDED + _DISTANCE]
    only_feasible = summary.left_out | has_demands(config)
    goal = {} if "goal" in config.axes else {"goal": config.goal}
    with (
        write_output(folder / SUMMARY) as temporary,
        temporary.open("w", encoding="utf-8", newline="") as file,
    ):
        writer = csv.writer(file)
        headings = ["protocol", "method", *config.axes, "realisations", *leading, "skipped", *_APPENDED]
        writer.writerow([*headings, "averaged_over", *goal, *_DISTANCE])
        for index in np.ndindex(skipped.shape):
            labels = [config.protocols[index[0]], config.methods[index[1]]]
            labels += map(_cell, axis_values(config, index[2:]).values())
            first, appended, distance = (
                [_number(columns[name][index]) for name in names] for names in (leading, _APPENDED, _DISTANCE)
            )
            count = 0 if skipped[index] else config.realisations
            notes = ["feasible draws" if only_feasible[index] else "all draws", *goal.values()]
            writer.writerow([*labels, count, *first, _cell(skipped[index]), *appended, *notes, *distance])


def _number(value: Any) -> str:
    return "" if math.isnan(value) else f"{value:.10g}"


def _cell(value: Any) -> str:
    """Spreadsheets would run text that starts like a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value_text(value)
