"""Draw the trade-offs of rate with fairness and with energy efficiency: python -m experiments.goals"""

import argparse
import dataclasses
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import marc_jax as mj
from marc_jax.sweep.style import method_style

PROTOCOL, BASELINE = "adf", "greedy+separate"
CIRCUIT_POWER = 1.0
CELL = mj.Scenario(
    sources=8,
    subcarriers=64,
    subcarrier_spacing=180e3,
    cell_radius_m=500,
    cell_inner_radius_m=35,
    sector_angle_deg=120,
    relay_xy=[300, 0],
    min_distance=10,
    path_loss_db=[128.1 + 10, 128.1 + 10, 128.1 - 5],
    reference_distance_m=1000,
    path_loss_exponent=3.76,
    shadowing_db=[8, 8, 4],
    delay_profile="tdl-a",
    delay_spread=300e-9,
    source_budget_dbm=23,
    relay_budget_dbm=30,
    noise_dbm_per_hz=-174,
    noise_figure_db=5,
)
#: Every source's demand, as a share of that draw's max-min rate.
DEMAND_SHARES = (0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95)
#: In watts. The last is all the nodes' budgets together.
TOTAL_BUDGETS = (0.003, 0.01, 0.03, 0.06, 0.12, 0.25, 0.5, 1.0, 2.6)

_OPTIMA = {
    "sum-rate": ("#D55E00", "s"),
    "proportional-fair": ("#009E73", "D"),
    "max-min": ("#CC79A7", "p"),
    "energy-efficiency": ("#E69F00", "*"),
}
_LABELS = {
    "sum_rate": "Sum rate (bit/s/Hz)",
    "least_rate": "Least rate of a source (bit/s/Hz)",
    "jain": "Jain's index",
    "efficiency": "Energy efficiency (bit/s/Hz per W)",
}

#: A goal's or a method's name, and the demand share or total budget if it is one point of a curve.
Point = tuple[str, float | None]


class Means(NamedTuple):
    """Each point's mean scores, all over the same `covered` of the `draws`."""

    points: dict[Point, dict[str, float]]
    covered: int
    draws: int


def solve_points(problem: mj.Problem) -> tuple[dict[Point, mj.Solution], dict[Point, mj.Solution]]:
    """The solutions of the fairness figure, and those of the efficiency figure."""

    def optimum(goal: Any, **limits: Any) -> mj.Solution:
        return mj.solve(dataclasses.replace(problem, **limits), PROTOCOL, goal=goal)

    max_min = optimum("max-min")
    fair_rate = np.broadcast_to(np.asarray(max_min.objective)[:, None], problem.weights.shape)
    fairness: dict[Point, mj.Solution] = {
        ("demands", share): optimum("sum-rate", min_rate=share * fair_rate) for share in DEMAND_SHARES
    }
    both: dict[Point, mj.Solution] = {
        ("sum-rate", None): fairness["demands", 0.0],
        (BASELINE, None): mj.solve(problem, PROTOCOL, BASELINE),
    }
    fairness |= {("proportional-fair", None): optimum("proportional-fair"), ("max-min", None): max_min}
    efficiency: dict[Point, mj.Solution] = {
        ("total budget", total): optimum("sum-rate", total_budget=total) for total in TOTAL_BUDGETS
    }
    for share in DEMAND_SHARES[1:-2]:
        efficiency["min-power", share] = optimum("min-power", min_rate=share * fair_rate)
    efficiency["energy-efficiency", None] = optimum(mj.EnergyEfficiency(CIRCUIT_POWER))
    return fairness | both, efficiency | both


def scores(solution: mj.Solution) -> dict[str, np.ndarray]:
    rates = np.asarray(solution.user_rates, float)
    power = np.asarray(solution.source_power + solution.relay_power, float).sum(-1)
    return {
        "sum_rate": rates.sum(-1),
        "least_rate": rates.min(-1),
        "jain": rates.mean(-1) ** 2 / (rates**2).mean(-1),
        "power": power,
        "efficiency": rates.sum(-1) / (CIRCUIT_POWER + power),
    } | ({} if solution.gap is None else {"gap": np.asarray(solution.gap, float)})


def common_means(solutions: dict[Point, mj.Solution]) -> Means:
    """Over the draws that are feasible at every point, so that no point gains by losing its hard draws."""
    is_covered = np.all([np.asarray(solution.feasible) for solution in solutions.values()], axis=0)
    points = {
        point: {name: float(values[is_covered].mean()) for name, values in scores(solution).items()}
        for point, solution in solutions.items()
    }
    return Means(points, int(is_covered.sum()), is_covered.size)


