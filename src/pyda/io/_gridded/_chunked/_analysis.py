"""The result of a chunked analysis, whose fields are computed as they are written."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pyda._base._extras import require
from pyda.io._gridded._chunked._job import ChunkedJob
from pyda.io._gridded._chunked._tasks import STATISTICS, AnalyzedTile, Tally, piece
from pyda.io._gridded._chunked._tiles import Tile
from pyda.io._gridded._fields import _datasets
from pyda.io._gridded._output._analysis import Analysis, Origin
from pyda.io._gridded._output._destination import prepared, respell_times

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# The library crashes after it fails to write a classic file, and these cannot be made in memory.
_SAFE_FORMATS = {
    "NETCDF3_CLASSIC": "NETCDF4_CLASSIC",
    "NETCDF3_64BIT_OFFSET": "NETCDF4_CLASSIC",
    "NETCDF3_64BIT_DATA": "NETCDF4",
}
_SLAB = "16MiB"  # of a variable that is only copied


class ChunkedAnalysis(Analysis):
    """An `Analysis` of lazy Datasets. Reading `observations` before `write` computes them all."""

    _job: ChunkedJob

    def __init__(
        self, parts: list[xr.Dataset], statistics: xr.Dataset, job: ChunkedJob, origin: Origin
    ) -> None:
        vars(self).update(parts=parts, statistics=statistics, _job=job, _origin=origin)

    @cached_property
    def observations(self) -> pd.DataFrame:
        """Every observation, with its departures and its fate."""
        return self._job.departures(self._job.at_observations(self._job.run()))

    def __repr__(self) -> str:
        return f"<pyda.io.Analysis in chunks\n{self._origin.heading}>"

    def _write_fields(
        self, datasets: list[xr.Dataset], drafts: list[Path], formats: list[str]
    ) -> None:
        job, source = self._job, self._job.layout.source
        counts = source.counts if len(datasets) == len(source.parts) else [source.members]
        members = [slice(*ends) for ends in itertools.pairwise(np.cumsum([0, *counts]).tolist())]
        fields = {field.name: field.name for field in job.layout.fields}
        derived = {f"{name}_{kind}": name for name in fields for kind in STATISTICS}
        with ExitStack() as stack:
            files = [
                _File(stack, dataset, draft, file_format, fields, job)
                for dataset, draft, file_format in zip(datasets, drafts, formats, strict=False)
            ]
            statistics = _File(stack, self.statistics, drafts[-1], "NETCDF4", derived, job)

            def write(tile: Tile, result: AnalyzedTile) -> None:
                name = tile.field.name
                for file, own in zip(files, members, strict=True):
                    file.put(name, tile, piece(result, own, tile.shape))
                for kind in STATISTICS:
                    statistics.put(f"{name}_{kind}", tile, piece(result, kind, tile.shape)[None])

            tallies = job.run(write)
            for field in job.layout.fields:
                for file, own, part in zip(files, members, source.parts, strict=False):
                    file.state_ranges(part[field.name], job.of(field, tallies), own)
        if "observations" not in vars(self):
            vars(self)["observations"] = job.departures(job.at_observations(tallies))


class _File:
    """An output file, whole but for the variables in `later`, which maps each to its field."""

    def __init__(
        self,
        stack: ExitStack,
        dataset: xr.Dataset,
        path: Path,
        file_format: str,
        later: Mapping[str, str],
        job: ChunkedJob,
    ) -> None:
        import dask

        dataset, file_format, unlimited = prepared(dataset, file_format)
        for name, variable in dataset.data_vars.items():
            if name in later:
                _align_storage(variable, job.tiling.lengths[later[str(name)]], unlimited)
            elif variable.ndim > 2 and variable.dtype.kind in "biuf" and not variable.chunks:
                with dask.config.set({"array.chunk-size": _SLAB}):
                    dataset[name] = variable.variable.chunk("auto", name=f"{id(self)}-{name}")
        file_format = _SAFE_FORMATS.get(file_format, file_format)
        self._file = require("netCDF4", "io").Dataset(path, "w", format=file_format)
        store = require("xarray", "io").backends.NetCDF4DataStore(self._file)
        # HDF5 serves one thread at a time, and xarray reads the input under this lock.
        self._lock, self._later = store.lock, later
        stack.callback(self._close)
        self._file.set_fill_off()  # every value will be written
        dataset.dump_to_store(store, writer=self, unlimited_dims=unlimited)
        respell_times(self._file, dataset)
        self._file.set_auto_maskandscale(False)

    def add(self, source: Any, target: Any, region: None = None) -> None:  # noqa: ARG002
        """Copy a variable that is not analysed. Called by xarray."""
        if target.variable_name in self._later:
            return
        if hasattr(source, "dask"):
            from dask.local import get_sync

            # Asked for by name, this scheduler makes older Dask warn that a cluster is active.
            source.store(target, lock=False, scheduler=get_sync)
        else:
            target[...] = source

    def put(self, name: str, tile: Tile, values: Any) -> None:
        """Write a tile's values, of shape (members, *tile.shape)."""
        with self._lock:
            variable = self._file[name]
            dims = variable.dimensions
            members = [dim for dim in dims if dim not in tile.slices]
            order = [[*members, *tile.slices].index(dim) for dim in dims]
            index = tuple(tile.slices.get(dim, slice(0, len(values))) for dim in dims)
            values = (values if members else values[0]).transpose(order)
            values = values.astype(variable.dtype, copy=False)
            mark = getattr(variable, "_FillValue", getattr(variable, "missing_value", np.nan))
            if not np.isnan(mark) and (missing := np.isnan(values)).any():
                values = np.where(missing, mark, values)
            variable[index] = values

    def state_ranges(self, like: xr.DataArray, tallies: list[Tally], members: slice) -> None:
        """Give a field the ranges that the input stated, made true of the analysis."""
        low = np.fmin.reduce([tally.lowest[members] for tally in tallies], axis=None)
        high = np.fmax.reduce([tally.highest[members] for tally in tallies], axis=None)
        with self._lock:
            variable = self._file[str(like.name)]
            variable.setncatts(_datasets.ranges(low, high, variable.dtype, like))

    def _close(self) -> None:
        with self._lock:
            self._file.close()


def _align_storage(
    variable: xr.DataArray, lengths: dict[str, tuple[int, ...]], unlimited: set[Any]
) -> None:
    """Make the file's chunks the tiles, so that none is compressed and written more than once."""
    encoding = variable.encoding
    filtered = any(encoding.get(key) for key in ("zlib", "compression", "zstd", "fletcher32"))
    if encoding.get("chunksizes") or filtered or unlimited & set(variable.dims):
        encoding["chunksizes"] = tuple(lengths.get(str(dim), (1,))[0] for dim in variable.dims)
        for key in "original_shape", "contiguous":
            encoding.pop(key, None)
