"""summary.csv: one row of statistics for each protocol, method and point."""

import csv
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from marc_jax.sweep.chunks import FIELDS
from marc_jax.sweep.config import SweepConfig, axis_values, config_from_mapping, value_text
from marc_jax.sweep.outputs import write_output
from marc_jax.sweep.results import read_results
from marc_jax.sweep.statistics import jain_index, mean_interval, quantile, stored_series
from marc_jax.sweep.store import SUMMARY

_STATISTICS = (
    *(f"{name}_{part}" for name in ("sum_rate", "objective") for part in ("mean", "low", "high")),
    "upper_bound_mean",
    "outage_rate",
    "jain_fairness",
    "jain_fairness_per_draw",
    "iterations_mean",
    "unconverged",
)


class Summary(NamedTuple):
    """Each column is `[protocol, method, *axes]`, and NaN where a method was skipped."""

    config: SweepConfig
    columns: dict[str, np.ndarray]
    skipped: np.ndarray


def summarise(folder: Path, config: SweepConfig | None = None) -> Summary:
    """The statistics of results.nc. A `config` may differ from the stored one in its title and outage."""
    with read_results(folder) as file:
        config = config or config_from_mapping(json.loads(file.attrs["config"]))
        variables = {name: file[name] for name in FIELDS}
        *shape, _, most_sources = variables["user_rates"].shape
        skipped = np.broadcast_to(file["skipped"].asstr()[...], shape)
        names = (*_STATISTICS, *(f"user_rate_{k}" for k in range(most_sources)))
        columns = {name: np.full(shape, np.nan) for name in names}
        for index in np.ndindex(*shape):
            if not skipped[index]:
                sources = axis_values(config, index[2:]).get("sources", most_sources)
                for name, value in _statistics(config, variables, index, sources).items():
                    columns[name][index] = value
    return Summary(config, columns, skipped)


def _statistics(
    config: SweepConfig, variables: dict[str, Any], index: tuple[int, ...], sources: int
) -> dict[str, Any]:
    count = config.realisations
    series = {name: stored_series(variable, index) for name, variable in variables.items()}
    row: dict[str, Any] = {}
    for name in ("sum_rate", "objective"):
        mean, half = mean_interval(series[name], count)
        row |= {f"{name}_mean": mean, f"{name}_low": mean - half, f"{name}_high": mean + half}
    for name in ("upper_bound", "iterations"):
        row[f"{name}_mean"] = sum(block.sum() for block in series[name]()) / count
    row["outage_rate"] = quantile(series["sum_rate"], count, config.outage)
    row["unconverged"] = sum((block == 0).sum() for block in series["converged"]())
    rates, fairness = np.zeros(sources), 0.0
    for block in series["user_rates"]():
        rates += block[:, :sources].sum(0)
        fairness += jain_index(block[:, :sources]).sum()
    row |= {"jain_fairness": jain_index(rates), "jain_fairness_per_draw": fairness / count}
    return row | {f"user_rate_{k}": total / count for k, total in enumerate(rates)}


def write_summary(folder: Path, summary: Summary) -> None:
    config, columns, skipped = summary
    with (
        write_output(folder / SUMMARY) as temporary,
        temporary.open("w", encoding="utf-8", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(["protocol", "method", *config.axes, "realisations", *columns, "skipped"])
        for index in np.ndindex(skipped.shape):
            labels = [config.protocols[index[0]], config.methods[index[1]]]
            labels += map(_cell, axis_values(config, index[2:]).values())
            numbers = ["" if math.isnan(x[index]) else f"{x[index]:.10g}" for x in columns.values()]
            count = 0 if skipped[index] else config.realisations
            writer.writerow([*labels, count, *numbers, _cell(skipped[index])])


def _cell(value: Any) -> str:
    """Spreadsheets would run text that starts like a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value_text(value)
