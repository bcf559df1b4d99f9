"""Statistics of a series that is read in blocks, so that its length costs no memory."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

BLOCK_VALUES = 2**18

Series = Callable[[], Iterator[np.ndarray]]


def stored_series(variable: Any, index: tuple[int, ...]) -> Series:
    """The realisations at `index` of an array or HDF5 variable, as float64."""
    length, *rest = variable.shape[len(index) :]
    step = max(1, BLOCK_VALUES // math.prod(rest))

    def blocks() -> Iterator[np.ndarray]:
        for start in range(0, length, step):
            yield np.asarray(variable[(*index, slice(start, start + step))], np.float64)

    return blocks


def mean_interval(series: Series, count: int) -> tuple[float, float]:
    """The mean, and the half-width of its 95% Student interval (NaN for one value)."""
    from scipy.special import stdtrit

    mean = float(sum(block.sum() for block in series())) / count
    if count < 2:
        return mean, math.nan
    variance = sum(((block - mean) ** 2).sum() for block in series()) / (count - 1)
    return mean, float(stdtrit(count - 1, 0.975) * math.sqrt(variance / count))


def quantile(series: Series, count: int, level: float) -> float:
    """What `np.quantile` gives, for values that are not negative."""
    if count <= BLOCK_VALUES:
        return float(np.quantile(np.concatenate(list(series())), level))
    if any(np.isnan(block).any() for block in series()):
        return math.nan
    rank, fraction = divmod(level * (count - 1), 1)
    below, above = (_ranked(series, min(int(rank) + step, count - 1)) for step in (0, 1))
    return below + fraction * (above - below)


def _ranked(series: Series, rank: int) -> float:
    """Such floats are ordered like their bit patterns, so each pass settles 16 more bits of the answer."""
    found = 0
    for shift in (48, 32, 16, 0):
        counts = np.zeros(2**16, np.int64)
        for block in series():
            bits = np.abs(block).view(np.int64) >> shift
            counts += np.bincount(bits[bits >> 16 == found] & 0xFFFF, minlength=2**16)
        digit = int(np.searchsorted(counts.cumsum(), rank, side="right"))
        rank -= int(counts[:digit].sum())
        found = found << 16 | digit
    return float(np.int64(found).view(np.float64))


def jain_index(rates: np.ndarray) -> np.ndarray:
    """Jain's fairness over the last axis: 1 for equal rates, even all zero, and 1/K if one source has all."""
    peak = rates.max(-1, keepdims=True)
    shares = np.divide(rates, peak, out=np.ones_like(rates), where=peak != 0)
    return shares.mean(-1) ** 2 / (shares**2).mean(-1)
