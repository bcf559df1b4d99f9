"""Train a network, without labels, to choose carriers and powers: python -m experiments.learning.network"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from matplotlib.figure import Figure

import marc_jax as mj

PROTOCOL, SOURCES, SUBCARRIERS = "af", 2, 64
WIDTHS = (3, 32, 32, 32, 3)
BATCH = 16

Layers = list[dict[str, Array]]


def new_network(rng: np.random.Generator) -> Layers:
    def layer(inputs: int, outputs: int) -> dict[str, Array]:
        weights = rng.normal(0, (3 * inputs) ** -0.5, (3, inputs, outputs))
        return {"weights": jnp.asarray(weights, jnp.float32), "bias": jnp.zeros(outputs, jnp.float32)}

    return [layer(*widths) for widths in zip(WIDTHS, WIDTHS[1:], strict=False)]


def allocate(layers: Layers, problem: mj.Problem) -> mj.SoftAllocation:
    """Each (source, subcarrier) pair sees itself and two means, so order and size do not matter."""
    source_unit = problem.source_budget[..., None] / problem.subcarriers
    relay_unit = problem.relay_budget[..., None] / problem.subcarriers
    snrs = jnp.broadcast_arrays(
        problem.gain_sd * source_unit,
        problem.gain_sr * source_unit,
        (problem.gain_rd * relay_unit)[..., None, :],
    )
    x = jnp.log1p(jnp.stack(snrs, axis=-1))  # [..., K, N, features]
    for depth, layer in enumerate(layers):
        x = jax.nn.relu(x) if depth else x - 1
        own, over_sources, over_subcarriers = layer["weights"].astype(x.dtype)
        pooled = x.mean(-3, keepdims=True) @ over_sources + x.mean(-2, keepdims=True) @ over_subcarriers
        x = x @ own + pooled + jnp.broadcast_to(layer["bias"].astype(x.dtype), pooled.shape)
    return mj.softmax_allocation(problem, x[..., 0], x[..., 1], x[..., 2].mean(-2))


def train(key: Array, steps: int) -> tuple[Layers, np.ndarray]:
    """Adam on minus the relaxed rate, with fresh draws at every step."""
    scenario = mj.Scenario(sources=SOURCES, subcarriers=SUBCARRIERS)
    optimiser = optax.adam(optax.cosine_decay_schedule(1e-2, steps))

    def loss(layers: Layers, problem: mj.Problem) -> Array:
        return -mj.relaxed_rate(problem, PROTOCOL, *allocate(layers, problem)).mean()

    @jax.jit
    def step(layers: Layers, state: Any, start: int) -> tuple[Any, Any, Array]:
        value, gradient = jax.value_and_grad(loss)(layers, scenario.sample(key, BATCH, start=start))
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(layers, updates), state, -value

    layers = new_network(np.random.default_rng(0))
    state, history = optimiser.init(layers), []
    for index in range(steps):
        layers, state, value = step(layers, state, index * BATCH)
        history.append(float(value))
    return layers, np.array(history)


def score(layers: Layers, key: Array, subcarriers: int, draws: int) -> dict[str, dict[str, float]]:
    """Each method's mean rate, and its percentage of the bound on the same draws with a 95% interval."""
    problem = mj.Scenario(sources=SOURCES, subcarriers=subcarriers).sample(key, draws)
    bound = np.asarray(mj.upper_bound(problem, PROTOCOL), float)
    solutions = {name: mj.solve(problem, PROTOCOL, name) for name in ("greedy+equal", "greedy+separate")}
    solutions["network"] = mj.round_allocation(problem, PROTOCOL, *jax.jit(allocate)(layers, problem))
    scores = {}
    for name, solution in solutions.items():
        rates = np.asarray(solution.objective, float)
        ratio = rates.mean() / bound.mean()
        error = 1.96 * np.std(rates - ratio * bound, ddof=1) / np.sqrt(draws) / bound.mean()
        scores[name] = {"rate": rates.mean(), "percent": 100 * ratio, "interval": 100 * error}
    return scores


def plot(history: np.ndarray, scores: dict[int, dict[str, dict[str, float]]]) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogx(np.arange(1, len(history) + 1), history, color="C2", linewidth=0.6)
    left.set(xlabel="Training step", ylabel="Relaxed rate of the batch (bit/s/Hz)")
    for offset, name in enumerate(scores[SUBCARRIERS], -1):
        rows = [methods[name] for methods in scores.values()]
        shortfalls, errors = [100 - row["percent"] for row in rows], [row["interval"] for row in rows]
        bars = right.bar(np.arange(len(rows)) + 0.28 * offset, shortfalls, 0.26, yerr=errors, label=name)
        right.bar_label(bars, fmt="%.2f", padding=2)
    right.set_xticks(range(len(scores)), [f"N = {n}" + " (trained)" * (n == SUBCARRIERS) for n in scores])
    right.set(ylabel="Below the upper bound (%)", ymargin=0.25)
    right.legend(ncols=3, frameon=False, loc="upper center", fontsize="small")
    return figure


def main(out: Path, quick: bool) -> None:
    steps, draws, sizes = (150, 32, [SUBCARRIERS]) if quick else (4000, 1000, [SUBCARRIERS, 256, 1024])
    out.mkdir(parents=True, exist_ok=True)
    began, cpu_began = time.perf_counter(), time.process_time()
    layers, history = train(jax.random.key(0), steps)
    seconds, cpu_seconds = time.perf_counter() - began, time.process_time() - cpu_began
    print(f"{steps} steps in {seconds:.0f} s ({cpu_seconds:.0f} CPU-seconds), compilation included")
    scores = {size: score(layers, jax.random.key(1), size, draws) for size in sizes}
    for size, methods in scores.items():
        for name, row in methods.items():
            percent = f"{row['percent']:.2f} ± {row['interval']:.2f}% of the bound"
            print(f"N = {size:<5}{name:<17}{row['rate']:.4f} bit/s/Hz  {percent}")
    (out / "network.json").write_text(json.dumps({"format_version": 1, "scores": scores}, indent=2))
    plot(history, scores).savefig(out / "network.png", dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/learning"), help="default: %(default)s")
    parser.add_argument("--quick", action="store_true", help="brief training and few draws, to try the code")
    main(**vars(parser.parse_args()))
