"""Stores what a release promises, in a folder beside this file that is named after its commit.

Run `python -m tests.release.record` on a clean checkout of the release.
The tests read every such folder, with the inputs that it holds. A stored folder is never edited.
"""

import dataclasses
import functools
import itertools
import json
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import marc_jax as mj
from marc_jax.sweep import SweepConfig, run_sweep
from tests.release import interface
from tests.support import FIELDS, PRECISIONS, PROTOCOLS, REFERENCE_SETS, reference

#: Between them they set every field.
SCENARIOS = {
    "paper": {},
    "moved": {
        "sources": 3,
        "relay_position": 0.3,
        "snr_db": 7,
        "path_loss_exponent": 3.5,
        "last_source_distance": 0.4,
        "weights": [1, 2, 0.5],
    },
    "dropped": {
        "subcarriers": 6,
        "source_positions": [[0, 30], [10, -20]],
        "relay_xy": [50, 5],
        "destination_xy": [120, 0],
        "source_budget": [2e7, 3e7],
        "relay_budget": 1e8,
        "source_radius": 45,
        "min_distance": 20,
        "shadowing_db": [8, 6, 4],
        "rician_factor": [0, 1, 10],
        "delay_profile": "tdl-c",
        "delay_spread": 3e-7,
        "subcarrier_spacing": 360e3,
    },
    "custom taps": {"tap_delays": [0, 2e-6, 9e-6], "tap_powers_db": [0, -3, -9]},
    "tdl-a": {"delay_profile": "tdl-a", "subcarrier_spacing": 1e6},
    "tdl-b": {"delay_profile": "tdl-b", "subcarrier_spacing": 1e6},
}

SWEEP = """\
realisations = 40
seed = 11
protocols = "af"
methods = ["dual", "greedy+separate", "random+equal"]
bound = true

[scenario]
weights = [1, 2]

[axes]
snr_db = [0, 10]
"""


def record_interface(folder):
    write_json(
        folder / "interface.json", {"names": interface.public_names(), "commands": interface.commands()}
    )


def record_pickles(folder):
    """Each object, and its fields again as built-in types and NumPy arrays."""
    scenario = mj.Scenario(**SCENARIOS["dropped"])
    problem = mj.Scenario(weights=[1, 2]).sample(jax.random.key(0), 3)
    scores = problem.gain_sd, problem.gain_sr, problem.gain_rd
    objects = {
        "problem": problem,
        "numpy problem": mj.Problem(*(np.asarray(leaf, np.float64) for leaf in jax.tree.leaves(problem))),
        "dual solution": mj.solve(problem, "af", mj.Dual(max_nodes=8), history=True),
        "two-stage solution": mj.solve(problem, "af", "greedy+separate", history=True),
        "soft allocation": mj.softmax_allocation(problem, *scores),
        "scenario": scenario,
        "sweep config": SweepConfig(
            methods=["dual"], axes={"snr_db": [0, 5]}, options={"dual": {"max_nodes": 9}}
        ),
        "dual": mj.Dual(1e-3, 7),
        "exhaustive": mj.Exhaustive(1e-3, 7, 99),
        "gradient": mj.Gradient(50, 1e-3, 0.1, 9, "adam"),
        "equal": mj.Equal(),
        "separate": mj.Separate(1e-3, 7),
        "joint": mj.Joint(1e-3, 7),
        "random": mj.Random(),
        "greedy": mj.Greedy(7),
        "hungarian": mj.Hungarian(99),
        "two-stage": mj.TwoStage(mj.Greedy(7), mj.Separate(1e-3, 7)),
    }
    stored = {name: (pickle.dumps(value, 4), plain(value)) for name, value in objects.items()}
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored, 4))


def plain(value):
    if dataclasses.is_dataclass(value) or isinstance(value, mj.SoftAllocation):
        names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
        return {
            "class": type(value).__name__,
            "fields": {name: plain(getattr(value, name)) for name in names},
        }
    return np.asarray(value) if isinstance(value, jax.Array) else value


def record_draws(folder):
    draws = {}
    for (name, fields), precision in itertools.product(SCENARIOS.items(), PRECISIONS):
        problem = mj.Scenario(**fields).sample(jax.random.key(7), 3, start=1000, dtype=precision)
        draws |= {f"{name} {precision} {field}": getattr(problem, field) for field in FIELDS}
    problem = mj.Scenario(sources=5, subcarriers=16).sample(jax.random.key(7), 3)
    draws["random owners"] = mj.assign_carriers(problem, "af", "random", key=jax.random.key(7))
    np.savez_compressed(folder / "draws.npz", **draws)
    write_json(folder / "scenarios.json", SCENARIOS)


def record_sweep(folder):
    """A sweep killed in its second point, and the results of one that was left to finish."""
    config, killed = folder / "sweep.toml", folder / "killed_sweep"
    config.write_text(SWEEP)
    command = [sys.executable, "-m", "marc_jax", "sweep", config, "--out", killed, "--chunk", "15"]
    with subprocess.Popen(command) as process:
        while not list(killed.glob("chunks/1-*")) and process.poll() is None:
            time.sleep(0.001)
        process.kill()
    assert not list(killed.glob("chunks/1-*-40.npz")), "the sweep ended before it was killed"
    with tempfile.TemporaryDirectory() as whole:
        run_sweep(config, whole, plots=False, progress=False).close()
        shutil.copy(Path(whole) / "results.nc", folder / "finished_sweep.nc")


def record_optima(folder):
    """The objective and the bound of each method that proves one, on the reference sets."""
    optima = {}
    for protocol, name, precision in itertools.product(PROTOCOLS, REFERENCE_SETS, PRECISIONS):
        problem, data = reference(name, precision)
        methods = {
            "dual": functools.partial(mj.solve, problem, protocol),
            "joint": functools.partial(mj.allocate_power, problem, protocol, data["owner"], "joint"),
        }
        for method, solve in methods.items():
            solution = solve()
            optima[f"{method} {protocol} {name} {precision}"] = [solution.objective, solution.upper_bound]
    np.savez_compressed(folder / "optima.npz", **optima)


def write_json(path, value):
    path.write_text(json.dumps(value, indent=1) + "\n")


def main():
    jax.config.update("jax_enable_x64", True)
    checkout = Path(mj.__file__).parent
    commit = subprocess.check_output(["git", "rev-parse", "--short=7", "HEAD"], cwd=checkout, text=True)
    folder = Path(__file__).parent / commit.strip()
    folder.mkdir()
    for record in (record_interface, record_pickles, record_draws, record_sweep, record_optima):
        record(folder)


if __name__ == "__main__":
    main()
