"""A sweep's plots, drawn from results.nc alone."""

import itertools
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from marc_jax.io.text import printable
from marc_jax.model.validation import known_name
from marc_jax.sweep.config import SweepConfig, value_text
from marc_jax.sweep.outputs import write_output
from marc_jax.sweep.progress import Reporter
from marc_jax.sweep.results import is_numeric, read_results
from marc_jax.sweep.statistics import Series, stored_series
from marc_jax.sweep.style import BOUND_STYLE, PROTOCOL_LABELS, axis_label, method_style
from marc_jax.sweep.summary import Summary, summarise

_PANELS_A_PAGE = 12
_MAX_PAGES = 10
_CDF_STEPS = 1000

Warn = Callable[[str], None]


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
    if x is None:
        x = max(config.axes, key=lambda name: len(config.axes[name]), default=None)
    elif not config.axes:
        raise ValueError(f"cannot plot along {x!r}: this sweep has no axes")
    else:
        x = known_name("axis", x, config.axes)
    # The bound is on the objective, so it belongs beside the sum rate only where all weights are 1.
    weighted = not np.allclose(columns["objective_mean"], columns["sum_rate_mean"], 1e-6, 0, equal_nan=True)

    def draw(name: str, label: str, with_bound: bool) -> list[Path]:
        def panel(axes: Any, protocol: int, point: tuple[Any, ...]) -> None:
            where: Any = (protocol, slice(None), *point)
            mean, high, bound = (
                columns[column][where] for column in (f"{name}_mean", f"{name}_high", "upper_bound_mean")
            )
            _draw_curves(axes, config, x, mean, high - mean, np.fmin.reduce(bound) if with_bound else np.nan)
            axes.set_ylabel(f"{label} (bit/s/Hz)")

        note = f"Means of {config.realisations:,} realisations, with 95% intervals"
        return _draw_pages(folder / name, config, x, panel, note, warn)

    paths = draw("sum_rate", "Sum rate", not weighted)
    return paths + draw("objective", "Weighted sum rate", True) if weighted else paths


def _draw_curves(axes: Any, config: SweepConfig, x: str | None, mean: Any, error: Any, bound: Any) -> None:
    values = config.axes[x] if x else ()
    numeric = x is not None and is_numeric(values)
    places = np.array(values, float) if numeric else np.arange(len(values))
    order = np.argsort(places)
    for row, method in enumerate(config.methods):
        style = method_style(method, config.methods) | {"capsize": 2, "linestyle": "-" if numeric else "none"}
        curve = (places[order], mean[row, order], error[row, order]) if x else (row, mean[row], error[row])
        axes.errorbar(*curve, label=method + (" (missing)" if np.isnan(mean[row]).all() else ""), **style)
    if not np.isnan(bound).all():
        if x is None:
            axes.axhline(bound, label="upper bound", **BOUND_STYLE)
        else:
            marks = (
                {} if numeric and len(values) > 1 else {"marker": "_", "markersize": 14, "linestyle": "none"}
            )
            axes.plot(places[order], bound[order], label="upper bound", **(BOUND_STYLE | marks))
    axes.set_xlabel(axis_label(x, [*config.scenario, *config.axes]) if x else "Method")
    if not numeric:
        names = [_short(value) for value in values or config.methods]
        axes.set_xticks(range(len(names)), names, rotation=20, ha="right", parse_math=False)
        axes.set_xlim(-0.5, len(names) - 0.5)
    elif x in ("sources", "subcarriers") and len(values) <= 12:
        axes.set_xscale("log" if places.max() >= 16 * places.min() else "linear")
        axes.set_xticks(places, map(str, values))
        axes.set_xticks([], minor=True)
    elif places.min() > 0 and places.max() >= 100 * places.min():
        axes.set_xscale("log")


def _draw_distributions(folder: Path, summary: Summary, warn: Warn) -> list[Path]:
    config = summary.config
    with read_results(folder) as file:

        def panel(axes: Any, protocol: int, point: tuple[Any, ...]) -> None:
            for row, method in enumerate(config.methods):
                index = (protocol, row, *point)
                style = method_style(method, config.methods) | {"markevery": (0.03 * row, 0.25)}
                if not np.isnan(summary.columns["sum_rate_mean"][index]):
                    axes.plot(*_distribution(stored_series(file["sum_rate"], index)), label=method, **style)
            axes.set(xlabel="Sum rate (bit/s/Hz)", ylabel="Share of realisations below", ylim=(0, 1))

        note = f"Distributions of {config.realisations:,} realisations"
        return _draw_pages(folder / "distribution", config, None, panel, note, warn)


def _distribution(series: Series) -> tuple[np.ndarray, np.ndarray]:
    extremes = [(block.min(), block.max()) for block in series()]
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
            figure.suptitle(_short(config.title, 35 + 35 * across), parse_math=False)
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=3, frameon=False, title=note
        )
        paths += save_figure(figure, stem.with_name(stem.name + (f"-{page}" if page > 1 else "")))
    return paths


def _panel_title(config: SweepConfig, protocol: int, point: Sequence[Any]) -> str:
    name = config.protocols[protocol]
    fixed = [
        f"{axis} = {_short(values[i])}"
        for (axis, values), i in zip(config.axes.items(), point, strict=True)
        if not isinstance(i, slice)
    ]
    label = PROTOCOL_LABELS.get(name, name)
    return label + ", " + "\n".join(fixed) if fixed else label


def _short(value: Any, most: int = 32) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else printable(" ".join(value_text(value).split()))
    return text if len(text) <= most else text[: most - 1] + "…"


def save_figure(figure: Any, stem: Path) -> list[Path]:
    import matplotlib

    paths = [stem.with_name(f"{stem.name}.{suffix}") for suffix in ("png", "pdf")]
    for path in paths:
        # Publishers refuse Matplotlib's default Type 3 fonts.
        with write_output(path) as temporary, matplotlib.rc_context({"pdf.fonttype": 42}):
            # Without a date, the same plot is the same file, and need not be replaced.
            figure.savefig(temporary, dpi=150, metadata={"CreationDate": None})
    return paths
