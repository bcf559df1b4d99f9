"""What a variable's attributes say its stored numbers mean, by netCDF's and the CF conventions.

xarray masks and unpacks. It leaves out the valid range and netCDF's default fill, and takes no complex
numbers, so those are added around it.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from marc_jax.io.value_warnings import warn_of_values
from marc_jax.io.variables import FileError, Variable, array_variable, complex_parts, text_of

_FILLS = ("_FillValue", "missing_value")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset")

# From netcdf.h. Bytes have too few values to spare one, so netCDF's guide assumes none for them.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def attributes_in(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Those that bear on the numbers. No other is read, since it may be of a type that cannot be."""
    return {key: attributes[key] for key in (*_FILLS, *_LIMITS, *_PACKING, "_Unsigned") if key in attributes}


def default_fill(dtype: np.dtype) -> Any:
    """What netCDF puts in entries of this type that nobody wrote, or None."""
    value = _DEFAULT_FILLS.get(f"{dtype.kind}{dtype.itemsize}")
    return None if value is None else dtype.type(value)


def cf_variable(
    name: str,
    shape: tuple[int, ...],
    dtype: np.dtype,
    read: Callable[..., np.ndarray],
    attributes: Mapping[str, Any],
    netcdf: bool,
) -> Variable:
    """The variable whose `read` gives what the numbers mean, with NaN where they are missing."""
    plain = array_variable(shape, dtype, read)
    if not plain.numeric or not (attributes or netcdf):
        return plain
    encoding = _Encoding(name, dtype, attributes, netcdf)
    return dataclasses.replace(
        plain,
        read=lambda *box: encoding.decode(np.asarray(read(*box))),
        nbytes=math.prod(shape) * encoding.decoded_dtype.itemsize,
        missing_marks=encoding.marks(),
    )


