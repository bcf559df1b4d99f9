"""Draw where a relay beats two-slot, and what further relays add: python -m experiments.networks"""

import argparse
import dataclasses
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from scipy import ndimage

import marc_jax as mj
from experiments import goals
from marc_jax.sweep.plots import save_figure
from marc_jax.sweep.statistics import mean_interval

RELAYED, BASELINE = "adf+cf", "two-slot"
MIXTURE = f"{RELAYED}+{BASELINE}"
#: The relays stand 300 m from the destination, at 0°, 40° and -40°.
CELL = dataclasses.replace(goals.CELL, relays=3, relay_xy=None, relay_position=0.4)
COUNTS = range(1, CELL.relays + 1)

_FINE_RINGS = 500
_RATIOS = (0.5, 0.7, 0.85, 1, 1.5, 2, 2.5, 3.5)
# From ColorBrewer's PuOr, which colour-blind readers can tell apart.
_SHADES = ("#8073AC", "#B2ABD2", "#D8DAEB", "#FEE0B6", "#FDB863", "#E08214", "#B35806")
_LINES = {"1 W each": ("#000000", "o"), "1 W in all": ("#0072B2", "s")}


class Map(NamedTuple):
    """`ratio` is the mean rate with 1, 2, ... relays over two-slot's, at `places` `[rings, spokes, 2]`."""

    places: np.ndarray
    ratio: np.ndarray

    def area_won(self, relays: int) -> float:
        """The share of the sector in which the ratio, interpolated between the places, is above 1."""
        coarse = self.ratio[relays - 1], np.linalg.norm(self.places, axis=-1)
        ratio, radii = (ndimage.zoom(x, _FINE_RINGS / len(x), order=1, mode="nearest") for x in coarse)
        return float(np.average(ratio > 1, weights=radii))


def first_relays(problem: mj.Problem, count: int, scale: float = 1.0) -> mj.Problem:
    """A relay without a budget is as good as none, and the problem keeps its shape and compiled solver."""
    share = scale * (np.arange(problem.relays) < count)
    return dataclasses.replace(problem, relay_budget=np.asarray(problem.relay_budget) * share)


def grid(rings: int) -> np.ndarray:
    """As many spokes as rings, from edge to edge of the sector."""
    radii = np.linspace(CELL.cell_inner_radius_m, CELL.cell_radius_m, rings)
    bearings = np.radians(CELL.sector_angle_deg) * np.linspace(-0.5, 0.5, rings)
    return radii[:, None, None] * np.stack([np.cos(bearings), np.sin(bearings)], axis=-1)


def lone_source(places: np.ndarray, draws: int) -> mj.Problem:
    """One source at each place, with its share of the carrier and of the relays' power, and no shadowing."""
    alone = {
        "sources": 1,
        "subcarriers": CELL.subcarriers // CELL.sources,
        "relay_budget_dbm": CELL.relay_budget_dbm - 10 * np.log10(CELL.sources),
        "relay_xy": CELL.positions()[1],
        "relay_position": mj.Scenario.relay_position,
        "destination_xy": [0, 0],
        **dict.fromkeys(("cell_radius_m", "cell_inner_radius_m", "sector_angle_deg", "shadowing_db")),
    }

    def sample(place: jax.Array) -> mj.Problem:
        return dataclasses.replace(CELL, source_positions=place[None], **alone).sample(
            jax.random.key(0), draws
        )

    return jax.vmap(jax.vmap(sample))(jnp.asarray(places))


def solve_map(rings: int, draws: int) -> tuple[Map, list[mj.Solution]]:
    places = grid(rings)
    problem = lone_source(places, draws)
    solutions = [mj.solve(problem, BASELINE), *(mj.solve(first_relays(problem, r), RELAYED) for r in COUNTS)]
    rates = np.array([solution.sum_rate for solution in solutions], float).mean(-1)
    return Map(places, rates[1:] / rates[0]), solutions[1:]


def solve_cell(draws: int) -> dict[str, list[mj.Solution]]:
    """For each way to give the relays power, the optima with 0, 1, ... relays."""
    problem = CELL.sample(jax.random.key(0), draws)
    shared = [mj.solve(problem, BASELINE), mj.solve(first_relays(problem, 1), MIXTURE)]
    return {
        name: shared + [mj.solve(first_relays(problem, r, scale(r)), MIXTURE) for r in COUNTS[1:]]
        for name, scale in zip(_LINES, (lambda r: 1.0, lambda r: 1 / r), strict=True)
    }


