"""The result of analysing a Dataset: fields, statistics, and the table of observations."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pyda._base import _files
from pyda.io._gridded._fields._datasets import joined
from pyda.io._gridded._output._destination import Destination, failure, write_netcdf

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass(frozen=True)
class Origin:
    """What an analysis was made from, as far as writing it and summing it up need to know."""

    names: list[str]
    inputs: list[Path]
    formats: list[str]
    member_dim: str | None
    units: dict[str, str]  # of each field
    heading: str
    notes: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """What `pyda.io.analyze` returns.

    Attributes
    ----------
    ensemble : xarray.Dataset
        The input with its fields analysed, as floats with NaN where they were missing. Members
        that came in several parts are joined along their dimension.
    parts : list of xarray.Dataset
        The same, with one Dataset for each that was given.
    statistics : xarray.Dataset
        For a field ``t``: ``t_mean``, ``t_spread``, and ``t_increment``, the change in the mean.
    observations : pandas.DataFrame
        Every observation, with its departures and its ``fate``.

    Notes
    -----
    After an analysis in chunks the Datasets are lazy, and the input's files must stay in place.
    `write` computes each chunk once and fills in the table, so call it before `summary`.
    """

    parts: list[xr.Dataset]
    statistics: xr.Dataset
    observations: pd.DataFrame
    _origin: Origin = field(repr=False)

    @cached_property
    def ensemble(self) -> xr.Dataset:
        """The analysis as one Dataset."""
        if len(self.parts) == 1:
            return self.parts[0]
        return joined(self.parts, str(self._origin.member_dim), list(self._origin.units))

    def summary(self) -> str:
        """Return a few lines on the observations' fates, and on their departures for each field."""
        table = self.observations
        counts = table["fate"].value_counts(sort=False)
        fates = ", ".join(f"{count} {fate}" for fate, count in counts.items() if count)
        lines = [self._origin.heading, f"{len(table)} observations: {fates}"]
        for name, units in self._origin.units.items():
            for fate in "used", "withheld":
                rows = table[(table["variable"] == name) & (table["fate"] == fate)]
                if len(rows):
                    before, after = (
                        np.sqrt(np.mean(rows[f"{kind}_departure"] ** 2))
                        for kind in ("background", "analysis")
                    )
                    change = f"{before:.4g} -> {after:.4g} {units}".strip()
                    lines.append(f"{name}: RMS departure {change} at {len(rows)} {fate}")
        return "\n".join([*lines, *self._origin.notes])

    def write(self, path: str | os.PathLike[str], overwrite: bool = False) -> list[Path]:
        """Write the analysis, and beside it the statistics and the table; all or none of them.

        Parameters
        ----------
        path : path
            With ``out.nc`` come ``out_statistics.nc`` and ``out_observations.csv``. If it holds
            ``{stem}`` (the input's name) or ``{member}`` (1, 2, …), each part gets its own file.
        overwrite : bool, default False
            Replace an earlier result. An input is never replaced.

        Returns
        -------
        list of Path
            The files written.
        """
        where = Destination.of(path, self._origin.names)
        where.check(self._origin.inputs, overwrite=overwrite)
        formats: list[Any] = self._origin.formats
        datasets = self.parts if where.split else [self.ensemble]
        if len(datasets) < len(self.parts):  # joined, they may outgrow a classic file
            formats = ["NETCDF4"]
        try:
            with _files.atomic(*where.paths) as drafts:
                self._write_fields(datasets, drafts[:-1], formats)
                from pyda.io._tables._writing import write_table  # which imports pandas

                write_table(self.observations, drafts[-1])
        except (OSError, RuntimeError) as error:
            raise failure(error, where.fields[0]) from error
        return where.paths

    def _write_fields(
        self, datasets: list[xr.Dataset], drafts: list[Path], formats: list[str]
    ) -> None:
        """Write the datasets, and the statistics to the last of the drafts."""
        for dataset, draft, file_format in zip(datasets, drafts, formats, strict=False):
            write_netcdf(dataset, draft, file_format)
        write_netcdf(self.statistics, drafts[-1], "NETCDF4")

    def __repr__(self) -> str:
        return f"<pyda.io.Analysis\n{self.summary()}>"
