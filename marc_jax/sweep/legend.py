"""What a plot's legend says about the methods and their draws, and how it fits the page."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from marc_jax.sweep.config import has_demands
from marc_jax.sweep.draws import is_users_method
from marc_jax.sweep.summary import Summary

_LETTERS_AN_INCH = 13
#: The width of an entry's sample line and margins, in letters.
_HANDLE_LETTERS = 7
_LINE_INCHES = 0.21
_MAX_COLUMNS = 3


def method_label(summary: Summary, row: int) -> str:
    """The same in every panel, since they share a legend."""
    config, method = summary.config, summary.config.methods[row]
    # Matplotlib leaves out labels that start with an underscore, as "__main__:allocate" does.
    label = " " + method if method.startswith("_") else method
    # With demands, every method of ours has outages, and the legend's title says so.
    if summary.left_out[:, row].any() and (is_users_method(method) or not has_demands(config)):
        infeasible = config.realisations - summary.columns["averaged_draws"][:, row]
        return f"{label} (infeasible in {_span(infeasible)} draws)"
    return label


def covered_draws(summary: Summary) -> str:
    total = f"{summary.config.realisations:,} realisations"
    if not summary.is_selective:
        return total
    span = _span(summary.columns["averaged_draws"])
    return f"only the draws in which each method {summary.condition}:\n{span} of {total}"


def _span(counts: np.ndarray) -> str:
    least, most = int(np.nanmin(counts)), int(np.nanmax(counts))
    return f"{least:,}" if least == most else f"{least:,} to {most:,}"


def add_legend(figure: Any, entries: Mapping[str, Any], note: str) -> None:
    """Below the panels. The figure grows by its height, so that long names take no room from them."""
    letters = int(figure.get_figwidth() * _LETTERS_AN_INCH)
    labels = [textwrap.fill(label, letters - 2 * _HANDLE_LETTERS) for label in entries]
    longest = max(map(len, labels), default=0)
    columns = min(_MAX_COLUMNS, max(1, letters // (longest + _HANDLE_LETTERS)))
    legend = figure.legend(
        entries.values(), labels, loc="outside lower center", ncols=columns, frameon=False, title=note
    )
    legend.get_title().set_multialignment("center")
    lines = math.ceil(len(labels) / columns) + sum(text.count("\n") for text in (note, *labels)) + 1
    figure.set_figheight(figure.get_figheight() + _LINE_INCHES * lines)
