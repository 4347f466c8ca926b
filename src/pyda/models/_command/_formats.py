"""The files in which a state goes to an external program and comes back.

A reader returns the numbers as a vector, or raises ValueError with what is wrong with the file.
"""

import codecs
import re
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyda._base import _extras
from pyda._base._classic_netcdf import require_whole
from pyda._base._types import Array
from pyda.models._command._cut_text import ends_inside_a_number

# Fortran writes D or Q for E, and leaves the letter out of an exponent of three digits.
_EXPONENT = re.compile(rb"(?<=[\d.])(?:[DdQq](?=[+-]?\d)|(?=[+-]\d{3}$))")
_REPEATED = re.compile(rb"(\d{1,18})\*(.+)")
# Far above any real layout, so that a runaway program's file is refused without being read.
_MOST_BYTES_PER_NUMBER = 256
_SPARE_BYTES = 2**20

_VARIABLE = "state"
_NEVER_WRITTEN = 9.969209968386869e36  # NetCDF's default fill value, single or double
_netcdf_lock = threading.Lock()  # the C library is not thread-safe


class Format(NamedTuple):
    """How to write a state, and how to read what became of it."""

    suffix: str
    write: Callable[[Path, Array], object]
    read: Callable[[Path, Array], NDArray[Any]]


def _write_text(path: Path, state: Array) -> None:
    path.write_text("\n".join(map(repr, state.tolist())) + "\n", encoding="ascii")


def _read_text(path: Path, initial: Array) -> Array:
    n = initial.size
    if (size := path.stat().st_size) > _MOST_BYTES_PER_NUMBER * n + _SPARE_BYTES:
        raise ValueError(f"it has {size} bytes, far too many for {n} numbers")
    text = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = text.decode("utf-16").encode()
    words = text.replace(b",", b" ").split()
    try:
        values = np.fromiter(map(float, words), np.float64, len(words))
    except ValueError:
        values = _fortran_numbers(words, n)
    # An entry that comes back as it went in, such as a parameter, has lost nothing.
    changed = values.size == n and values[-1] != initial[-1]
    if changed and ends_inside_a_number(text, words, float(values[-1])):
        raise ValueError(
            f"it seems to be cut inside its last number, {words[-1][:40].decode()!r}, which is "
            "shorter than the others and has no line end. If it is whole, end it with one"
        )
    return values


def _fortran_numbers(words: list[bytes], n: int) -> Array:
    numbers: list[float] = []
    for word in words:
        repeated = _REPEATED.fullmatch(word)
        count, number = (int(repeated[1]), repeated[2]) if repeated else (1, word)
        try:
            value = float(_EXPONENT.sub(b"e", number))
        except ValueError:
            shown = word[:40].decode(errors="replace")
            raise ValueError(f"entry {len(numbers)} is {shown!r}, which is no number") from None
        if len(numbers) + count > n:
            raise ValueError(f"it holds more than {n} numbers")
        numbers += [value] * count
    return np.array(numbers)


def _read_raw(path: Path, initial: Array) -> Array:
    n = initial.size
    if (size := path.stat().st_size) != 8 * n:
        hints = {
            8 * n + 8: " (if those are Fortran's record marks, open it with access='stream')",
            4 * n: " (is it in single precision?)",
        }
        raise ValueError(f"it has {size} bytes, not {8 * n} for {n} float64{hints.get(size, '')}")
    return np.fromfile(path, np.float64)


def _read_npy(path: Path, _: Array) -> NDArray[Any]:
    # A map cannot hold objects, so nothing is unpickled, and a wrong size costs no memory.
    return np.ravel(np.lib.format.open_memmap(path, "r"))


def _write_netcdf(path: Path, state: Array) -> None:
    from scipy.io import netcdf_file

    with netcdf_file(path, "w", version=2) as file:
        file.createDimension("n", state.size)
        file.createVariable(_VARIABLE, "d", ("n",))[:] = state


def _read_netcdf(path: Path, _: Array) -> NDArray[Any]:
    from scipy.io import netcdf_file

    with path.open("rb") as stream:
        start = stream.read(4)
        if start in {b"CDF\x01", b"CDF\x02", b"CDF\x05"}:
            require_whole(stream, path)
        if start in {b"CDF\x01", b"CDF\x02"}:  # SciPy reads these, so they need no extra
            stream.seek(0)
            with netcdf_file(stream, mmap=False, maskandscale=True) as file:
                return _state_in(file.variables)
    with _netcdf_lock, _extras.require("netCDF4", "io").Dataset(path) as file:
        return _state_in(file.variables)


def _state_in(variables: dict[str, Any]) -> NDArray[Any]:
    if _VARIABLE not in variables:
        raise ValueError(f"it has no variable {_VARIABLE!r}, only {list(variables)}")
    values = np.ma.ravel(variables[_VARIABLE][:])
    missing = np.ma.getmaskarray(values) | (values.data == _NEVER_WRITTEN)
    return np.where(missing, np.nan, values.data)


FORMATS = {
    "text": Format(".txt", _write_text, _read_text),
    "raw": Format(".bin", lambda path, state: path.write_bytes(state.tobytes()), _read_raw),
    "npy": Format(".npy", np.save, _read_npy),
    "netcdf": Format(".nc", _write_netcdf, _read_netcdf),
}


def read_result(form: Format, path: Path, initial: Array) -> NDArray[Any]:
    """Return what the program made of `initial`, or raise ValueError with what it did instead."""
    if not path.is_file():
        raise ValueError(f"wrote no {path.name}")
    try:
        values = form.read(path, initial)
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # a damaged header makes the libraries raise almost anything
        raise ValueError(f"wrote an unusable {path.name}: {error}") from error
    if values.dtype.kind not in "fiu":
        raise ValueError(f"wrote {values.dtype} to {path.name}, not real numbers")
    if values.size != initial.size:
        raise ValueError(f"wrote {values.size} numbers to {path.name}, not {initial.size}")
    bad = ~np.isfinite(values) & ~np.isnan(initial)  # land goes in as NaN, and may come back so
    if bad.any():
        raise ValueError(f"wrote {values[bad.argmax()]} to {path.name} (entry {bad.argmax()})")
    return np.array(values, np.float32 if values.dtype.char == "f" else np.float64)
