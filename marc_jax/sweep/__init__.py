"""Monte Carlo sweeps over scenarios, protocols and methods that can be stopped, resumed and distributed."""

from marc_jax.sweep.config import SweepConfig
from marc_jax.sweep.plots import plot_sweep
from marc_jax.sweep.results import open_sweep
from marc_jax.sweep.run import run_sweep

__all__ = ["SweepConfig", "open_sweep", "plot_sweep", "run_sweep"]
