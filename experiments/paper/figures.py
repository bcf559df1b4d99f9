"""Each figure of the paper, with the optimum and its bound added."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from experiments.paper import effort
from experiments.paper.bootstrap import estimate, resampled_means
from experiments.paper.measurements import PROPOSED, Measurements
from marc_jax.channels import Scenario
from marc_jax.sweep.style import BOUND_STYLE, PROTOCOL_LABELS, axis_label, method_style

_PROTOCOL_STYLES: dict[str, dict[str, Any]] = {
    "af": {"color": "#0072B2", "marker": "o"},
    "ndf": {"color": "#D55E00", "marker": "s"},
    "adf": {"color": "#E69F00", "marker": "^"},
    "cf": {"color": "#009E73", "marker": "D"},
}
_HOLLOW = {"markerfacecolor": "none", "markersize": 5, "linewidth": 1.0}
_RATE = "Sum rate (bit/s/Hz)"
_SHORTFALL = "Below the optimum (%)"


def _curve(axes: Any, means: xr.DataArray, x: str, label: str | None, **style: Any) -> None:
    value, low, high = estimate(means)
    errors = np.maximum([value - low, high - value], 0)
    if not np.isnan(value).all():
        axes.errorbar(means[x], value, errors, label=label, capsize=2, **style)


def _panels(count: int, x_label: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(8.4 if count == 2 else 11.4, 4.1), layout="constrained")
    panels = figure.subplots(1, count, sharex=True)
    for axes in panels:
        axes.grid(alpha=0.3)
        axes.set_xlabel(x_label)
    return figure, panels


def _finish(figure: Figure, title: str, draws: int) -> Figure:
    figure.suptitle(f"{title} ({draws:,} draws a point, 95% intervals)", fontsize="medium")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def _methods(results: xr.Dataset, x: str, title: str, panels: int = 2) -> Figure:
    """The rates, and beside them the paired differences that tell the close curves apart."""
    figure, (left, right, *_) = _panels(panels, axis_label(x))
    rates = resampled_means(results.sum_rate)
    bound = resampled_means(results.upper_bound.sel({"method": "dual"}))
    shortfall = 100 * (1 - rates / rates.sel({"method": "dual"}, drop=True))
    methods = list(results.method.values)
    for method in methods:
        style = method_style(method, methods)
        _curve(
            left, rates.sel({"method": method}), x, "dual (optimum)" if method == "dual" else method, **style
        )
        if method in (*PROPOSED, "exhaustive"):
            _curve(right, shortfall.sel({"method": method}), x, None, **style)
    left.plot(results[x], estimate(bound)[0], label="upper bound", **BOUND_STYLE)
    right.plot(results[x], estimate(100 * (1 - bound / rates.sel({"method": "dual"})))[0], **BOUND_STYLE)
    left.set_ylabel(_RATE)
    right.set_ylabel(_SHORTFALL)
    if x == "subcarriers":
        effort.label_sizes(left, results[x].values)
    return _finish(figure, title, results.sizes["realisation"])


def _convergence(data: Measurements) -> Figure:
    figure, (left, right) = _panels(2, "Cycle")
    shares = resampled_means(data.cycles.sel(cycle=slice(0, 12)))
    for protocol in shares.protocol.values:
        style = _PROTOCOL_STYLES[protocol] | _HOLLOW
        share = shares.sel(protocol=protocol)
        _curve(left, 100 * share, "cycle", PROTOCOL_LABELS[protocol], **style)
        resolved = estimate(1 - share)[0] > 1e-6  # in float32
        _curve(right, 100 * (1 - share.isel(cycle=resolved)), "cycle", None, **style)
    left.set_ylabel("Share of the final sum rate (%)")
    right.set(ylabel="Below the final sum rate (%)", yscale="log")
    title = f"Convergence of hungarian+separate, K = 2, N = {data.many_subcarriers}"
    return _finish(figure, title, data.cycles.sizes["realisation"])


def _topology(sources: int) -> Figure:
    figure = Figure(figsize=(4.2, 4.1), layout="constrained")
    axes = figure.subplots()
    places, relay, destination = Scenario(sources=sources).positions()
    for place in places:
        direct = axes.plot(*np.transpose([place, destination]), color="#999999", linestyle="--", linewidth=1)
        relayed = axes.plot(*np.transpose([place, relay, destination]), color="#0072B2", linewidth=1)
    nodes = {f"$S_{k}$": place for k, place in enumerate(places)} | {"$R$": relay, "$D$": destination}
    for name, place in nodes.items():
        axes.text(
            place[0],
            place[1],
            name,
            ha="center",
            va="center",
            bbox={"boxstyle": "circle", "facecolor": "white"},
        )
    axes.legend([*direct, *relayed], ["direct link", "through the relay"], frameon=False)
    axes.set(xlim=(-0.15, 1), ylim=(-0.62, 0.62), aspect="equal", xlabel="$x$", ylabel="$y$")
    axes.set_title(f"Topology for K = {sources}, with $d(S_0, D) = 1$", fontsize="medium")
    return figure


def _protocols(data: Measurements) -> Figure:
    x = "relay_position"
    figure, (left, right) = _panels(2, axis_label(x))
    results = data.all_protocols()
    for protocol in results.protocol.values:
        style = _PROTOCOL_STYLES[protocol] | _HOLLOW
        means = results.sel(protocol=protocol).map(resampled_means)
        optimum, paper = means.sel({"method": "dual"}), means.sum_rate.sel({"method": "hungarian+separate"})
        _curve(left, paper, x, PROTOCOL_LABELS[protocol], **style)
        for name, line in (("sum_rate", "--"), ("upper_bound", ":")):
            left.plot(results[x], estimate(optimum[name])[0], line, color=style["color"], linewidth=1)
        _curve(right, 100 * (1 - paper / optimum.sum_rate), x, None, **style)
    for label, line in (("hungarian+separate", "-"), ("dual (optimum)", "--"), ("upper bound", ":")):
        left.plot([], [], line, color="black", linewidth=1, label=label)
    left.set_ylabel(_RATE)
    right.set(ylabel=_SHORTFALL, ylim=(0, None))
    return _finish(figure, f"Protocols, K = 2, N = {data.many_subcarriers}", results.sizes["realisation"])


def _source_position(data: Measurements) -> Figure:
    results, x = data.sweep("source_position").sel(protocol="af"), "last_source_distance"
    figure = _methods(results, x, "AF, K = 2, N = 4", panels=3)
    starved = 100 * resampled_means(results.user_rates.sel(source=0) == 0)
    for method in ("dual", *PROPOSED):
        _curve(figure.axes[2], starved.sel({"method": method}), x, None, **method_style(method, []))
    figure.axes[2].set_ylabel("Draws in which $S_0$ sends nothing (%)")
    for axes in figure.axes:
        axes.set_xlabel("Distance $d(S_1, D)$")
    return figure


def _snr(data: Measurements) -> Figure:
    results = data.sweep("snr").sel(protocol="ndf")
    figure = _methods(results, "snr_db", "nDF, K = 2, N = 4", panels=3)
    gaps = resampled_means(results.sum_rate.sel({"method": "dual"}, drop=True) - results.sum_rate)
    for method in (*PROPOSED, "random+equal"):
        _curve(figure.axes[2], gaps.sel({"method": method}), "snr_db", None, **method_style(method, []))
    figure.axes[2].set_ylabel("Below the optimum (bit/s/Hz)")
    return figure


def _many_subcarriers(data: Measurements, protocol: str) -> Figure:
    title = f"{PROTOCOL_LABELS[protocol]}, K = 2, N = {data.many_subcarriers}"
    return _methods(data.sweep("many_subcarriers").sel(protocol=protocol), "relay_position", title)


def _four_sources(data: Measurements, subcarriers: int) -> Figure:
    results = data.sweep("four_sources").sel(protocol="af", subcarriers=subcarriers)
    return _methods(results, "relay_position", f"AF, K = 4, N = {subcarriers}")


FIGURES: dict[int, Callable[[Measurements], Figure]] = {
    2: _convergence,
    3: lambda _: _topology(2),
    4: lambda data: _methods(
        data.sweep("relay_position").sel(protocol="af"), "relay_position", "AF, K = 2, N = 4"
    ),
    5: lambda data: _many_subcarriers(data, "af"),
    6: lambda data: _many_subcarriers(data, "ndf"),
    7: _protocols,
    8: _source_position,
    9: _snr,
    10: lambda data: _methods(data.sweep("subcarriers").sel(protocol="af"), "subcarriers", "AF, K = 2"),
    11: lambda data: effort.draw(data.effort),
    12: lambda _: _topology(4),
    13: lambda data: _four_sources(data, 4),
    14: lambda data: _four_sources(data, 16),
}
