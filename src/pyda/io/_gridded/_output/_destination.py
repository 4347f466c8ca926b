"""Where an analysis's files go, and writing them in the form that the input had."""

from __future__ import annotations

import errno
import os
import re
import shutil
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyda._base import _files
from pyda._base._extras import require

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
_PLACEHOLDER = re.compile(r"\{(stem|member)(?::(0?\d*d?))?\}")


@dataclass(frozen=True)
class Destination:
    """The file of the analysis, or one for each part of the ensemble, and those beside it."""

    fields: list[Path]
    statistics: Path
    observations: Path
    split: bool

    @classmethod
    def of(cls, output: str | os.PathLike[str], names: Sequence[str]) -> Destination:
        """Fill in ``{stem}`` and ``{member}`` for the parts with these names."""
        pattern = os.fspath(output)
        whole = Path(_PLACEHOLDER.sub("ensemble", pattern))
        if pattern.endswith(os.sep) or whole.is_dir():
            raise IsADirectoryError(f"{pattern} is a folder: name a file, as in analysis.nc")
        split = bool(_PLACEHOLDER.search(pattern))

        def fill(number: int, name: str) -> Path:
            def value(found: re.Match[str]) -> str:
                return Path(name).stem if found[1] == "stem" else format(number, found[2] or "")

            return Path(_PLACEHOLDER.sub(value, pattern))

        fields = [fill(k, name) for k, name in enumerate(names, 1)] if split else [whole]
        if len(set(fields)) < len(fields):
            raise ValueError(f"{pattern} gives several members the same name: use {{member}} in it")
        stem = whole.stem if whole.suffix in {".nc", ".nc4", ".cdf"} else whole.name
        beside = (
            whole.with_name(f"{stem}_statistics.nc"),
            whole.with_name(f"{stem}_observations.csv"),
        )
        return cls(fields, *beside, split)

    @property
    def paths(self) -> list[Path]:
        """All the files. The first is the last to appear."""
        return [*self.fields, self.statistics, self.observations]

    def check(self, inputs: Sequence[Path], *, overwrite: bool) -> None:
        """Raise if writing would destroy something, or is bound to fail."""
        for path in self.paths:
            if path.exists() and any(given.exists() and path.samefile(given) for given in inputs):
                raise FileExistsError(
                    f"{path} is an input, and inputs are never overwritten: choose another name"
                )
            if path.exists() and not (path.is_file() or path.is_dir()):
                raise OSError(f"{path} is not an ordinary file: choose another name")
            folder = next(parent for parent in path.absolute().parents if parent.exists())
            if not folder.is_dir():
                raise NotADirectoryError(f"cannot write {path}: {folder} is not a folder")
            if not os.access(folder, os.W_OK | os.X_OK):
                raise PermissionError(f"cannot write {path}: no permission to write in {folder}")
        _files.require_absent(self.paths, overwrite=overwrite)


def format_of(dataset: xr.Dataset) -> str:
    """Return the NetCDF format of the file that a Dataset was read from."""
    try:
        with require("netCDF4", "io").Dataset(Path(dataset.encoding["source"]).resolve()) as file:
            if file.groups:
                groups = ", ".join(file.groups)
                warnings.warn(f"groups are neither analysed nor copied: {groups}", stacklevel=3)
            return str(file.data_model)
    except (KeyError, OSError):
        return "NETCDF4"


def prepared(dataset: xr.Dataset, file_format: str) -> tuple[xr.Dataset, Any, set[Any]]:
    """Return a copy to which xarray will add no attributes, its format and its unlimited dims."""
    dataset = _in_stored_order(dataset).copy()
    from_file = "source" in dataset.encoding
    unlimited = {dim for dim in dataset.encoding.get("unlimited_dims", ()) if dim in dataset.dims}
    for name, variable in dataset.variables.items():
        described = {**variable.encoding, **variable.attrs}
        if "_FillValue" not in described and (from_file or name in dataset.coords):
            variable.encoding["_FillValue"] = None
        if "_FillValue" in variable.attrs:
            variable.encoding.pop("_FillValue", None)
        if "coordinates" not in described and "source" in variable.encoding:
            variable.encoding["coordinates"] = None
        if unlimited & set(variable.dims[1:]):  # which only NetCDF-4 allows
            file_format = "NETCDF4"
    return dataset, file_format, unlimited


def write_netcdf(dataset: xr.Dataset, path: Path, file_format: Any) -> None:
    """Write a Dataset without the attributes that xarray would add of its own accord."""
    dataset, file_format, unlimited = prepared(dataset, file_format)
    if not file_format.startswith("NETCDF3"):
        dataset.to_netcdf(path, format=file_format, engine="netcdf4", unlimited_dims=unlimited)
        if _decoded_times(dataset):
            with require("netCDF4", "io").Dataset(path, "a") as file:
                respell_times(file, dataset)
        return
    # The library crashes after it fails to write a classic file, so it is kept from the disk.
    file = require("netCDF4", "io").Dataset(path.name, "w", format=file_format, memory=1)
    store = require("xarray", "io").backends.NetCDF4DataStore(file)
    dataset.dump_to_store(store, unlimited_dims=unlimited)
    respell_times(file, dataset)
    path.write_bytes(file.close())


def failure(error: Exception, path: Path) -> OSError:
    """Return the error to raise when `path` could not be written. HDF5 does not give the cause."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    cause = getattr(error, "strerror", None) or str(error)
    if getattr(error, "errno", None) != errno.ENOSPC:
        free = shutil.disk_usage(folder).free / 1e6
        cause += f". Is the disk full, or a quota spent? It has {free:,.0f} MB free"
    return OSError(f"could not write {path}, and no file was changed: {cause}")


def _in_stored_order(dataset: xr.Dataset) -> xr.Dataset:
    """Return the variables in the order of their file, which a model may read by number."""
    try:
        with require("netCDF4", "io").Dataset(Path(dataset.encoding["source"]).resolve()) as file:
            stored = [name for name in file.variables if name in dataset.variables]
    except (KeyError, OSError):
        return dataset
    return dataset[list(dict.fromkeys([*stored, *dataset.variables]))]


def _decoded_times(dataset: xr.Dataset) -> dict[Any, str]:
    """Return the units that each variable had before xarray made dates of it."""
    units = {name: str(item.encoding.get("units")) for name, item in dataset.variables.items()}
    return {name: text for name, text in units.items() if " since " in text}


def respell_times(file: Any, dataset: xr.Dataset) -> None:
    """Give an open file's times their units as first written, where the meaning is the same."""
    dates = require("netCDF4", "io").num2date
    for name, units in _decoded_times(dataset).items():
        written = file.variables[name]
        calendar = getattr(written, "calendar", "standard")
        with suppress(AttributeError, ValueError):  # bounds have no units; nanoseconds no dates
            if (dates([0, 1], units, calendar) == dates([0, 1], written.units, calendar)).all():
                written.units = units
