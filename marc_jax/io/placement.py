"""Where a stored array's entries go in a problem, known without reading any."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class _Axis(NamedTuple):
    size: int = 1
    #: Which stored axis it is. None for one of length 1, since those come and go.
    stored: int | None = None
    #: The stored index of each entry, where labels put them in another order.
    order: np.ndarray | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Placement:
    """Stands in for an array while it is aligned, and records what is done to it."""

    stored_shape: tuple[int, ...]
    axes: tuple[_Axis, ...]

    @classmethod
    def as_stored(cls, shape: tuple[int, ...]) -> "Placement":
        return cls(shape, tuple(_Axis(size, None if size == 1 else axis) for axis, size in enumerate(shape)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def ndim(self) -> int:
        return len(self.axes)

    def transpose(self, order: Sequence[int]) -> "Placement":
        return Placement(self.stored_shape, tuple(self.axes[axis] for axis in order))

    def reshape(self, shape: Sequence[int]) -> "Placement":
        """Only adds and removes axes of length 1."""
        long = [axis for axis in self.axes if axis.size != 1]
        if [axis.size for axis in long] != [size for size in shape if size != 1]:
            raise ValueError(f"an array of shape {self.shape} cannot be read as {tuple(shape)}")
        return Placement(self.stored_shape, tuple(_Axis() if size == 1 else long.pop(0) for size in shape))

    def __getitem__(self, key: tuple[slice | np.ndarray | None, ...]) -> "Placement":
        """Takes None for a new axis, `:`, and indices that reorder an axis."""
        left, axes = list(self.axes), []
        for entry in key:
            axis = _Axis() if entry is None else left.pop(0)
            if isinstance(entry, np.ndarray):
                order = entry if axis.order is None else axis.order[entry]
                axis = _Axis(len(order), axis.stored, order.astype(np.min_scalar_type(axis.size)))
            axes.append(axis)
        return Placement(self.stored_shape, (*axes, *left))

    def apply(self, stored: np.ndarray) -> np.ndarray:
        for axis in self.axes:
            if axis.stored is not None and axis.order is not None:
                stored = stored.take(axis.order, axis.stored)
        return self.oriented(stored)

    def stored_indices(self, box: Sequence[slice]) -> list[np.ndarray]:
        """Along each stored axis, the entries that make up `box` of our leading axes, in our order."""
        indices = {}
        for axis, part in zip(self.axes, [*box, *[slice(None)] * (self.ndim - len(box))], strict=True):
            if axis.order is None:
                indices[axis.stored] = np.arange(*part.indices(axis.size))
            else:
                indices[axis.stored] = axis.order[part].astype(np.int64)
        return [indices.get(axis, np.arange(1)) for axis in range(len(self.stored_shape))]

    def oriented(self, entries: np.ndarray) -> np.ndarray:
        """`entries`, already in our order along each stored axis, with our axes."""
        long = [axis.stored for axis in self.axes if axis.stored is not None]
        shape = [1 if axis.stored is None else entries.shape[axis.stored] for axis in self.axes]
        return entries.transpose([*long, *(set(range(entries.ndim)) - set(long))]).reshape(shape)
