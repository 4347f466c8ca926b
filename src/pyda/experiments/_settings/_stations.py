"""Real observations for the shallow-water model, from a table of stations."""

import warnings
from typing import Any

import numpy as np

from pyda._base import _checks
from pyda._base._types import Array
from pyda.experiments._settings._arrays import dialect
from pyda.experiments._settings._inputs import Inputs
from pyda.experiments._settings._series import READING, by_time, seconds_since_epoch
from pyda.experiments._settings._table import Table
from pyda.io._tables._read import read_observations
from pyda.models import ShallowWater, Stations
from pyda.problem._observations import Observation

_FIELDS = "u", "v", "h"
_ROLES = "lat", "lon", "time"
# Heights this many times the model's, or this small a share of them, are in other units.
_OTHER_UNITS = 3.0


def stations(table: Table, inputs: Inputs, model: ShallowWater, state: Array) -> list[Observation]:
    """Return an observation for each variable and time. `state` is for checking the units."""
    table.allow("file", "columns", "std", "scale", "pressure", "epoch", *_ROLES, *READING)
    dialect(table)  # which checks the settings that are passed on to the reader
    frames = {name: frame for name in _FIELDS if len(frame := _rows_of(name, table, inputs))}
    if not frames:
        raise ValueError(
            'no row has a value of u, v or h. Name their columns, as in columns = { h = "height" }'
        )
    if "h" in frames:
        seen, usual = np.median(frames["h"]["value"]), np.median(model.unpack(state)["h"])
        if not 1 / _OTHER_UNITS < seen / usual < _OTHER_UNITS:
            raise ValueError(
                f"heights are near {seen:.0f}, but the prior's near {usual:.0f} m, so the units "
                "must differ. Geopotential needs scale = { h = 0.10197 }"
            )
    stamps = np.concatenate([frame["time"].to_numpy() for frame in frames.values()])
    ends = np.cumsum([len(frame) for frame in frames.values()])[:-1]
    seconds = np.split(seconds_since_epoch(table, stamps), ends)
    observations = []
    for (name, frame), times in zip(frames.items(), seconds, strict=True):
        for at in by_time(times):
            lat, lon, value, error = frame.iloc[at][["lat", "lon", "value", "error"]].to_numpy().T
            operator = Stations(model, lat, lon, [name])
            observations.append(Observation(times[at[0]], value, error**2, operator))
    return observations


def _rows_of(name: str, table: Table, inputs: Inputs) -> Any:
    """Return the usable rows of one variable, in the model's units."""
    columns, std, scale = (
        table.table(key, required=False).allow(*_FIELDS) for key in ("columns", "std", "scale")
    )
    roles = {role: table.get(role, str) for role in _ROLES if role in table}
    if columns.values and name not in columns:
        return []
    if name in columns:
        roles["value"] = columns.get(name, str)
    path = inputs.file(table.get("file", str))
    options = {key: table.get(key) for key in READING if key in table}
    frame = read_observations(path, columns=roles, value_names=_FIELDS, **options)
    for note in frame.attrs["notes"]:
        warnings.warn(note, stacklevel=2)
    if name not in columns:
        frame = frame[frame["variable"].str.lower() == name]
    if "pressure" in table:
        frame = frame[np.isclose(frame["pressure"], table.get("pressure", float))]
    elif frame["pressure"].nunique() > 1:
        raise ValueError(f"{path} has several levels: choose one in hPa, as in pressure = 500")
    frame = frame.dropna(subset="value")
    factor = scale.get(name, float, 1.0)
    frame = frame.assign(value=frame["value"] * factor, error=frame["error"] * abs(factor))
    if name in std:
        frame = frame.fillna({"error": _checks.positive(f"std.{name}", std.get(name))})
    for column, fix in {"error": f"give std = {{ {name} = ... }}", "time": "give a date"}.items():
        if len(lacking := frame["line"][frame[column].isna()]):
            raise ValueError(f"{path}, line {lacking.iloc[0]}: {name} has no {column}; {fix}")
    placed = frame.dropna(subset=["lat", "lon"])
    if lost := len(frame) - len(placed):
        warnings.warn(f"{path}: {lost} values of {name} have no position", stacklevel=2)
    if name in columns and placed.empty:
        raise ValueError(f"{path} has no usable value in {roles['value']!r}; is pressure right?")
    return placed
