"""results.nc: written a chunk at a time, and opened lazily."""

import contextlib
import dataclasses
import hashlib
import itertools
import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from marc_jax.channels.scenario import SIZES
from marc_jax.io.hdf5_file import open_hdf5, system_error
from marc_jax.sweep.attributes import variable_attributes
from marc_jax.sweep.chunks import FIELDS, FLAGS, Chunk, Point
from marc_jax.sweep.config import SweepConfig, identity
from marc_jax.sweep.config_values import value_text
from marc_jax.sweep.formats import FORMAT_VERSION, check_format
from marc_jax.sweep.inputs import NO_DIGESTS, Digests
from marc_jax.sweep.outputs import write_output
from marc_jax.sweep.store import DIGEST, INPUTS, MANIFEST, NO_ROOM, RESULTS

if TYPE_CHECKING:
    import xarray

_HEADER_BYTES = 2**16
#: The type and the fill value of each variable that is not a float.
_WHOLE_NUMBERS: dict[str, tuple[str, Any]] = {
    "iterations": ("int32", -1),
    **dict.fromkeys(FLAGS, ("int8", None)),
}


def open_sweep(folder: str | os.PathLike[str]) -> "xarray.Dataset":
    """A finished sweep's results. Values are read on use; `.load()` reads them all.

    The dataset leaves results.nc closed. It gives the numbers that it was opened on, or else an error.

    Pick a method with a mapping, `results.sel({"method": "dual"})`. xarray takes the keyword in
    `sel(method="dual")` for its own option, and selects nothing.
    """
    from marc_jax.sweep.dataset import open_dataset

    with read_results(Path(folder)):
        return open_dataset(Path(folder) / RESULTS)


def has_results(folder: Path, digests: Digests = NO_DIGESTS) -> bool:
    """False if results.nc is missing, damaged or from other code.

    An error that says nothing about its contents is raised.
    """
    try:
        with read_results(folder) as file:
            stored = Digests(**json.loads(file.attrs[INPUTS])) if INPUTS in list(file.attrs) else NO_DIGESTS
            return stored == digests
    except ValueError:
        return False


@contextlib.contextmanager
def read_results(folder: Path) -> Iterator[Any]:
    """results.nc as an HDF5 file, whose slices cost far less than xarray's."""
    path = folder / RESULTS
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(open_hdf5(path))
            # Unlike `get`, these do not take a failed read for a missing name.
            version = file.attrs["format_version"] if "format_version" in list(file.attrs) else None
        except (FileNotFoundError, NotADirectoryError):
            if (folder / MANIFEST).exists():
                raise ValueError(f"the sweep in {folder} has not finished; run it again to resume") from None
            raise ValueError(f"{folder} is not a sweep's folder: it has no {RESULTS}") from None
        except (OSError, KeyError, RuntimeError) as error:
            damage = ValueError(f"{path} cannot be read ({error}); run the sweep again to rebuild it")
            raise system_error(error, path) or damage from None
        if version is None:
            raise ValueError(f"{path} was not written by a sweep")
        check_format(np.asarray(version).item(), path)
        try:
            yield file
        except (KeyError, RuntimeError) as error:
            raise system_error(error, path) or error from None


def write_results(
    folder: Path, config: SweepConfig, digests: Digests, points: Sequence[Point], chunks: Iterable[Chunk]
) -> None:
    import h5netcdf

    with write_output(folder / RESULTS) as temporary, _room_for(temporary, _most_bytes(config, points)):
        with open_hdf5(temporary, "w", h5netcdf.File) as file:
            _define(file, config, points)
            if digests != NO_DIGESTS:
                file.attrs[INPUTS] = json.dumps(digests._asdict())
        versions: dict[str, set[str]] = {}
        digest = hashlib.sha256(json.dumps(identity(config)).encode())
        with open_hdf5(temporary, "r+") as file:
            variables = {name: file[name] for name in FIELDS}
            for span, arrays, libraries in chunks:
                where = (slice(None), slice(None), *points[span.point].index, slice(span.start, span.stop))
                for name, array in arrays.items():
                    variable = variables[name]
                    variable[where + tuple(map(slice, array.shape[3:]))] = array.astype(variable.dtype)
                    digest.update(array.tobytes())
                for library, version in libraries.items():
                    versions.setdefault(library, set()).add(version)
            file.attrs[DIGEST] = digest.hexdigest()
            file.attrs["versions"] = json.dumps({name: ", ".join(sorted(v)) for name, v in versions.items()})


def _most_bytes(config: SweepConfig, points: Sequence[Point]) -> int:
    floats = 4 + max(point.scenario.sources for point in points)
    solutions = len(points) * len(config.protocols) * len(config.methods) * config.realisations
    text = sum(
        64 * len(config.protocols) * len(config.methods) + sum(map(len, point.skipped.values()))
        for point in points
    )
    return solutions * (floats * np.dtype(config.precision).itemsize + 4 + len(FLAGS)) + text + _HEADER_BYTES


@contextlib.contextmanager
def _room_for(path: Path, size: int) -> Iterator[None]:
    """HDF5 can crash the process on a full disk, so try for the room first."""
    if hasattr(os, "posix_fallocate"):
        with path.open("wb") as file:
            try:
                os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                if error.errno in NO_ROOM:
                    raise
    try:
        yield
    except RuntimeError as error:
        if number := re.search(r"errno = (\d+)", str(error)):
            raise OSError(int(number[1]), os.strerror(int(number[1])), str(path)) from None
        raise


def _define(file: Any, config: SweepConfig, points: Sequence[Point]) -> None:
    import h5py

    text = h5py.string_dtype()
    file.attrs["format_version"] = FORMAT_VERSION
    file.attrs["comment"] = 'Select with .sel({"method": NAME}); xarray ignores .sel(method=NAME).'
    file.attrs["config"] = json.dumps(dataclasses.asdict(config))
    coordinates = {
        "protocol": np.array(config.protocols, text),
        "method": np.array(config.methods, text),
        **{name: _coordinate(name, values, text) for name, values in config.axes.items()},
        "source": np.arange(max(point.scenario.sources for point in points)),
    }
    # Realisations get no coordinate, which xarray would load whole.
    file.dimensions = {name: len(v) for name, v in coordinates.items()} | {"realisation": config.realisations}
    for name, values in coordinates.items():
        file.create_variable(name, (name,), values.dtype, data=values)

    over = ("protocol", "method", *config.axes)
    pairs = itertools.product(config.protocols, config.methods)
    reasons = np.array([[point.skipped.get(pair, "") for point in points] for pair in pairs], text)
    reasons = reasons.reshape([len(coordinates[name]) for name in over])
    if (reasons == reasons[0]).all():
        # As released: programs read one reason for each method and point.
        over, reasons = over[1:], reasons[0]
    skipped = file.create_variable("skipped", over, text, data=reasons)
    skipped.attrs["long_name"] = "why the method could not run; empty where it ran"

    for name in FIELDS:
        dimensions = ("protocol", "method", *config.axes, "realisation")
        if name == "user_rates":
            dimensions += ("source",)
        dtype, fill = _WHOLE_NUMBERS.get(name, (config.precision, np.nan))
        variable = file.create_variable(name, dimensions, dtype, fillvalue=fill)
        variable.attrs.update(variable_attributes(config, name))


def is_numeric(values: Iterable[Any]) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


def _coordinate(name: str, values: Sequence[Any], text: np.dtype) -> np.ndarray:
    if is_numeric(values):
        return np.array(values, np.int64 if name in SIZES else np.float64)
    return np.array([value_text(value) for value in values], text)
