"""Intervals for any function of means, by a bootstrap that keeps draws paired."""

import functools

import numpy as np
import xarray as xr

RESAMPLES = 1000


def resampled_means(values: xr.DataArray) -> xr.DataArray:
    """Means over `realisation`, with a new dimension `resample` whose first entry is the plain mean."""
    weights = xr.DataArray(_weights(values.sizes["realisation"]), dims=("realisation", "resample"))
    return xr.dot(values.astype(float), weights, dim="realisation", optimize=True)


def estimate(resamples: xr.DataArray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The value and the ends of its 95% percentile interval."""
    values = resamples.transpose("resample", ...).values
    low, high = np.quantile(values[1:], [0.025, 0.975], axis=0)
    return values[0], low, high


@functools.cache
def _weights(draws: int) -> np.ndarray:
    # Poisson counts give draw i the same weight whatever the number of draws, so sweeps are paired too.
    counts = np.random.default_rng(0).poisson(1.0, (draws, RESAMPLES + 1)).astype(float)
    counts[:, 0] = 1
    return counts / counts.sum(0)
