"""`marc-jax sweep` and `marc-jax plot`. Every command imports this file, so its imports wait until used."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from marc_jax.io.text import printable

if TYPE_CHECKING:
    from marc_jax.sweep.summary import Summary

_MAX_ROWS = 60


def sweep(
    config: Annotated[Path, typer.Argument(help="The sweep's TOML file.")],
    out: Annotated[Path, typer.Option(help="Folder for the results. Run again with it to resume.")],
    chunk: Annotated[
        int | None, typer.Option(help="Most realisations solved at once; sets the memory. Default: by size.")
    ] = None,
    workers: Annotated[int | None, typer.Option(help="Start this many Dask workers on this machine.")] = None,
    scheduler: Annotated[str | None, typer.Option(help="Use the Dask scheduler at this address.")] = None,
    device: Annotated[str, typer.Option(help="auto, cpu, gpu, or one device such as gpu:1.")] = "auto",
    plots: Annotated[bool, typer.Option(help="Draw the mean rates.")] = True,
    progress: Annotated[bool, typer.Option(help="Show progress and the time left.")] = True,
) -> None:
    """Average protocols and methods over many realisations, at each point of a grid of scenarios."""
    from marc_jax.sweep.progress import Reporter
    from marc_jax.sweep.run import sweep_to_folder

    reporter = Reporter(progress)
    _print_table(sweep_to_folder(config, out, chunk, workers, scheduler, device, plots, reporter))
    reporter.inform(f"results are in {out}")


def plot(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A finished sweep's folder.")],
    x: Annotated[
        str | None, typer.Option("--x", help="The axis to plot along. Default: the one with most values.")
    ] = None,
    distributions: Annotated[
        bool, typer.Option("--distributions", help="Also draw the sum rate's distribution at each point.")
    ] = False,
) -> None:
    """Redraw a sweep's plots, and list the files."""
    from marc_jax.sweep import plot_sweep

    for path in plot_sweep(folder, x=x, distributions=distributions):
        print(printable(str(path)))


def _print_table(summary: "Summary") -> None:
    import itertools

    import numpy as np

    from marc_jax.sweep.config import axis_values, value_text

    config, columns, skipped = summary
    rows = [["protocol", "method", *config.axes, "sum rate (bit/s/Hz)", "95% interval", "unconverged"]]
    for index in itertools.islice(np.ndindex(skipped.shape), _MAX_ROWS):
        mean, high, unconverged = (
            columns[name][index] for name in ("sum_rate_mean", "sum_rate_high", "unconverged")
        )
        interval = "none" if np.isnan(high) else f"+/- {high - mean:.2g}"
        numbers = [f"{mean:#.5g}", interval, f"{unconverged:.0f}"]
        point = [printable(value_text(value)) for value in axis_values(config, index[2:]).values()]
        labels = [config.protocols[index[0]], config.methods[index[1]], *point]
        rows.append(labels + (["missing", "", ""] if skipped[index] else numbers))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    if skipped.size > _MAX_ROWS:
        print(f"... and {skipped.size - _MAX_ROWS:,} more rows in summary.csv")
