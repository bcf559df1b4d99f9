"""The numbers behind the figures. Each is computed when first needed, and shared between figures."""

import dataclasses
import functools
import hashlib
import sys
from pathlib import Path

import jax
import numpy as np
import xarray as xr

import marc_jax
from experiments.paper import effort
from marc_jax.channels import Scenario
from marc_jax.solve import solve
from marc_jax.sweep import SweepConfig, run_sweep
from marc_jax.sweep.config_file import read_config

CONFIGS = Path(__file__).parent / "configs"
PROPOSED = ["hungarian+separate", "greedy+separate", "gradient"]
QUICK_DRAWS = 32
QUICK_SIZES = (4, 16)


class Measurements:
    def __init__(self, out: Path, quick: bool) -> None:
        self.quick = quick
        self.many_subcarriers = max(QUICK_SIZES) if quick else 256
        self._draws = QUICK_DRAWS if quick else 1000
        self._folder = out / f"sweeps-{_code_version()}{'-quick' if quick else ''}"
        self._sweeps: dict[str, xr.Dataset] = {}

    def config(self, name: str) -> SweepConfig:
        config = read_config(CONFIGS / f"{name}.toml")
        if not self.quick:
            return config
        scenario, axes = dict(config.scenario), dict(config.axes)
        if "subcarriers" in scenario:
            scenario["subcarriers"] = self.many_subcarriers
        if "subcarriers" in axes:
            axes["subcarriers"] = QUICK_SIZES
        return dataclasses.replace(config, realisations=QUICK_DRAWS, scenario=scenario, axes=axes)

    def sweep(self, name: str) -> xr.Dataset:
        if name not in self._sweeps:
            config = self.config(name)
            print(config.title, file=sys.stderr)
            with run_sweep(config, self._folder / name, plots=False) as results:
                self._sweeps[name] = results.load()
        return self._sweeps[name]

    def all_protocols(self) -> xr.Dataset:
        second = self.sweep("protocols")[["sum_rate", "upper_bound"]]
        first = self.sweep("many_subcarriers")[["sum_rate", "upper_bound"]].sel({"method": second.method})
        return xr.concat([first, second], "protocol")

    @functools.cached_property
    def cycles(self) -> xr.DataArray:
        """The sum rate after each cycle of `separate`, as a share of the one it ends with."""
        problem = Scenario(subcarriers=self.many_subcarriers).sample(jax.random.key(0), self._draws)
        shares = []
        for protocol in ("af", "adf"):
            solution = solve(problem, protocol, "hungarian+separate", history=True)
            shares.append(np.asarray(solution.history)[:, :21] / np.asarray(solution.objective)[:, None])
        coordinates = {"protocol": ["af", "adf"], "cycle": range(21)}
        return xr.DataArray(np.stack(shares), coordinates, ("protocol", "realisation", "cycle"))

    @functools.cached_property
    def effort(self) -> xr.Dataset:
        return effort.measure(QUICK_SIZES if self.quick else effort.SIZES, self._draws)


def _code_version() -> str:
    """An interrupted run resumes, but results from other code or other configs are never reused."""
    files = sorted([*Path(marc_jax.__file__).parent.rglob("*.py"), *CONFIGS.glob("*.toml")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:8]
