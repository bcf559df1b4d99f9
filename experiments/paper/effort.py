"""Figure 11: how each method's iterations, and its seconds, grow with the number of subcarriers."""

import functools
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from experiments.paper.bootstrap import estimate, resampled_means
from marc_jax.channels import Scenario
from marc_jax.runtime.devices import select_devices
from marc_jax.solve import solve
from marc_jax.sweep.style import axis_label, method_style

SIZES = (4, 8, 16, 64, 256)
METHODS = (
    "dual",
    "hungarian+separate",
    "greedy+separate",
    "gradient",
    "hungarian+equal",
    "random+separate",
    "random+equal",
)
_TIMED_RUNS = 3


def measure(sizes: Sequence[int], draws: int, methods: Sequence[str] = METHODS) -> xr.Dataset:
    """AF at K = 2: each draw's iterations, and seconds a draw in the fastest run after compilation."""
    iterations = np.zeros((len(methods), len(sizes), draws), int)
    seconds = np.full(iterations.shape[:2], np.inf)
    # Naming the devices as a sweep does lets the two share compiled programs.
    run = functools.partial(solve, key=jax.random.split(jax.random.key(1), draws), devices=select_devices())
    for column, size in enumerate(sizes):
        problem = Scenario(subcarriers=size).sample(jax.random.key(0), draws)
        for row, method in enumerate(methods):
            iterations[row, column] = run(problem, "af", method).iterations
            for _ in range(_TIMED_RUNS):
                start = time.perf_counter()
                jax.block_until_ready(run(problem, "af", method))
                seconds[row, column] = min(seconds[row, column], (time.perf_counter() - start) / draws)
    dims = ("method", "subcarriers", "realisation")
    variables = {"iterations": (dims, iterations), "seconds": (dims[:2], seconds)}
    return xr.Dataset(variables, {"method": list(methods), "subcarriers": list(sizes)})


def slopes(values: xr.DataArray) -> xr.DataArray:
    """The least-squares exponent s in `values` ~ N^s; NaN where a value is 0."""
    x, y = (xr.apply_ufunc(np.log, array) for array in (values.subcarriers, values.where(values > 0)))
    x = x - x.mean()
    return (x * y).sum("subcarriers", skipna=False) / (x**2).sum()


def label_sizes(axes: Any, sizes: Any) -> None:
    axes.set_xscale("log")
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xticks([], minor=True)


def draw(effort: xr.Dataset) -> Figure:
    figure = Figure(figsize=(8.4, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    sizes, methods = effort.subcarriers.values, list(effort.method.values)
    for method in methods:
        counts, seconds = (
            resampled_means(effort.iterations.sel({"method": method})),
            effort.seconds.sel({"method": method}),
        )
        mean, low, high = estimate(counts)
        label = f"{method}: {float(estimate(slopes(counts))[0]):z.2f}, {float(slopes(seconds)):z.2f}"
        style = method_style(method, methods)
        left.errorbar(sizes, mean, np.maximum([mean - low, high - mean], 0), capsize=2, **style)
        right.plot(sizes, seconds, label=label, **style)
    for axes, name in ((left, "Iterations"), (right, "Time a realisation (s)")):
        axes.set(xlabel=axis_label("subcarriers"), ylabel=name, yscale="log")
        axes.grid(alpha=0.3)
        label_sizes(axes, sizes)
    title = (
        f"Effort for AF, K = 2 ({effort.sizes['realisation']:,} draws a point, 95% intervals on iterations)"
    )
    figure.suptitle(title, fontsize="medium")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, title="Fitted slopes: iterations, time")
    return figure
