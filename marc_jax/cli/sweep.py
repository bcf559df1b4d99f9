"""`marc-jax sweep` and `marc-jax plot`. Every command imports this file, so its imports wait until used."""

from pathlib import Path
from typing import Annotated

import typer

from marc_jax.io.text import printable


def sweep(
    config: Annotated[Path, typer.Argument(help="The sweep's TOML file.")],
    out: Annotated[Path, typer.Option(help="Folder for the results. Run again with it to resume.")],
    chunk: Annotated[
        int | None, typer.Option(help="Most realisations solved at once; sets the memory. Default: by size.")
    ] = None,
    workers: Annotated[int | None, typer.Option(help="Start this many Dask workers on this machine.")] = None,
    scheduler: Annotated[str | None, typer.Option(help="Use the Dask scheduler at this address.")] = None,
    device: Annotated[str, typer.Option(help="auto, cpu, gpu, or one device such as gpu:1.")] = "auto",
    plots: Annotated[bool, typer.Option(help="Draw the means, and any outage.")] = True,
    progress: Annotated[bool, typer.Option(help="Show progress and the time left.")] = True,
    redo_changed: Annotated[
        bool,
        typer.Option("--redo-changed", help="Solve again the methods whose code has changed; keep the rest."),
    ] = False,
) -> None:
    """Average protocols and methods over many realisations, at each point of a grid.

    A config that names a method as module:function runs that module's code.
    """
    from marc_jax.sweep.progress import Reporter
    from marc_jax.sweep.run import sweep_to_folder
    from marc_jax.sweep.table import summary_lines

    reporter = Reporter(progress)
    summary = sweep_to_folder(config, out, chunk, workers, scheduler, device, plots, reporter, redo_changed)
    print("\n".join(summary_lines(summary)))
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
