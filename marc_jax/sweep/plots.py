"""A sweep's plots, drawn from results.nc alone."""

import functools
import itertools
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from marc_jax.model.rates import RATE_UNIT
from marc_jax.model.validation import known_name
from marc_jax.sweep.config import SweepConfig, values_of
from marc_jax.sweep.draws import Draws, stored_variables
from marc_jax.sweep.legend import add_legend, covered_draws, method_label
from marc_jax.sweep.outputs import write_output
from marc_jax.sweep.panels import Point, distance_panel, infeasible_panel, mean_panel
from marc_jax.sweep.progress import Reporter
from marc_jax.sweep.results import read_results
from marc_jax.sweep.statistics import Series
from marc_jax.sweep.style import method_style, protocol_label, short_text
from marc_jax.sweep.summary import Summary, summarise

_PANELS_A_PAGE = 12
_MAX_PAGES = 10
_CDF_STEPS = 1000
#: The heights of a panel and of one below it.
_PANEL_INCHES = (3.2, 2.2)

Warn = Callable[[str], None]
#: Draws on the axes that it is given, for a protocol and a point.
Panel = Callable[[Any, int, Point], None]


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
        stack: list[Panel] = [functools.partial(mean_panel, summary, name, x, with_bound)]
        if with_bound and summary.has_distances:
            stack.append(functools.partial(distance_panel, summary, x))
        note = f"Means of {covered_draws(summary)}, with 95% intervals"
        return _draw_pages(folder / name, config, x, stack, note, warn)

    paths = draw("sum_rate", x, not differs)
    if differs:
        # Goals have different units, so each gets its own panels.
        paths += draw("objective", _chosen_axis(config, None, without="goal") if x == "goal" else x, True)
    if summary.is_selective:
        panel = functools.partial(infeasible_panel, summary, x)
        note = f"Shares of all {config.realisations:,} realisations, with 95% Wilson intervals"
        paths += _draw_pages(folder / "infeasible_share", config, x, [panel], note, warn)
    return paths


def _chosen_axis(config: SweepConfig, x: str | None, without: str = "") -> str | None:
    if x is None:
        names = [name for name in config.axes if name != without]
        return max(names, key=lambda name: (name != "goal", len(config.axes[name])), default=None)
    if not config.axes:
        raise ValueError(f"cannot plot along {x!r}: this sweep has no axes")
    return known_name("axis", x, config.axes)


def _draw_distributions(folder: Path, summary: Summary, warn: Warn) -> list[Path]:
    config = summary.config
    with read_results(folder) as file:
        variables = stored_variables(file)

        def panel(axes: Any, protocol: int, point: Point) -> None:
            for row, method in enumerate(config.methods):
                index = (protocol, row, *point)
                style = method_style(method, config.methods) | {"markevery": (0.03 * row, 0.25)}
                if not np.isnan(summary.columns["sum_rate_mean"][index]):
                    rates = Draws(variables, index, method).averaged("sum_rate")
                    axes.plot(*_distribution(rates), label=method_label(summary, row), **style)
            axes.set(xlabel=f"Sum rate ({RATE_UNIT})", ylabel="Share of realisations below", ylim=(0, 1))

        note = f"Distributions of {covered_draws(summary)}"
        return _draw_pages(folder / "distribution", config, None, [panel], note, warn)


def _distribution(series: Series) -> tuple[np.ndarray, np.ndarray]:
    extremes = [(block.min(), block.max()) for block in series() if block.size]
    edges = np.linspace(np.min(extremes), np.max(extremes), _CDF_STEPS + 1)
    counts = np.cumsum([0, *np.sum([np.histogram(block, edges)[0] for block in series()], axis=0)])
    return edges, counts / counts[-1]


def _draw_pages(
    stem: Path, config: SweepConfig, x: str | None, stack: Sequence[Panel], note: str, warn: Warn
) -> list[Path]:
    """The panels of `stack`, one above the other, for each protocol and point of the axes other than `x`."""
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
        heights = _PANEL_INCHES[: len(stack)] * down
        figure = Figure(figsize=(max(6, 4.2 * across), sum(heights) + 0.6), layout="constrained")
        grid = figure.add_gridspec(len(heights), across, height_ratios=heights)
        entries: dict[str, Any] = {}
        for place, (protocol, *point) in enumerate(shown):
            row, column = divmod(place, across)
            cells = [grid[row * len(stack) + level, column] for level in range(len(stack))]
            top = _draw_stack(figure, cells, stack, protocol, tuple(point))
            top.set_title(_panel_title(config, protocol, point), fontsize="medium", parse_math=False)
            handles, labels = top.get_legend_handles_labels()
            entries.update(zip(labels, handles, strict=True))
        if config.title:
            figure.suptitle(short_text(config.title, 35 + 35 * across), parse_math=False)
        add_legend(figure, entries, note)
        paths += save_figure(figure, stem.with_name(stem.name + (f"-{page}" if page > 1 else "")))
    return paths


def _draw_stack(
    figure: Any, cells: Sequence[Any], stack: Sequence[Panel], protocol: int, point: Point
) -> Any:
    """Returns the top panel's axes. Only the lowest labels the x-axis."""
    column = [figure.add_subplot(cell) for cell in cells]
    for axes, panel in zip(column, stack, strict=True):
        panel(axes, protocol, point)
        axes.grid(alpha=0.3)
    for axes in column[:-1]:
        axes.set(xlabel="", xlim=column[-1].get_xlim())
        axes.tick_params(which="both", labelbottom=False)
    figure.align_ylabels(column)
    return column[0]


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
