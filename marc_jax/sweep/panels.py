"""The panels of a sweep's plots that show its summary, each for one protocol and point."""

import math
from typing import Any

import numpy as np

from marc_jax.model.goals import GOALS
from marc_jax.model.rates import RATE_UNIT
from marc_jax.sweep.config import has_demands, values_of
from marc_jax.sweep.curves import Curves
from marc_jax.sweep.draws import bound_name
from marc_jax.sweep.legend import method_label
from marc_jax.sweep.objectives import objective_of
from marc_jax.sweep.summary import Summary

#: A longer label is taller than its panel.
_LABEL_LETTERS = 32
#: Distances within this factor of each other can be told apart on a linear axis.
_LINEAR_RATIO = 20
#: Smaller distances are rounding, and get no decades of their own.
_LEAST_DECADE = -8
_MAX_DECADE_TICKS = 7

#: A panel's place on each axis: a number, or a slice along the one that it draws.
Point = tuple[Any, ...]


def mean_panel(
    summary: Summary, name: str, x: str | None, with_bound: bool, axes: Any, protocol: int, point: Point
) -> None:
    config, columns, _ = summary
    where: Any = (protocol, slice(None), *point)
    curves = _draw_methods(summary, name, x, axes, where)
    if summary.is_selective and not (columns["averaged_draws"][where] > 0).any():
        _say_empty(axes, "no feasible draw")
    if name == "sum_rate":
        goal, label = "sum-rate", f"Sum rate ({RATE_UNIT})"
    else:
        goal = values_of(config, "goal")[dict(zip(config.axes, point, strict=True)).get("goal", 0)]
        quantity = objective_of(config, goal)
        label = str(quantity) if len(str(quantity)) <= _LABEL_LETTERS else "{}\n({})".format(*quantity)
    axes.set_ylabel(label[0].upper() + label[1:])
    if with_bound:
        _draw_bounds(summary, bound_name(GOALS[goal].minimises), curves, where)


def _draw_bounds(summary: Summary, name: str, curves: Curves, where: Any) -> None:
    """A bound on other draws says nothing about a mean, so a method that leaves draws out has its own."""
    columns, label = summary.columns, name.replace("_", " ")
    is_whole = columns["bound_draws"][where] == columns["averaged_draws"][where]
    bounds = np.where(is_whole, columns[f"{name}_mean"][where], np.nan)
    left_out = summary.left_out[where]
    has_own = left_out.any(tuple(range(1, left_out.ndim)), keepdims=True) | has_demands(summary.config)
    curves.draw_bound(np.fmin.reduce(np.where(has_own, np.nan, bounds)), label)
    curves.draw_own_bounds(np.where(has_own, bounds, np.nan), label)


def distance_panel(summary: Summary, x: str | None, axes: Any, protocol: int, point: Point) -> None:
    where: Any = (protocol, slice(None), *point)
    _draw_methods(summary, "distance", x, axes, where)
    axes.set_ylabel("Relative distance\nfrom the optimum")
    means, highs = (summary.columns[f"distance_{part}"][where] for part in ("mean", "high"))
    known = np.isfinite(means)
    if known.any():
        _scale_distances(axes, means[known], np.fmax(means, highs)[known].max())
    else:
        _say_empty(axes, "no feasible draw with a bound")


def _scale_distances(axes: Any, means: np.ndarray, highest: float) -> None:
    """From 0, and logarithmic above the least mean's decade where the means differ widely.

    The means set the lower limit: an interval that reaches below 0 would mirror every decade.
    """
    floor, least = 10.0**_LEAST_DECADE, min(means.min(), 0)
    sizes = np.maximum(np.abs(means[means != 0]), floor)
    if not sizes.size or sizes.max() <= _LINEAR_RATIO * sizes.min():
        margin = 0.06 * max(highest - least, floor)
        axes.set_ylim(least - margin, max(highest, floor) + margin)
        return
    first, last = math.floor(math.log10(sizes.min())), math.ceil(math.log10(max(highest, sizes.max())))
    step = math.ceil((last - first + 1) / _MAX_DECADE_TICKS)
    linear = 10.0**first
    decades = [10.0**power for power in range(first, last + 1, step)]
    axes.set_yscale("symlog", linthresh=linear, linscale=0.9 * step)
    axes.set_yticks([*(-tick for tick in reversed(decades) if tick <= -least), 0, *decades])
    axes.set_ylim(2 * least - 0.4 * linear, max(10.0**last, 1.5 * highest))


def infeasible_panel(summary: Summary, x: str | None, axes: Any, protocol: int, point: Point) -> None:
    where: Any = (protocol, slice(None), *point)
    curves = _draw_methods(summary, "infeasible_share", x, axes, where)
    proven = np.fmax.reduce(summary.columns["proven_infeasible_share"][where])
    if (proven > 0).any():
        curves.draw_bound(proven, "proven infeasible")
    axes.set_ylabel("Outage probability" if has_demands(summary.config) else "Share of infeasible draws")


def _draw_methods(summary: Summary, name: str, x: str | None, axes: Any, where: Any) -> Curves:
    config, columns, skipped = summary
    middle = name if name in columns else f"{name}_mean"
    labels = [
        method_label(summary, row) + (" (missing)" if np.all(reasons != "") else "")
        for row, reasons in enumerate(skipped[where])
    ]
    curves = Curves(axes, config, x)
    curves.draw_methods(
        columns[middle][where], columns[f"{name}_low"][where], columns[f"{name}_high"][where], labels
    )
    return curves


def _say_empty(axes: Any, reason: str) -> None:
    axes.text(0.5, 0.5, reason, ha="center", transform=axes.transAxes)
    axes.set_yticks([])
