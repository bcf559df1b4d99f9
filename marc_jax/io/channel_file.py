"""A problem file whose realisations are read a span at a time, as a sweep does."""

import hashlib
import inspect
import math
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from marc_jax.io.conversion import assembled_problem
from marc_jax.io.placement import Placement
from marc_jax.io.plan import Request, advice_on_limits, planned
from marc_jax.io.precision import in_precision
from marc_jax.io.problems import load_problem
from marc_jax.io.revisits import Stamp, release_cache, revisit
from marc_jax.io.spans import boxes, gathered
from marc_jax.io.variables import Variable
from marc_jax.model.named_axes import SPANS
from marc_jax.model.problem import Problem
from marc_jax.model.validation import check_count

__all__ = ["ChannelFile", "file_digest", "release_cache"]

_FIRST_INDEX = re.compile(r"(\w+)\[(\d+)(.*?)\]")


class ChannelFile:
    """The realisations of `load_problem(path, **options)`, with its batch axes flattened in C order.

    It holds no open file, and of the file's values only those that all realisations share. `max_gib` limits
    one read, and what must be unpacked whole for it.

    Attributes:
        variables: the name in the file of each field that is read from it.
    """

    def __init__(self, path: str | os.PathLike[str], **options: Any) -> None:
        arguments = inspect.signature(load_problem).bind(path, **options)
        arguments.apply_defaults()
        request = Request.of(**arguments.kwargs)
        self._stamp, self._max_gib, self._limits = Stamp.of(path), request.max_gib, request.implicit_limits
        with revisit(self._stamp, self._max_gib) as variables, advice_on_limits(self._limits):
            plan, fields = planned(variables, request, lambda fields: self._check_unpacking(fields, request))
            _check_self_contained(plan.found, variables)
            links = list(fields)[:3]
            sd, sr = (plan.placements[link].shape for link in links[:2])
            self._batch, self._conversions = sd[:-2], plan.conversions
            #: What is read with each span, and what is converted and placed already.
            self._placements: dict[str, Placement] = {}
            self._ready: dict[str, np.ndarray] = {}
            for field, variable in fields.items():
                placement = _with_every_axis(field, plan.placements[field], len(sd) - 2, len(sr) > len(sd))
                varies = math.prod(placement.shape[: len(self._batch)]) > 1
                if field in links or (varies and field in plan.found):
                    self._placements[field] = placement
                else:
                    self._ready[field] = placement.apply(
                        plan.conversions[field].apply(variable.read(), variable)
                    )
        self._row_bytes = sum(
            x.nbytes // math.prod(self._placements[field].shape[: len(self._batch)])
            for field, x in fields.items()
            if field in self._placements
        )
        self.path, self.variables, self.block_size = self._stamp.path, plan.found, plan.block_size
        self.realisations, (self.sources, self.subcarriers) = math.prod(self._batch), sd[-2:]
        self.relays = sr[-3] if len(sr) > len(sd) else 1

    def read(self, start: int, stop: int, dtype: Any, *, padded_to: int | None = None) -> Problem:
        """Realisations `start:stop` on one batch axis, with the last repeated to make `padded_to`."""
        check_count("start", start, least=0, most=self.realisations - 1)
        check_count("stop", stop, least=start + 1, most=self.realisations)
        rows = stop - start if padded_to is None else padded_to
        check_count("padded_to", rows, least=stop - start)
        if dtype not in ("float32", "float64", np.float32, np.float64):
            raise ValueError(f"dtype must be float32 or float64, got {dtype!r}")
        self._check_held(rows * self._row_bytes, f"{rows:,} realisations take", "Read fewer at a time")
        with revisit(self._stamp, self._max_gib) as variables, advice_on_limits(self._limits):
            arrays = {field: self._rows(field, variables, start, stop, rows) for field in self._conversions}
            try:
                problem = assembled_problem(arrays, self.block_size)
            except ValueError as error:
                raise ValueError(self._with_index_in_batch(str(error), start)) from None
        try:
            return in_precision(problem, np.dtype(dtype).name)
        except ValueError as error:
            raise ValueError(f"{self.path}: in realisations {start:,} to {stop - 1:,}, {error}") from None

    def _rows(
        self, field: str, variables: Mapping[str, Variable], start: int, stop: int, rows: int
    ) -> np.ndarray:
        """A new array, so that nothing that is kept is shared with the caller."""
        filled, array = 0, None
        for box in boxes(start, stop, self._batch):
            part, sizes = self._part(field, variables, box), [along.stop - along.start for along in box]
            each = part.shape[len(box) :]
            array = np.empty((rows, *each), part.dtype) if array is None else array
            array[filled : filled + math.prod(sizes)].reshape((*sizes, *each))[...] = part
            filled += math.prod(sizes)
        assert array is not None
        array[filled:] = array[filled - 1]
        return array

    def _part(self, field: str, variables: Mapping[str, Variable], box: tuple[slice, ...]) -> np.ndarray:
        """`box` of the batch, ready to broadcast along the axes that the field lacks."""
        if (ready := self._ready.get(field)) is not None:
            cuts = [along if size > 1 else slice(None) for along, size in zip(box, ready.shape, strict=False)]
            return np.asarray(ready[tuple(cuts)])
        variable, placement = variables[self.variables[field]], self._placements[field]
        indices = placement.stored_indices(box)
        entries = self._conversions[field].apply(gathered(variable.read, indices), variable, indices)
        return placement.oriented(entries)

    def _with_index_in_batch(self, message: str, start: int) -> str:
        """`Problem` reports what overflows, by its index in the span."""
        if not (match := _FIRST_INDEX.match(message)):
            return message
        batch = ", ".join(map(str, np.unravel_index(start + int(match[2]), self._batch)))
        return f"{match[1]}[{(batch + match[3]).lstrip(', ')}]{message[match.end() :]}"

    def _check_unpacking(self, fields: Mapping[str, Variable], request: Request) -> None:
        stored = {field: variable for field, variable in fields.items() if field not in request.given}
        self._check_held(
            sum(variable.nbytes for variable in stored.values() if not variable.sliceable),
            "its format cannot be read in pieces, and it unpacks to",
            "Save it as HDF5 (in MATLAB, with save -v7.3)",
        )
        for field, variable in stored.items():
            self._check_held(
                variable.packed_piece_bytes,
                f"{field} is compressed in HDF5 chunks that each unpack to",
                "Store it in smaller ones",
            )

    def _check_held(self, nbytes: int, subject: str, advice: str) -> None:
        if nbytes > self._max_gib * 2**30:
            raise ValueError(
                f"{subject} {nbytes / 2**30:,.4g} GiB, above the limit of {self._max_gib:g} GiB. "
                f"{advice}, or raise max_gib"
            )


def file_digest(path: str | os.PathLike[str]) -> str:
    """The SHA-256 of the file's content, in hexadecimal."""
    with Stamp.of(path).unchanged(), open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _check_self_contained(found: Mapping[str, str], variables: Mapping[str, Variable]) -> None:
    for name in found.values():
        if variables[name].in_other_file:
            raise ValueError(
                f"{name} is reached through a link to another file, in which a change would go unnoticed. "
                "Copy it into this file, or read that one"
            )


def _with_every_axis(field: str, placement: Placement, batch_axes: int, has_relay_axis: bool) -> Placement:
    """With the leading axes of length 1 that broadcasting would add."""
    ndim = batch_axes + len(set(SPANS[field]) & set("RKN" if has_relay_axis else "KN"))
    return placement[(None,) * (ndim - placement.ndim)]
