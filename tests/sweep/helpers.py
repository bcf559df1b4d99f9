"""One small sweep that most tests share, so that they share its compiled programs too."""

import csv

import xarray as xr

from marc_jax.sweep import run_sweep

CONFIG = {
    "realisations": 60,
    "seed": 3,
    "protocols": ["af"],
    "methods": ["greedy+equal", "random+equal"],
    "axes": {"relay_position": [0.3, 0.6]},
}
#: Of 60 draws, all, some and none can be served.
DEMANDS = CONFIG | {"scenario": {"total_budget": 100}, "axes": {"min_rate": [1e-3, 0.4, 3]}}
TOML = """\
realisations = 60
seed = 3
protocols = ["af"]
methods = ["greedy+equal", "random+equal"]

[axes]
relay_position = [0.3, 0.6]
"""


def run(folder, config=CONFIG, **options):
    with run_sweep(config, folder, **{"chunk": 20, "plots": False, "progress": False, **options}) as results:
        return results.load()


def assert_same(results, expected):
    xr.testing.assert_allclose(results, expected, rtol=1e-5, atol=1e-7)


def summary_rows(folder):
    with (folder / "summary.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
