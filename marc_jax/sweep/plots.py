"""A sweep's plots, drawn from results.nc alone."""

import functools
import itertools
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from marc_jax.model.goals import GOALS
from marc_jax.model.rates import RATE_UNIT
from marc_jax.model.validation import known_name
from marc_jax.sweep.config import SweepConfig, has_demands, values_of
from marc_jax.sweep.curves import Curves
from marc_jax.sweep.draws import Draws, stored_variables
from marc_jax.sweep.objectives import objective_of
from marc_jax.sweep.outputs import write_output
from marc_jax.sweep.progress import Reporter
from marc_jax.sweep.results import read_results
from marc_jax.sweep.statistics import Series
from marc_jax.sweep.style import method_style, protocol_label, short_text
from marc_jax.sweep.summary import Summary, summarise

_PANELS_A_PAGE = 12
_MAX_PAGES = 10
_CDF_STEPS = 1000
#: A longer label is taller than its panel.
_LABEL_LETTERS = 32
#: Three longer entries are wider than a single panel.
_LEGEND_LETTERS = 20

Warn = Callable[[str], None]
#: A panel's place on each axis: a number, or a slice along the one that it draws.
Point = tuple[Any, ...]


def plot_sweep(
    folder: str | os.PathLike[str], *, x: str | None = None, distributions: bool = False
) -> list[Path]:
    """Redraw a finished sweep's plots in its folder, as PNG and PDF, and return their paths.

    Args:
        folder: the sweep's folder.
        x: the axis along which means are drawn; the others make panels. Default: the one with most values.
        distributions: also draw the sum rate's distribution at each point.
    """
    folder, warn = Path(folder), Reporter(progress=False).warn
    summary = summarise(folder)
    paths = draw_means(folder, summary, x, warn)
    return paths + _draw_distributions(folder, summary, warn) if distributions else paths


def draw_means(folder: Path, summary: Summary, x: str | None, warn: Warn) -> list[Path]:
    config, columns, _ = summary
    x = _chosen_axis(config, x)
    # The bound is on the objective, so it belongs beside the sum rate only where the two are the same.
    differs = values_of(config, "goal") != ("sum-rate",) or not np.allclose(
        columns["objective_mean"], columns["sum_rate_mean"], 1e-6, 0, equal_nan=True
    )

    def draw(name: str, x: str | None, with_bound: bool) -> list[Path]:
        panel = functools.partial(_mean_panel, summary, name, x, with_bound)
        note = f"Means of {_covered(summary)}, with 95% intervals"
        return _draw_pages(folder / name, config, x, panel, note, warn)

    paths = draw("sum_rate", x, not differs)
    if differs:
        # Goals have different units, so each gets its own panels.
        paths += draw("objective", _chosen_axis(config, None, without="goal") if x == "goal" else x, True)
    if has_demands(config):
        panel = functools.partial(_outage_panel, summary, x)
        note = f"Shares of all {config.realisations:,} realisations, with 95% Wilson intervals"
        paths += _draw_pages(folder / "infeasible_share", config, x, panel, note, warn)
    return paths


def _chosen_axis(config: SweepConfig, x: str | None, without: str = "") -> str | None:
    if x is None:
        names = [name for name in config.axes if name != without]
        return max(names, key=lambda name: (name != "goal", len(config.axes[name])), default=None)
    if not config.axes:
        raise ValueError(f"cannot plot along {x!r}: this sweep has no axes")
    return known_name("axis", x, config.axes)


def _covered(summary: Summary) -> str:
    total = f"{summary.config.realisations:,} realisations"
    if not has_demands(summary.config):
        return total
    counts = summary.columns["averaged_draws"]
    least, most = int(np.nanmin(counts)), int(np.nanmax(counts))
    span = f"{least:,}" if least == most else f"{least:,} to {most:,}"
    return f"only the draws in which each method met the demands:\n{span} of {total}"


def _mean_panel(
    summary: Summary, name: str, x: str | None, with_bound: bool, axes: Any, protocol: int, point: Point
) -> None:
    config, columns, skipped = summary
    where: Any = (protocol, slice(None), *point)
    curves = Curves(axes, config, x)
    middle, low, high = (columns[f"{name}_{part}"][where] for part in ("mean", "low", "high"))
    curves.draw_methods(middle, low, high, skipped[where])
    if has_demands(config) and not (columns["averaged_draws"][where] > 0).any():
        axes.text(0.5, 0.5, "no feasible draw", ha="center", transform=axes.transAxes)
        axes.set_yticks([])
    if name == "sum_rate":
        goal, label = "sum-rate", f"Sum rate ({RATE_UNIT})"
    else:
        goal = values_of(config, "goal")[dict(zip(config.axes, point, strict=True)).get("goal", 0)]
        quantity = objective_of(config, goal)
        label = str(quantity) if len(str(quantity)) <= _LABEL_LETTERS else "{}\n({})".format(*quantity)
    axes.set_ylabel(label[0].upper() + label[1:])
    if not with_bound:
        return
    side = "lower" if GOALS[goal].minimises else "upper"
    bounds = columns[f"{side}_bound_mean"][where]
    if has_demands(config):
        # Each method averages its own draws, and a bound on other draws says nothing about that mean.
        is_whole = columns["bound_draws"][where] == columns["averaged_draws"][where]
        curves.draw_own_bounds(np.where(is_whole, bounds, np.nan), f"{side} bound")
    else:
        curves.draw_bound(np.fmin.reduce(bounds), f"{side} bound")


