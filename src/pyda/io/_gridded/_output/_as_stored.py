"""Undoing what a trip through xarray changes: the variables' order, and the units of times."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyda._base._extras import require

if TYPE_CHECKING:
    import xarray as xr


def in_stored_order(dataset: xr.Dataset) -> xr.Dataset:
    """Return the variables in the order of their file, which a model may read by number."""
    try:
        with require("netCDF4", "io").Dataset(Path(dataset.encoding["source"]).resolve()) as file:
            stored = [name for name in file.variables if name in dataset.variables]
    except (KeyError, OSError):
        return dataset
    return dataset[list(dict.fromkeys([*stored, *dataset.variables]))]


def decoded_times(dataset: xr.Dataset) -> dict[Any, str]:
    """Return the units that each variable had before xarray made dates of it."""
    units = {name: str(item.encoding.get("units")) for name, item in dataset.variables.items()}
    return {name: text for name, text in units.items() if " since " in text}


def respell_times(file: Any, dataset: xr.Dataset) -> None:
    """Give an open file's times their units as first written, where the meaning is the same."""
    dates = require("netCDF4", "io").num2date
    for name, units in decoded_times(dataset).items():
        written = file.variables[name]
        calendar = getattr(written, "calendar", "standard")
        with suppress(AttributeError, ValueError):  # bounds have no units; nanoseconds no dates
            if (dates([0, 1], units, calendar) == dates([0, 1], written.units, calendar)).all():
                written.units = units
