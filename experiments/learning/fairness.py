"""Adapt the weights over time for proportional fairness: python -m experiments.learning.fairness"""

import argparse
import dataclasses
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from matplotlib.figure import Figure

import marc_jax as mj

PROTOCOL = "af"
#: The paper's figure 8: source 1 stands close to the destination, and source 0 starves.
LAYOUT = mj.Scenario(sources=2, subcarriers=64, last_source_distance=0.2)


def schedule(key: jax.Array, slots: int, runs: int, memory: int) -> np.ndarray:
    """The rates `[2 slots, runs, K]` of independent runs: first at equal weights, then at adapted ones.

    The weights are 1 / (each source's recent mean rate): the gradient of Σ log(mean rate).
    """
    recent: Any = np.ones((runs, LAYOUT.sources))
    rates = []
    for slot in range(2 * slots):
        problem = LAYOUT.sample(key, runs, start=slot * runs)
        if slot >= slots:
            problem = dataclasses.replace(problem, weights=1 / np.maximum(recent, 1e-3))
        rates.append(np.asarray(mj.solve(problem, PROTOCOL).user_rates, float))
        recent = optax.incremental_update(rates[-1], recent, 1 / min(slot + 1, memory))
    return np.array(rates)


def summarise(rates: np.ndarray) -> dict[str, Any]:
    """Means over slots and runs, with 95% intervals from the spread between the runs."""
    runs = rates.mean(0)
    means = runs.mean(0)
    return {
        "user_rates": means.tolist(),
        "intervals": (1.96 * runs.std(0, ddof=1) / np.sqrt(len(runs))).tolist(),
        "sum_rate": means.sum(),
        "jain": means.sum() ** 2 / (len(means) * (means**2).sum()),
    }


def plot(rates: np.ndarray, results: dict[str, dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    for source, name in enumerate(("Source 0 (far)", "Source 1 (near)")):
        low, high = np.percentile(rates[..., source], [5, 95], axis=1)
        axes.fill_between(range(len(rates)), low, high, alpha=0.25)
        axes.plot(rates[..., source].mean(1), label=name)
    axes.axvline(len(rates) / 2 - 0.5, color="grey", linestyle=":")
    axes.set_title(f"Equal weights: Jain's index {results['before']['jain']:.2f}", loc="left", size="medium")
    axes.set_title(f"Adapted: Jain's index {results['after']['jain']:.2f}", loc="right", size="medium")
    axes.set(xlabel="Time slot", ylabel="Rate (bit/s/Hz)", xmargin=0)
    axes.legend(title="Mean, and 5% to 95% of runs", frameon=False, loc="center left")
    return figure


def main(out: Path, quick: bool) -> None:
    slots, runs, memory = (24, 4, 6) if quick else (200, 64, 25)
    out.mkdir(parents=True, exist_ok=True)
    rates = schedule(jax.random.key(0), slots, runs, memory)
    # The first half of the adapted slots is left out, while the weights settle.
    results = {"before": summarise(rates[:slots]), "after": summarise(rates[-slots // 2 :])}
    for name, row in results.items():
        pairs = zip(row["user_rates"], row["intervals"], strict=True)
        sources = "  ".join(f"S{k} {mean:.4f} ± {error:.4f}" for k, (mean, error) in enumerate(pairs))
        print(f"{name:<7}{sources}  sum {row['sum_rate']:.4f} bit/s/Hz  Jain's index {row['jain']:.3f}")
    (out / "fairness.json").write_text(json.dumps({"format_version": 1, **results}, indent=2))
    plot(rates, results).savefig(out / "fairness.png", dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/learning"), help="default: %(default)s")
    parser.add_argument("--quick", action="store_true", help="few slots and runs, to try the code")
    main(**vars(parser.parse_args()))