def plot_fairness(means: Means) -> Figure:
    figure = Figure(figsize=(8.4, 4.1), layout="constrained")
    for axes, x in zip(figure.subplots(1, 2, sharey=True), ("least_rate", "jain"), strict=True):
        label = "sum-rate, with every demand at a share of the max-min rate"
        _curve(axes, means, "demands", (x, "sum_rate"), "{:.0%}", label=label, color="black")
        _marks(axes, means, x, "sum_rate")
        axes.label_outer()
    return _finish(figure, "Rate against fairness", means)


def plot_efficiency(means: Means) -> Figure:
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes, plane = figure.subplots(), ("sum_rate", "efficiency")
    label = "sum-rate, within a total budget"
    _curve(axes, means, "total budget", plane, "{:g} W", label=label, color="black")
    label = "min-power, with every demand at a share of the max-min rate"
    _curve(axes, means, "min-power", plane, "{:.0%}", label=label, color="#999999")
    _marks(axes, means, *plane)
    return _finish(figure, f"Energy efficiency with {CIRCUIT_POWER:g} W of circuit power", means)


def _curve(axes: Any, means: Means, name: str, plane: tuple[str, str], form: str, **style: Any) -> None:
    places = {at: [row[axis] for axis in plane] for (curve, at), row in means.points.items() if curve == name}
    axes.plot(*np.transpose(list(places.values())), marker="o", markersize=3, linewidth=1, **style)
    peak = max(places.values(), key=lambda place: place[1])
    for at, place in places.items():
        # Each label goes on the side that the curve leaves free.
        offset, side = ((-4, 4), "right") if place[0] < peak[0] else ((7, 4), "left")
        if name == "min-power":
            offset, side = (4, -10), "left"
        if at:
            axes.annotate(form.format(at), place, offset, textcoords="offset points", size="x-small", ha=side)


def _marks(axes: Any, means: Means, x: str, y: str) -> None:
    for (name, at), row in means.points.items():
        if at is None:
            style = method_style(name, [name]) | {"markersize": 9, "markeredgewidth": 1.5, "linestyle": ""}
            if name in _OPTIMA:
                style["color"], style["marker"] = _OPTIMA[name]
            axes.plot(row[x], row[y], label=name, **style)
    axes.set(xlabel=_LABELS[x], ylabel=_LABELS[y], xmargin=0.1, ymargin=0.08)
    axes.grid(alpha=0.3)


def coverage(means: Means) -> str:
    if means.covered == means.draws:
        return f"Means over all {means.draws} draws, each feasible at every point"
    return f"Means over the {means.covered} of {means.draws} draws that are feasible at every point"


def _finish(figure: Figure, title: str, means: Means) -> Figure:
    cell = f"aDF, K = {CELL.sources}, N = {CELL.subcarriers}"
    figure.suptitle(f"{title}: a cell, {cell}\n{coverage(means)}", fontsize="medium")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure


def save(figure: Figure, means: Means, stem: Path) -> None:
    rows = [{"name": name, "at": at, **row} for (name, at), row in means.points.items()]
    record = {"format_version": 1, "draws": means.draws, "covered": means.covered, "points": rows}
    stem.with_suffix(".json").write_text(json.dumps(record, indent=1), encoding="utf-8")
    picture = stem.with_suffix(".png")
    figure.savefig(picture, dpi=150)
    with Image.open(picture) as image:
        small = image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    small.save(picture, optimize=True)


def main(out: Path, draws: int) -> None:
    out.mkdir(parents=True, exist_ok=True)
    fairness, efficiency = map(common_means, solve_points(CELL.sample(jax.random.key(0), draws)))
    for name, plot, means in (
        ("fairness", plot_fairness, fairness),
        ("efficiency", plot_efficiency, efficiency),
    ):
        save(plot(means), means, out / name)
        print(f"{out / name}.png: {coverage(means)}")
        for (curve, at), row in means.points.items():
            numbers = "  ".join(f"{score} {value:.4g}" for score, value in row.items())
            print(f"{curve:<18}{'' if at is None else at:<6} {numbers}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/goals"), help="default: %(default)s")
    parser.add_argument("--draws", type=int, default=100, help="default: %(default)s")
    main(**vars(parser.parse_args()))
