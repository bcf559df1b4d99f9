"""The names of an HDF5 dataset's axes and the labels along them, from dimension labels and scales."""

import functools
from typing import Any

import numpy as np

from marc_jax.io import cf
from marc_jax.io.hdf5_values import stored_elsewhere, stored_values
from marc_jax.io.variables import Dimension, text_of

_NETCDF_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def dimensions_of(dataset: Any) -> tuple[Dimension | None, ...]:
    if dataset.ndim == 1 and dataset.is_scale:
        return (_dimension(dataset, "", [dataset], len(dataset)),)
    if "DIMENSION_LIST" not in dataset.attrs and "DIMENSION_LABELS" not in dataset.attrs:
        return ()
    return tuple(
        _dimension(dataset, axis.label, _scales(axis), size)
        for axis, size in zip(dataset.dims, dataset.shape, strict=True)
    )


def _scales(axis: Any) -> list[Any]:
    try:
        return axis.values()
    except (RuntimeError, OSError, KeyError, ValueError):  # Copying a dataset leaves its scales behind.
        return []


def _dimension(dataset: Any, label: str, scales: list[Any], size: int) -> Dimension | None:
    names = [label]
    for scale in scales:
        title = "" if is_bare_dimension(scale) else text_of(scale.attrs.get("NAME", ""))
        names += [title, (scale.name or "").rpartition("/")[2]]
    if not (names := [name for name in names if name]):
        return None
    if not scales:
        return Dimension(tuple(names))
    scale = _nearest_coordinate(dataset, scales[0])
    labelled = scale.shape == (size,) and not is_bare_dimension(scale) and not stored_elsewhere(scale)
    return Dimension(tuple(names), scale.name, functools.partial(_labels, scale) if labelled else None)


def _nearest_coordinate(dataset: Any, scale: Any) -> Any:
    """A netCDF group may share a dimension with its parent, and yet have its own labels along it."""
    home, _, name = (scale.name or "").rpartition("/")
    folder = dataset.name.rpartition("/")[0]
    while name and folder.startswith(f"{home}/"):
        nearer = dataset.file.get(f"{folder}/{name}")
        if getattr(nearer, "ndim", 0) == 1 and scale in _scales(nearer.dims[0]):
            return nearer
        folder = folder.rpartition("/")[0]
    return scale


def _labels(scale: Any) -> np.ndarray:
    labels = stored_values(scale, scale.name)
    if labels.dtype.kind in "SO":
        return np.array([text_of(label) for label in labels])
    if "scale_factor" in scale.attrs or "add_offset" in scale.attrs:
        attributes = cf.attributes_in(scale.attrs)
        return cf.cf_variable(scale.name, labels.shape, labels.dtype, labels.copy, attributes, False).read()
    return labels


def is_bare_dimension(dataset: Any) -> bool:
    return dataset.is_scale and text_of(dataset.attrs.get("NAME", "")).startswith(_NETCDF_BARE_DIMENSION)
