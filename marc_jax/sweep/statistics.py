"""Statistics of a series that is read in blocks, so that its length costs no memory."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

BLOCK_VALUES = 2**18
#: The 97.5% point.
_NORMAL_QUANTILE = 1.959963984540054

Series = Callable[[], Iterator[np.ndarray]]


def block_slices(length: int, width: int) -> Iterator[slice]:
    """For `length` realisations of `width` values each."""
    step = max(1, BLOCK_VALUES // width)
    return (slice(start, start + step) for start in range(0, length, step))


def stored_series(
    variable: Any, index: tuple[int, ...], keep: Callable[[slice], np.ndarray] | None = None
) -> Series:
    """The realisations at `index` of an array or HDF5 variable, as float64.

    `keep` says which of a slice of realisations to give. Blocks can then be empty.
    """
    length, *rest = variable.shape[len(index) :]

    def blocks() -> Iterator[np.ndarray]:
        for block in block_slices(length, math.prod(rest)):
            values = np.asarray(variable[(*index, block)], np.float64)
            yield values if keep is None else values[keep(block)]

    return blocks


def mean_interval(series: Series, count: int) -> tuple[float, float]:
    """The mean, and the half-width of its 95% Student interval (NaN for one value)."""
    from scipy.special import stdtrit

    mean = float(sum(block.sum() for block in series())) / count
    if count < 2:
        return mean, math.nan
    variance = sum(((block - mean) ** 2).sum() for block in series()) / (count - 1)
    return mean, float(stdtrit(count - 1, 0.975) * math.sqrt(variance / count))


def wilson_interval(events: int, count: int) -> tuple[float, float]:
    """Wilson's 95% interval for a probability. Unlike the normal one, it has a width at 0 and at 1."""

    def lower_end(events: int) -> float:
        spread = _NORMAL_QUANTILE * math.sqrt(events * (count - events) / count + _NORMAL_QUANTILE**2 / 4)
        # The usual form, rationalised: it is exactly 0 without events.
        return events**2 / count / (events + _NORMAL_QUANTILE**2 / 2 + spread)

    return lower_end(events), 1 - lower_end(count - events)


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
