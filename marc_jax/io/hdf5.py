"""The variables of an HDF5 file: plain, netCDF-4, or saved by MATLAB (v7.3) or Octave."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from marc_jax.io import cf
from marc_jax.io.hdf5_dimensions import dimensions_of, is_bare_dimension
from marc_jax.io.hdf5_values import packed_piece_bytes, stored_elsewhere, stored_values
from marc_jax.io.octave import is_octave_variable, octave_fields, octave_parts, octave_variable
from marc_jax.io.units import stated_units
from marc_jax.io.value_warnings import warn_of_values
from marc_jax.io.variables import (
    MAX_NESTING,
    Entries,
    Variable,
    array_variable,
    each_apart,
    text_of,
    unreadable,
)

_MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_NETCDF_ATTRIBUTES = ("_Netcdf4Dimid", "_Netcdf4Coordinates")
_NETCDF_NAMESAKE = "_nc4_non_coord_"


def hdf5_entries(group: Any, from_matlab: bool, prefix: str = "", parents: tuple[Any, ...] = ()) -> Entries:
    # Listed first: a group that yielded only some of its members might hide the weights.
    members, attributes = list(group), list(group.attrs)
    for key in members:
        if key not in ("#refs#", "#subsystem#"):
            name = prefix + text_of(key).removeprefix(_NETCDF_NAMESAKE)
            yield from each_apart(name, _member_entries(group, key, name, from_matlab, (*parents, group)))
    # Budgets and noise are often kept as attributes.
    for key in attributes:
        name = prefix + text_of(key)
        yield from each_apart(name, _attribute_entries(group, key, name, (*parents, group)[0]))


def _noting_file(variable: Variable, parts: list[Any], root: Any) -> Variable:
    """A soft link may lead through an external one, and so out of the file, as may Octave's parts."""
    outside = (x.id.fileno != root.id.fileno or (hasattr(x, "dtype") and stored_elsewhere(x)) for x in parts)
    return dataclasses.replace(variable, in_other_file=True) if any(outside) else variable


def _member_entries(group: Any, key: str, name: str, from_matlab: bool, parents: tuple[Any, ...]) -> Entries:
    import h5py

    external = isinstance(group.get(key, getlink=True), h5py.ExternalLink)
    item = None if external else group.get(key)
    if isinstance(item, h5py.Dataset):
        if not is_bare_dimension(item):
            yield name, _noting_file(_dataset_variable(item, name, from_matlab), [item], parents[0])
    elif isinstance(item, h5py.Datatype):
        return
    elif item is None:
        yield name, unreadable((), "link out of the file" if external else "link that leads nowhere")
    elif "MATLAB_sparse" in item.attrs:
        yield name, unreadable((), "sparse matrix; save full() of it")
    elif item in parents or len(parents) > MAX_NESTING:
        return
    elif not is_octave_variable(item):
        yield from hdf5_entries(item, from_matlab, f"{name}.", parents)
    elif (fields := octave_fields(item)) is not None:
        yield from hdf5_entries(fields, from_matlab, f"{name}.", parents)
    else:
        yield name, _noting_file(octave_variable(item, name), octave_parts(item), parents[0])


def _attribute_entries(group: Any, key: str, name: str, root: Any) -> Entries:
    if key in group:
        return
    attribute = group.attrs.get_id(key)
    if attribute.dtype.kind in "iuf" and attribute.shape is not None:
        variable = array_variable(attribute.shape, attribute.dtype, functools.partial(group.attrs.get, key))
        variable = dataclasses.replace(variable, units=stated_units(group.attrs, f"{key}_"))
        yield name, _noting_file(variable, [group], root)


def _dataset_variable(dataset: Any, name: str, from_matlab: bool) -> Variable:
    matlab_class = text_of(dataset.attrs.get("MATLAB_class", ""))
    from_matlab = from_matlab or bool(matlab_class)
    if dataset.shape is None or dataset.attrs.get("MATLAB_empty", 0):
        return array_variable((0, 0), np.dtype(float), lambda: np.empty((0, 0)), from_matlab)
    # MATLAB stores columns first, so HDF5 sees its axes reversed.
    shape = dataset.shape[::-1] if from_matlab else dataset.shape
    if matlab_class == "char":
        return Variable((), "text", lambda: np.asarray("".join(map(chr, dataset[()].flat))), dataset.nbytes)
    if dataset.dtype.hasobject:
        return unreadable(shape, "cell or struct array" if from_matlab else "text or references")
    if matlab_class and (matlab_class not in _MATLAB_NUMBERS or "MATLAB_object_decode" in dataset.attrs):
        return unreadable((), f"MATLAB {matlab_class}")
    if stored_elsewhere(dataset):
        return unreadable(shape, "data kept in another file")
    attributes = cf.attributes_in(dataset.attrs)
    netcdf = _has_default_fill(dataset)

    def read(*box: slice) -> np.ndarray:
        values = stored_values(dataset, name, box[::-1] if from_matlab else box)
        _warn_of_unwritten(dataset, name, values, attributes, netcdf)
        return values.T if from_matlab else values

    return dataclasses.replace(
        cf.cf_variable(name, shape, dataset.dtype, read, attributes, netcdf),
        from_matlab=from_matlab,
        may_be_reversed=not from_matlab,
        units=stated_units(dataset.attrs),
        dimensions=() if from_matlab else dimensions_of(dataset),
        sliceable=True,
        packed_piece_bytes=packed_piece_bytes(dataset),
    )


def _has_default_fill(dataset: Any) -> bool:
    default = cf.default_fill(dataset.dtype)
    if default is not None and dataset.fillvalue == default:
        return True
    # Unwritten entries do not hold it here, and packing puts the extremes of the data on that very integer.
    if dataset.dtype.kind in "iu" and "scale_factor" in dataset.attrs:
        return False
    return "_NCProperties" in dataset.file.attrs or any(key in dataset.attrs for key in _NETCDF_ATTRIBUTES)


def _warn_of_unwritten(
    dataset: Any, name: str, values: np.ndarray, attributes: dict[str, Any], netcdf: bool
) -> None:
    """HDF5's own fill value may be meant as a value, so it is not taken as missing."""
    if values.dtype.kind not in "iufc":
        return
    fill = dataset.fillvalue
    marks = [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]
    marks += [cf.default_fill(dataset.dtype)] if netcdf else []
    if not np.isfinite(fill) or any(fill in np.ravel(mark).tolist() for mark in marks):
        return
    if not (count := np.count_nonzero(values == fill)):
        return
    lacks_chunks = dataset.chunks is not None and dataset.id.get_num_chunks() < math.prod(
        -(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True)
    )
    if lacks_chunks or fill != 0:
        counted = f"{count:,}" if values.size == dataset.size else f"at least {count:,}"
        warn_of_values(
            f"unwritten entries of {name}",
            f"{counted} entries of {name} equal its HDF5 fill value, {fill:g}, and may never have been "
            "written. They are read as that number; give it as the attribute _FillValue if they are missing",
            stacklevel=2,
        )
