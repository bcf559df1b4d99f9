"""A span of realisations as few slices of the stored arrays."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np


def boxes(start: int, stop: int, shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Slices of an array of `shape` that hold, in turn, just its entries `start:stop` in C order."""
    if not shape:
        yield ()
        return
    inner = math.prod(shape[1:])
    while start < stop:
        row, offset = divmod(start, inner)
        if offset == 0 and (rows := (stop - start) // inner):
            yield (slice(row, row + rows), *(slice(0, size) for size in shape[1:]))
            start += rows * inner
        else:
            count = min(stop - start, inner - offset)
            yield from ((slice(row, row + 1), *box) for box in boxes(offset, offset + count, shape[1:]))
            start += count


def gathered(read: Callable[..., np.ndarray], indices: Sequence[np.ndarray]) -> np.ndarray:
    """The entries at `indices` along each axis, from `read`, which takes a slice for each."""
    rising = [np.sort(along) for along in indices]
    runs = list(itertools.product(*map(_runs, rising)))
    entries = first = read(*(stored for stored, _ in runs[0]))
    if len(runs) > 1:
        entries = np.empty([len(along) for along in indices], first.dtype)
        for run in runs:
            stored, here = zip(*run, strict=True)
            entries[here] = first if run is runs[0] else read(*stored)
    for axis, (along, ordered) in enumerate(zip(indices, rising, strict=True)):
        if (along != ordered).any():
            entries = entries.take(np.searchsorted(ordered, along), axis)
    return entries


def _runs(rising: np.ndarray) -> list[tuple[slice, slice]]:
    """Each run of neighbouring indices, and where it is in `rising`."""
    edges = [0, *(np.flatnonzero(np.diff(rising) > 1) + 1).tolist(), len(rising)]
    return [
        (slice(int(rising[a]), int(rising[b - 1]) + 1), slice(a, b)) for a, b in itertools.pairwise(edges)
    ]