def scores(solutions: list[mj.Solution]) -> list[dict[str, float]]:
    """A row for each count of relays from 0. Gains are paired by draw, and `_half` is a 95% interval's."""
    rows, sums = [], [np.asarray(solution.user_rates, float).sum(-1) for solution in solutions]
    for relays, solution in enumerate(solutions):
        rates = np.sort(np.asarray(solution.user_rates, float))
        values = {
            "sum_rate": sums[relays],
            "gain": sums[relays] - sums[0],
            "last_relays_gain": sums[relays] - sums[max(relays - 1, 0)],
            "weakest_rate": rates[:, : rates.shape[1] // 4].mean(-1),
            "relayed_share": (np.asarray(solution.relay_power) > 0).mean(-1),
        }
        row: dict[str, float] = {"relays": relays}
        for name, each in values.items():
            row[name], row[f"{name}_half"] = _interval(each)
        rows.append(row | gaps(solution))
    return rows


def gaps(solution: mj.Solution) -> dict[str, float]:
    gap = np.asarray(solution.gap, float)
    return {"mean_gap": gap.mean(), "largest_gap": gap.max()}


def _interval(values: np.ndarray) -> tuple[float, float]:
    return mean_interval(lambda: iter([values]), len(values))


def plot(area: Map, cell: dict[str, list[dict[str, float]]]) -> Figure:
    figure = Figure(figsize=(9, 7.9), layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=(4.7, 3.1))
    top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    maps = top.subplots(1, len(area.ratio), sharey=True)
    for relays, axes in enumerate(maps, 1):
        shades = _draw_map(axes, area, relays)
    top.colorbar(shades, ax=maps, shrink=0.8, format="{x:g}", label="Mean rate over that of two-slot")
    top.suptitle("One source at each place: aDF + CF against two-slot")
    labels = {
        "gain": "Sum rate above that of\ntwo-slot (bit/s/Hz)",
        "weakest_rate": "Rate of the weakest quarter\nof the sources (bit/s/Hz)",
        "relayed_share": "Share of subcarriers relayed",
    }
    for axes, (score, label) in zip(bottom.subplots(1, len(labels)), labels.items(), strict=True):
        for name, line in cell.items():
            counts, means, halves = ([row[x] for row in line] for x in ("relays", score, f"{score}_half"))
            colour, marker = _LINES[name]
            style = {"color": colour, "marker": marker, "markerfacecolor": "none", "linewidth": 1}
            axes.errorbar(counts, means, halves, label=f"relays: {name}", capsize=2, **style)
        axes.set(xlabel="Relays", ylabel=label, xticks=counts)
        axes.grid(alpha=0.3)
    bottom.axes[-1].legend(frameon=False, fontsize="small", loc="lower right")
    bottom.suptitle(f"{CELL.sources} sources dropped at random: aDF + CF + two-slot, with 95% intervals")
    return figure


def _draw_map(axes: Any, area: Map, relays: int) -> Any:
    (x, y), ratio = np.moveaxis(area.places, -1, 0), area.ratio[relays - 1]
    shades = axes.contourf(
        x, y, ratio, _RATIOS, cmap=ListedColormap(_SHADES), norm=BoundaryNorm(_RATIOS, len(_SHADES))
    )
    axes.contour(x, y, ratio, [1], colors="black", linewidths=1)
    _, sites, destination = CELL.positions()
    axes.plot(*sites[:relays].T, "^", color="black", markerfacecolor="white")
    axes.plot(*destination, "s", color="black")
    title = f"{relays} relay{'s' * (relays > 1)}: wins {area.area_won(relays):.0%} of the area"
    axes.set(aspect="equal", xlabel="x (m)", ylabel="y (m)", xlim=(-25, 510))
    axes.set_title(title, fontsize="medium")
    axes.label_outer()
    return shades


def main(out: Path, draws: int, rings: int, map_draws: int) -> None:
    out.mkdir(parents=True, exist_ok=True)
    area, solutions = solve_map(rings, map_draws)
    cell = {name: scores(line) for name, line in solve_cell(draws).items()}
    lone = [
        {"relays": relays, "area_won": area.area_won(relays), "least": ratio.min(), "most": ratio.max()}
        | gaps(solution)
        for relays, ratio, solution in zip(COUNTS, area.ratio, solutions, strict=True)
    ]
    tables = {"one source": lone, **cell}
    record = {"format_version": 1, "draws": draws, "map_draws": map_draws, **tables}
    record["map"] = {name: values.round(4).tolist() for name, values in area._asdict().items()}
    (out / "relays.json").write_text(json.dumps(record), encoding="utf-8")
    print(save_figure(plot(area, cell), out / "relays")[0])
    for name, rows in tables.items():
        for row in rows:
            print(f"{name:<12}" + "  ".join(f"{score} {value:.4g}" for score, value in row.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/networks"), help="default: %(default)s")
    parser.add_argument("--draws", type=int, default=200, help="of the cell; default: %(default)s")
    parser.add_argument("--rings", type=int, default=25, help="and spokes of the map; default: %(default)s")
    parser.add_argument("--map-draws", type=int, default=32, help="at each place; default: %(default)s")
    main(**vars(parser.parse_args()))
