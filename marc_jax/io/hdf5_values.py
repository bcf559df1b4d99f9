"""The numbers in an HDF5 dataset, or the reason why they cannot be had."""

import math
from typing import Any

import numpy as np

from marc_jax.io.variables import FileError


def stored_elsewhere(dataset: Any) -> bool:
    return bool(dataset.external or dataset.is_virtual)


def packed_piece_bytes(dataset: Any) -> int:
    """HDF5 unpacks a filtered chunk whole, and can read any other in part."""
    is_packed = dataset.chunks and dataset.id.get_create_plist().get_nfilters()
    return math.prod(dataset.chunks) * dataset.dtype.itemsize if is_packed else 0


def stored_values(dataset: Any, name: str, box: tuple[slice, ...] = ()) -> np.ndarray:
    import h5py

    if stored_elsewhere(dataset):
        raise FileError(f"{name} keeps its data in another file")
    if dataset.size and not dataset.id.get_storage_size():
        raise FileError(f"{name} was created, but no values were written to it")
    try:
        return np.asarray(dataset[box])
    except OSError:
        pipeline = dataset.id.get_create_plist()
        for number, *_ in map(pipeline.get_filter, range(pipeline.get_nfilters())):
            if not h5py.h5z.filter_avail(number):
                raise FileError(
                    f"{name} is compressed with HDF5 filter {number}, which is not installed. Save it with "
                    "gzip, or set HDF5_PLUGIN_PATH to the folder of that filter's plugin"
                ) from None
        raise
