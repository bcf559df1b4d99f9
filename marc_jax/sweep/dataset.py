"""results.nc as an xarray Dataset that does not hold it open, and never gives another run's numbers."""

import contextlib
import dataclasses
import json
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import xarray
from xarray.backends import BackendArray, BackendEntrypoint, H5NetCDFStore
from xarray.core import indexing

from marc_jax.sweep.attributes import variable_attributes
from marc_jax.sweep.chunks import FIELDS, FLAGS
from marc_jax.sweep.config import config_from_mapping
from marc_jax.sweep.formats import ADDED_IN_2, stored_variable
from marc_jax.sweep.store import DIGEST

#: A file up to this size is copied, to a temporary file or to memory, so that its dataset outlives it.
_COPIED_BYTES, _BYTES_IN_MEMORY = 2**28, 2**20


def open_dataset(path: Path) -> xarray.Dataset:
    return xarray.open_dataset(path.resolve(), engine=_Backend)


class _Backend(BackendEntrypoint):
    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xarray.Dataset:
        path = Path(filename_or_obj)
        # HDF5 takes no lock on a Python file, and none is needed: a sweep never writes results.nc in place.
        with path.open("rb") as stream:
            with h5py.File(stream, "r") as file:
                source = _Source(path, _fingerprint(file, stream))
            if os.fstat(stream.fileno()).st_size <= _COPIED_BYTES:
                source.keep_copy(stream)
            stream.seek(0)
            with contextlib.closing(H5NetCDFStore.open(stream)) as store:
                stored, attributes = store.load()
                variables = {name: _detached(name, variable, source) for name, variable in stored.items()}
        if attributes["format_version"] == 1:
            variables |= _absent_from_format_1(variables["objective"], attributes["config"], source)
        attributes = {name: value for name, value in attributes.items() if name != DIGEST}
        return xarray.decode_cf(xarray.Dataset(variables, attrs=attributes))


def _detached(name: str, variable: xarray.Variable, source: "_Source") -> xarray.Variable:
    """`variable` without its open file: results are read from `source` on use, and labels now."""
    values: Any
    if name in FIELDS:
        values = indexing.LazilyIndexedArray(_StoredArray(source, name, variable.shape, variable.dtype))
    else:
        values = variable.values
    encoding = variable.encoding | {"source": str(source.path)}
    return xarray.Variable(variable.dims, values, variable.attrs, encoding)


def _absent_from_format_1(objective: xarray.Variable, config_text: str, source: "_Source") -> dict[str, Any]:
    config = config_from_mapping(json.loads(config_text))
    variables = {}
    for name in ADDED_IN_2:
        dtype = np.dtype(np.int8 if name in FLAGS else objective.dtype)
        values = indexing.LazilyIndexedArray(_StoredArray(source, name, objective.shape, dtype))
        variables[name] = xarray.Variable(objective.dims, values, variable_attributes(config, name))
    return variables


@dataclasses.dataclass
class _Source:
    """The results that a dataset was opened on."""

    path: Path
    fingerprint: object
    copy: IO[bytes] | None = None

    def keep_copy(self, stream: IO[bytes]) -> None:
        """Without room for the copy, the dataset depends on its file, as a large one does."""
        copy = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        stream.seek(0)
        try:
            shutil.copyfileobj(stream, copy)
            copy.flush()
        except OSError:
            with contextlib.suppress(OSError):
                copy.close()
        else:
            self.copy = copy
            weakref.finalize(self, copy.close)

    def __deepcopy__(self, memo: object) -> "_Source":
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"copy": None}

    @contextlib.contextmanager
    def open(self) -> Iterator[h5py.File]:
        with contextlib.ExitStack() as stack:
            if self.copy is not None:
                yield stack.enter_context(h5py.File(self.copy, "r"))
                return
            advice = "call open_sweep again, and .load() a dataset that must outlive its file"
            try:
                stream = stack.enter_context(self.path.open("rb"))
            except FileNotFoundError as error:
                cause = f"moved or deleted since this dataset was opened; {advice}"
                raise FileNotFoundError(error.errno, cause, str(self.path)) from None
            file = stack.enter_context(h5py.File(stream, "r"))
            if _fingerprint(file, stream) != self.fingerprint:
                raise ValueError(f"{self.path} was replaced since this dataset was opened; {advice}")
            yield file


def _fingerprint(file: h5py.File, stream: IO[bytes]) -> object:
    if DIGEST in file.attrs:
        return file.attrs[DIGEST]
    # Earlier releases stored no digest.
    status = os.fstat(stream.fileno())
    return file.attrs.get("config"), status.st_size, status.st_mtime_ns


class _StoredArray(BackendArray):
    def __init__(self, source: _Source, name: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.source, self.name, self.shape, self.dtype = source, name, shape, dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        with self.source.open() as file:
            return np.asarray(stored_variable(file, self.name)[key], self.dtype)
