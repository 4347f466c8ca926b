"""Opening NetCDF files as they are stored, and unpacking their numbers."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from pyda._extras import require

if TYPE_CHECKING:
    import xarray as xr

_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_HDF5 = b"\x89HDF\r\n\x1a\n"
# Bytes in each of the classic formats' types, by the type's number.
_TYPE_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def is_netcdf(path: Path) -> bool:
    """Say whether the file starts as a NetCDF file does, whatever its name."""
    with path.open("rb") as file:
        return file.read(8).startswith((*_CLASSIC, _HDF5))


def open_raw(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a NetCDF file lazily, with times not decoded and no mask or scale applied."""
    require("xarray", "io")
    require("netCDF4", "io")
    import xarray as xr

    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, but a NetCDF file is needed")
    with path.open("rb") as file:
        start = file.read(8)
        if start.startswith(_CLASSIC):
            _require_whole(file, path)
    try:
        return xr.open_dataset(
            path.resolve(),
            engine="netcdf4",
            decode_times=False,
            decode_timedelta=False,
            mask_and_scale=False,
            cache=False,
        )
    except (OSError, RuntimeError) as error:
        if not start:
            cause = "is empty, so it is not a NetCDF file: copy or write it again"
        elif start.startswith((*_CLASSIC, _HDF5)):
            cause = "is truncated, damaged or still being written: copy or write it again"
        elif start.startswith(b"GRIB"):
            cause = "is GRIB, not NetCDF: convert it first, for instance with grib_to_netcdf"
        elif start.startswith(b"\x1f\x8b"):
            cause = "is compressed with gzip, not NetCDF: unpack it first"
        else:
            cause = "is not a NetCDF file"
        raise OSError(f"{path} {cause}") from error


def _require_whole(file: BinaryIO, path: Path) -> None:
    """Raise if a classic file is shorter than its header says: the library would read zeros."""
    size = path.stat().st_size
    try:
        needed = _ClassicHeader(file, size).end_of_data()
    except (EOFError, LookupError):
        raise OSError(
            f"{path} is truncated or damaged within its header: copy or write it again"
        ) from None
    if size < needed:
        raise OSError(
            f"{path} is truncated: it has {size:,} of the {needed:,} bytes that its header "
            "describes. Copy or write it again"
        )


class _ClassicHeader:
    """A walk through the header of a CDF-1, CDF-2 or CDF-5 file."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self.file, self.size = file, size
        file.seek(3)
        version = self.number(1)
        self.count_width = 8 if version == 5 else 4
        self.offset_width = 4 if version == 1 else 8

    def number(self, width: int) -> int:
        data = self.file.read(width)
        if len(data) < width:
            raise EOFError
        return int.from_bytes(data, "big")

    def count(self) -> int:
        return self.number(self.count_width)

    def skip_values(self, item_size: int = 1) -> None:
        length = self.count() * item_size
        if length > self.size:
            raise EOFError
        self.file.seek(length + -length % 4, os.SEEK_CUR)

    def named_items(self) -> range:
        self.number(4)  # the list's tag
        return range(self.count())

    def skip_attributes(self) -> None:
        for _ in self.named_items():
            self.skip_values()
            self.skip_values(_TYPE_SIZES[self.number(4)])

    def end_of_data(self) -> int:
        """Return the offset just past the last value of any variable."""
        records = self.count()
        if records == 256**self.count_width - 1:  # a stream, which does not state its length
            records = 0
        lengths = []
        for _ in self.named_items():
            self.skip_values()
            lengths.append(self.count())
        self.skip_attributes()
        ends, in_record = [0], []
        for _ in self.named_items():
            self.skip_values()
            shape = [lengths[self.count()] for _ in range(self.count())]
            self.skip_attributes()
            size = _TYPE_SIZES[self.number(4)] * math.prod(n for n in shape if n)
            self.count()  # the stated size, which overflows in large files
            begin = self.number(self.offset_width)
            if shape and shape[0] == 0:
                in_record.append((begin, size))
            else:
                ends.append(begin + size)
        # Records are padded to four bytes, unless they hold one variable only.
        stride = sum(size + (-size % 4 if len(in_record) > 1 else 0) for _, size in in_record)
        if records:
            ends += [begin + (records - 1) * stride + size for begin, size in in_record]
        return max(ends)


def unpack(variable: xr.DataArray) -> NDArray[np.floating[Any]]:
    """Return a raw variable's values as a new array of floats, with NaN where they are missing.

    Plain float32 stays float32, and all else becomes float64.
    """
    try:
        stored = variable.to_numpy()
    except (OSError, RuntimeError) as error:
        source = variable.encoding.get("source", "the file")
        raise OSError(
            f"{source} is damaged: {variable.name!r} cannot be read ({error}). "
            "Copy or write it again"
        ) from error
    if stored.dtype.kind not in "biuf":
        raise TypeError(f"{variable.name!r} holds {stored.dtype}, but numbers are needed")
    attributes = variable.attrs
    raw = stored
    if stored.dtype.kind in "iu" and "_Unsigned" in attributes:
        kind = "u" if str(attributes["_Unsigned"]).lower() == "true" else "i"
        raw = stored.astype(f"{kind}{stored.dtype.itemsize}")

    def as_raw(name: str) -> NDArray[Any]:
        return _in_type_of(raw, stored.dtype, attributes.get(name, ()))

    scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    scale, offset = float(np.ravel(scale)[0]), float(np.ravel(offset)[0])
    packed = scale != 1 or offset != 0
    single = raw.dtype.kind == "f" and raw.dtype.itemsize <= 4 and not packed
    values: NDArray[np.floating[Any]] = raw.astype(np.float32 if single else np.float64)
    if packed:
        values *= scale
        values += offset

    marks = [*as_raw("_FillValue"), *as_raw("missing_value")]
    # Bytes have no default fill: with so few values, each may be data.
    if "_FillValue" not in attributes and stored.dtype.itemsize > 1:
        default = require("netCDF4", "io").default_fillvals.get(stored.dtype.str[1:], ())
        marks += list(_in_type_of(raw, stored.dtype, default))
    for mark in marks:
        if not np.isnan(mark):
            values[raw == mark] = np.nan

    bounds = as_raw("valid_range")
    lowest, highest = [*bounds[:1], *as_raw("valid_min")], [*bounds[1:], *as_raw("valid_max")]
    for limits, outside, sign in ((lowest, np.less, -1), (highest, np.greater, 1)):
        for limit in limits:
            # Limits are meant to be packed, but reanalyses give them unpacked, as floats.
            if packed and raw.dtype.kind != "f" and limit.dtype.kind == "f":
                values[outside(values, limit + sign * abs(scale) / 2)] = np.nan
            else:
                values[outside(raw, limit)] = np.nan
    return values


def _in_type_of(raw: NDArray[Any], stored: np.dtype[Any], attribute: Any) -> NDArray[Any]:
    """Return an attribute's numbers as they would appear among the `raw` values."""
    numbers = np.ravel(attribute)
    if numbers.dtype.kind not in "iuf":  # some writers store the number as text
        try:
            numbers = numbers.astype(np.float64)
        except ValueError:
            return np.empty(0)
    if raw.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return numbers.astype(raw.dtype)
    if raw.dtype != stored and numbers.dtype.kind in "iu":
        return numbers.astype(raw.dtype)
    return numbers