class _Encoding:
    def __init__(self, name: str, dtype: np.dtype, attributes: Mapping[str, Any], netcdf: bool) -> None:
        self.name, self.parts = name, complex_parts(dtype)
        self.is_complex = dtype.kind == "c" or self.parts is not None
        stored = dtype[self.parts[0]] if self.parts else np.empty(0, dtype).real.dtype
        #: The type of one real number as stored, and as meant.
        self.stored = self.meant = stored.newbyteorder("=")
        self.unsigned = text_of(attributes.get("_Unsigned", "")).lower()
        self.unsigned = {"1": "true", "0": "false"}.get(self.unsigned, self.unsigned)
        if stored.kind in "iu" and self.unsigned:
            if self.unsigned not in ("true", "false"):
                raise FileError(f"its _Unsigned is {self.unsigned!r}, neither 'true' nor 'false'")
            self.meant = np.dtype(f"{'u' if self.unsigned == 'true' else 'i'}{stored.itemsize}")
        self.given = {key: _numbers(key, value) for key, value in attributes.items() if key != "_Unsigned"}
        # A float that large is never data, even where xarray has since added a _FillValue of NaN.
        has_default = netcdf and ("_FillValue" not in attributes or stored.kind == "f")
        self.default = default_fill(self.stored) if has_default else None
        self.packing = {key: self.given[key][0] for key in _PACKING if key in self.given}
        if self.is_complex and self.packing.get("add_offset", 0):
            raise FileError("complex with an add_offset, which could apply to one part or to both")
        # CF: packed numbers take the type of scale_factor. Single cannot hold every 32-bit integer.
        floats = [x.dtype for x in (stored.type(0), *self.packing.values()) if x.dtype.kind == "f"]
        narrow = stored.itemsize <= (4 if stored.kind == "f" else 2)
        single = narrow and floats and max(x.itemsize for x in floats) <= 4
        self.real_dtype = np.dtype(np.float32 if single else np.float64)
        self.decoded_dtype = np.result_type(self.real_dtype, np.complex64 if self.is_complex else np.float32)

    def marks(self) -> str:
        marks = [
            f"{key} {', '.join(map(str, self.given[key]))}"
            for key in (*_FILLS, *_LIMITS)
            if key in self.given and not np.isnan(self.given[key]).all()
        ]
        if self.default is not None:
            marks.append("netCDF's default fill, as in entries never written")
        return "; ".join(marks)

    def decode(self, stored: np.ndarray) -> np.ndarray:
        fills = [fill for key in _FILLS for fill in self.given.get(key, ()) if not np.isnan(fill)]
        defaults = [] if self.default is None else [self.default]
        if not self.is_complex:
            if defaults and self.packing and self.stored.kind != "f" and (stored == self.default).any():
                warn_of_values(
                    f"default fill of {self.name}",
                    f"{self.name} holds netCDF's default fill, {self.default}, which is read as missing. If "
                    "packing put a value there, give the variable a _FillValue that no entry has",
                    stacklevel=2,
                )
            return self._real(stored, [fill.real for fill in fills if not fill.imag] + defaults)
        real, imaginary = (stored[key] for key in self.parts) if self.parts else (stored.real, stored.imag)
        # A real fill marks either part. A complex one marks the pair, as does 0, which many a part is.
        pairs = [fill for fill in fills if np.iscomplexobj(fill) or fill == 0]
        either = [fill for fill in fills if not np.iscomplexobj(fill) and fill != 0] + defaults
        joined = np.empty(stored.shape, self.decoded_dtype)
        joined.real, joined.imag = self._real(real, either), self._real(imaginary, either)
        for fill in pairs:
            joined[self._equals(real, fill.real) & self._equals(imaginary, fill.imag)] = np.nan
        return joined

    def _real(self, stored: np.ndarray, fills: list[Any]) -> np.ndarray:
        stored = stored.astype(self.stored, copy=False)
        values = self._unpacked(stored, [fill for fill in fills if self._equals(stored, fill).any()])
        if not self.given.keys() & set(_LIMITS):
            return values
        invalid = self._outside(stored.view(self.meant), self._as_meant)
        # CF states the limits of packed integers as packed. Limits that are not integers may not follow it.
        floating = [key for key in _LIMITS if key in self.given and self.given[key].dtype.kind == "f"]
        if floating and self.packing and self.stored.kind != "f":
            doubtful = invalid != self._outside(values, self.real_dtype.type)
            if (doubtful & ~np.isnan(values)).any():
                raise FileError(
                    f"{self.name} is packed, but its {floating[0]} is not of the packed type, {self.meant}, "
                    "so it could limit the packed or the unpacked values. Store it in that type, or remove it"
                )
        return np.where(invalid, self.real_dtype.type(np.nan), values)

    def _unpacked(self, stored: np.ndarray, fills: list[Any]) -> np.ndarray:
        if not (fills or self.packing or self.meant != self.stored):
            return stored.astype(self.real_dtype, copy=False)
        import xarray

        # xarray takes its precision from these types, and compares fills without converting them.
        attributes: dict[str, Any] = {key: self.real_dtype.type(x) for key, x in self.packing.items()}
        if fills:
            attributes["missing_value"] = np.array([self._as_meant(fill) for fill in fills], self.meant)
        if self.meant != self.stored:
            attributes["_Unsigned"] = self.unsigned
        with warnings.catch_warnings(), np.errstate(over="ignore"):
            warnings.simplefilter("ignore", xarray.SerializationWarning)  # It remarks on a second fill.
            dataset = xarray.Dataset({"values": ("entry", stored.ravel(), attributes)})
            values = xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False)["values"].values
        return values.astype(self.real_dtype, copy=False).reshape(stored.shape)

    def _equals(self, stored: np.ndarray, fill: Any) -> np.ndarray:
        return stored.astype(self.stored, copy=False).view(self.meant) == self._as_meant(fill)

    def _outside(self, values: np.ndarray, convert: Callable[[Any], Any]) -> np.ndarray:
        outside = np.zeros(values.shape, bool)
        for key in {"valid_range", "valid_min"} & self.given.keys():
            outside |= values < convert(self.given[key][0])
        for key in {"valid_range", "valid_max"} & self.given.keys():
            outside |= values > convert(self.given[key][-1])
        return outside

    def _as_meant(self, number: Any) -> Any:
        """An attribute's number, as it would come out if it were stored among the values."""
        if self.stored.kind == "f":
            with np.errstate(over="ignore"):
                return self.stored.type(number)
        limits = np.iinfo(self.stored)
        if limits.min <= number <= limits.max and number == int(number):
            return self.stored.type(number).view(self.meant)
        return number


def _numbers(key: str, value: Any) -> np.ndarray:
    """An attribute as a vector. Some writers store numbers as text."""
    numbers = np.ravel(value)
    if parts := complex_parts(numbers.dtype):
        numbers = numbers[parts[0]].astype(float) + 1j * numbers[parts[1]].astype(float)
    elif numbers.dtype.kind in "SUO":
        try:
            numbers = np.array(text_of(value).replace(",", " ").split(), float)
        except ValueError:
            raise FileError(f"its {key} is {text_of(value)!r}, not a number") from None
    if key in _FILLS and numbers.dtype.kind in "iufc":
        return numbers
    count = 2 if key == "valid_range" else 1
    real = numbers.dtype.kind in "iuf" and len(numbers) == count
    if not real or np.isnan(numbers).any() or (key in _PACKING and np.isinf(numbers).any()):
        raise FileError(f"its {key} is {value}, not {'two real numbers' if count == 2 else 'a real number'}")
    return numbers
