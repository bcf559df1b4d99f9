"""The variables of a netCDF file in the classic formats, which are not HDF5."""

import contextlib
import dataclasses
import functools
import traceback
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from marc_jax.io import cf
from marc_jax.io.units import stated_units
from marc_jax.io.variables import Dimension, Entries, array_variable, each_apart, text_of


def netcdf3_entries(path: Path, stack: contextlib.ExitStack) -> Entries:
    dataset = stack.enter_context(_open(path))
    for name in map(str, dataset.variables):
        yield from each_apart(name, _variable_entries(dataset, name))
    for name, value in dataset.attrs.items():
        if (array := np.asarray(value)).dtype.kind in "iuf" and name not in dataset.variables:
            variable = array_variable(array.shape, array.dtype, array.copy)
            yield name, dataclasses.replace(variable, units=stated_units(dataset.attrs, f"{name}_"))


def _open(path: Path) -> Any:
    import xarray

    try:
        return xarray.open_dataset(path, engine="scipy", decode_cf=False, cache=False)
    except Exception as error:
        # The traceback holds SciPy's half-read file, which would stay open and warn at some later time.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            link: BaseException | None = error
            while link is not None:
                traceback.clear_frames(link.__traceback__)
                link = link.__context__
        raise


def _variable_entries(dataset: Any, name: str) -> Entries:
    stored = dataset.variables[name]
    attributes = cf.attributes_in(stored.attrs)
    variable = cf.cf_variable(
        name, stored.shape, stored.dtype, lambda *box: stored[box].to_numpy(), attributes, netcdf=True
    )
    dimensions = tuple(
        Dimension((dim,), dim, functools.partial(_labels, dataset, dim) if dim in dataset.variables else None)
        for dim in stored.dims
    )
    yield (
        name,
        dataclasses.replace(
            variable, units=stated_units(stored.attrs), dimensions=dimensions, sliceable=True
        ),
    )


def _labels(dataset: Any, dim: str) -> np.ndarray:
    labels = dataset.variables[dim].to_numpy()
    # Text is stored as rows of letters.
    return np.array([text_of(b"".join(row)) for row in labels]) if labels.ndim > 1 else labels
