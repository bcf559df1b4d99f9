"""Plots our speed over the peers'."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.comparisons import Record
from benchmarks.report import machine, times

_COLOURS = {"af": "#9ecae1", "ndf": "#fdd0a2"}


def plot(results: Record, path: Path) -> None:
    panels = [
        (title, [f"{label.format(**row)} against {row['peer']}" for row in rows], rows)
        for title, label, rows in (
            ("dual on cells and hard sets", "{set}, {protocol}", results["set_races"]),
            ("The paper's scenario", "{ours}", results["races"]),
        )
        if rows
    ]
    heights = [len(rows) for _, _, rows in panels]
    figure = Figure(figsize=(10, 1 + 0.6 * len(panels) + 0.25 * sum(heights)), layout="constrained")
    column = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axes, panel in zip(column, panels, strict=True):
        _bars(axes, *panel)
    ratios = [row["ratio"] for _, _, rows in panels for row in rows]
    column[-1].set(
        xlim=(min(1, *ratios) / 3, max(1, *ratios) * 4), xlabel="realisations a second, ours / peer's"
    )
    figure.suptitle(machine(results))
    figure.savefig(path, dpi=150)


def _bars(axes: Axes, title: str, labels: list[str], rows: list[Record]) -> None:
    # The bars start at equal speed, so a loss points to the left.
    colours = [_COLOURS[row["protocol"]] for row in rows]
    bars = axes.barh(labels, [row["ratio"] - 1 for row in rows], left=1, color=colours)
    axes.bar_label(bars, [times(row["ratio"]) for row in rows], padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", title=title, ylim=(len(rows) - 0.4, -0.6))