def _outage_panel(summary: Summary, x: str | None, axes: Any, protocol: int, point: Point) -> None:
    config, columns, skipped = summary
    where: Any = (protocol, slice(None), *point)
    curves = Curves(axes, config, x)
    share, low, high = (columns[f"infeasible_share{end}"][where] for end in ("", "_low", "_high"))
    curves.draw_methods(share, low, high, skipped[where])
    proven = np.fmax.reduce(columns["proven_infeasible_share"][where])
    if (proven > 0).any():
        curves.draw_bound(proven, "proven infeasible")
    axes.set_ylabel("Outage probability")


def _draw_distributions(folder: Path, summary: Summary, warn: Warn) -> list[Path]:
    config = summary.config
    with read_results(folder) as file:
        variables, demands = stored_variables(file), has_demands(config)

        def panel(axes: Any, protocol: int, point: Point) -> None:
            for row, method in enumerate(config.methods):
                index = (protocol, row, *point)
                style = method_style(method, config.methods) | {"markevery": (0.03 * row, 0.25)}
                if not np.isnan(summary.columns["sum_rate_mean"][index]):
                    rates = Draws(variables, index, demands).averaged("sum_rate")
                    axes.plot(*_distribution(rates), label=method, **style)
            axes.set(xlabel=f"Sum rate ({RATE_UNIT})", ylabel="Share of realisations below", ylim=(0, 1))

        note = f"Distributions of {_covered(summary)}"
        return _draw_pages(folder / "distribution", config, None, panel, note, warn)


def _distribution(series: Series) -> tuple[np.ndarray, np.ndarray]:
    extremes = [(block.min(), block.max()) for block in series() if block.size]
    edges = np.linspace(np.min(extremes), np.max(extremes), _CDF_STEPS + 1)
    counts = np.cumsum([0, *np.sum([np.histogram(block, edges)[0] for block in series()], axis=0)])
    return edges, counts / counts[-1]


def _draw_pages(
    stem: Path, config: SweepConfig, x: str | None, panel: Callable[..., None], note: str, warn: Warn
) -> list[Path]:
    """A panel for each protocol and each combination of the axes other than `x`."""
    from matplotlib.figure import Figure

    choices: list[Sequence[Any]] = [
        [slice(None)] if name == x else range(len(values)) for name, values in config.axes.items()
    ]
    panels = list(itertools.product(range(len(config.protocols)), *choices))
    if len(panels) > (most := _PANELS_A_PAGE * _MAX_PAGES):
        warn(f"{stem.name}: only the first {most} of {len(panels):,} panels are drawn")
        panels = panels[:most]
    paths = []
    for page, first in enumerate(range(0, len(panels), _PANELS_A_PAGE), start=1):
        shown = panels[first : first + _PANELS_A_PAGE]
        across = 2 if len(shown) == 4 else min(3, len(shown))
        down = math.ceil(len(shown) / across)
        figure = Figure(figsize=(max(6, 4.2 * across), 3.2 * down + 1.2), layout="constrained")
        entries: dict[str, Any] = {}
        for place, (protocol, *point) in enumerate(shown, start=1):
            axes = figure.add_subplot(down, across, place)
            panel(axes, protocol, tuple(point))
            axes.set_title(_panel_title(config, protocol, point), fontsize="medium", parse_math=False)
            axes.grid(alpha=0.3)
            handles, labels = axes.get_legend_handles_labels()
            entries.update(zip(labels, handles, strict=True))
        if config.title:
            figure.suptitle(short_text(config.title, 35 + 35 * across), parse_math=False)
        wide = across == 1 and any(len(label) > _LEGEND_LETTERS for label in entries)
        legend = figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=2 if wide else 3,
            frameon=False,
            title=note,
        )
        legend.get_title().set_multialignment("center")
        paths += save_figure(figure, stem.with_name(stem.name + (f"-{page}" if page > 1 else "")))
    return paths


def _panel_title(config: SweepConfig, protocol: int, point: Sequence[Any]) -> str:
    name = config.protocols[protocol]
    fixed = [
        f"{axis} = {short_text(values[i])}"
        for (axis, values), i in zip(config.axes.items(), point, strict=True)
        if not isinstance(i, slice)
    ]
    # A mixture's name fills a line.
    label, gap = protocol_label(name), "\n" if "+" in name else ", "
    return label + gap + "\n".join(fixed) if fixed else label


def save_figure(figure: Any, stem: Path) -> list[Path]:
    import matplotlib

    paths = [stem.with_name(f"{stem.name}.{suffix}") for suffix in ("png", "pdf")]
    for path in paths:
        # Publishers refuse Matplotlib's default Type 3 fonts.
        with write_output(path) as temporary, matplotlib.rc_context({"pdf.fonttype": 42}):
            # Without a date, the same plot is the same file, and need not be replaced.
            figure.savefig(temporary, dpi=150, metadata={"CreationDate": None})
    return paths
