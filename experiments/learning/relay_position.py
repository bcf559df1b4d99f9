"""Place the relay by gradient ascent on the optimum: python -m experiments.learning.relay_position"""

import argparse
import dataclasses
import json
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import marc_jax as mj

PROTOCOL = "af"
LAYOUT = mj.Scenario(
    sources=2, subcarriers=64, source_positions=[[0.0, 0.55], [0.15, -0.3]], destination_xy=[1.0, 0.1]
)
START = (0.9, 0.5)


def mean_rate(relay_xy: Any, key: Array, draws: int, start: int = 0) -> Array:
    problem = dataclasses.replace(LAYOUT, relay_xy=relay_xy).sample(key, draws, start=start)
    return mj.optimal_rate(problem, PROTOCOL).mean()


def ascend(key: Array, steps: int, draws: int) -> np.ndarray:
    """The positions that Adam visits, with fresh draws at every step."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.08, steps), b1=0.5)
    path: list[Any] = [jnp.array(START, jnp.float32)]
    state = optimiser.init(path[0])
    for step in range(steps):
        gradient = jax.grad(mean_rate)(path[-1], key, draws, step * draws)
        update, state = optimiser.update(-gradient, state)
        path.append(optax.apply_updates(path[-1], update))
    return np.array(path)


def search_grid(key: Array, points: int, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions `[points, points, 2]`, and the mean rate at each on the same draws."""
    grid = np.stack(np.meshgrid(np.linspace(-0.08, 1.12, points), np.linspace(-0.48, 0.72, points)), axis=-1)
    return grid, np.array([[float(mean_rate(xy, key, draws)) for xy in row] for row in grid])


def plot(grid: np.ndarray, rates: np.ndarray, best: np.ndarray, path: np.ndarray) -> Figure:
    figure = Figure(figsize=(6.2, 5.4), layout="constrained")
    axes = figure.subplots()
    filled = axes.contourf(grid[..., 0], grid[..., 1], rates, levels=16)
    figure.colorbar(filled, label="Mean optimal rate (bit/s/Hz)", shrink=0.85)
    sources, _, destination = LAYOUT.positions()
    for name, xy in zip(("S0", "S1", "D"), (*sources, destination), strict=True):
        axes.plot(*xy, "ws", markeredgecolor="black")
        axes.annotate(name, xy, xytext=(6, 6), textcoords="offset points", color="white", weight="bold")
    axes.plot(*path.T, ".-", color="C3", linewidth=1, label="Gradient ascent")
    axes.plot(*path[-1], "*", color="C3", markersize=13, markeredgecolor="white", label="Its end")
    axes.plot(*best, "kx", markersize=8, label="Best of the grid")
    axes.set(xlabel="Relay's x", ylabel="Relay's y", aspect="equal")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def main(out: Path, quick: bool) -> None:
    steps, points, draws = (25, 5, 8) if quick else (60, 25, 256)
    out.mkdir(parents=True, exist_ok=True)
    path = ascend(jax.random.key(0), steps, min(draws, 64))
    # The grid's own draws judge both, and the ascent has not seen them.
    grid, rates = search_grid(jax.random.key(1), points, draws)
    best = grid.reshape(-1, 2)[rates.argmax()]
    results = {
        name: {"relay_xy": xy.tolist(), "rate": float(mean_rate(xy, jax.random.key(1), draws))}
        for name, xy in (("start", path[0]), ("ascent", path[-1]), ("grid", best))
    }
    for name, row in results.items():
        (x, y), difference = row["relay_xy"], row["rate"] / rates.max() - 1
        print(f"{name:<7}({x:.3f}, {y:.3f})  {row['rate']:.4f} bit/s/Hz  {difference:+.3%} against the grid")
    (out / "relay_position.json").write_text(json.dumps({"format_version": 1, **results}, indent=2))
    plot(grid, rates, best, path).savefig(out / "relay_position.png", dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/learning"), help="default: %(default)s")
    parser.add_argument("--quick", action="store_true", help="a coarse grid and few draws, to try the code")
    main(**vars(parser.parse_args()))
