"""Real observations: a series of a state's entries, or stations for the shallow-water model."""

import re
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyda._base import _checks
from pyda._base._types import Array, Indices
from pyda.experiments._settings import _arrays
from pyda.experiments._settings._inputs import Inputs
from pyda.experiments._settings._table import Table, choose, unknown
from pyda.io._tables._cells import Column, Rows, Source
from pyda.io._tables._columns import named
from pyda.io._tables._decoding import read_utf8
from pyda.io._tables._header import NoHeaderError
from pyda.io._tables._numbers import Dialect, read_numbers
from pyda.io._tables._read import read_observations
from pyda.io._tables._text import text_source
from pyda.io._tables._times import read_times
from pyda.models import ShallowWater, Stations
from pyda.problem._observations import Observation

_READING = *_arrays.READING, "date_order"
_KEYS = "file", "time", "columns", "std", "cov", "transform", "operator", "locations", *_READING
_USUAL_TIMES = "time", "t", "date", "year"
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400}
_FIELDS = "u", "v", "h"
_ROLES = "lat", "lon", "time"
# Heights this many times the model's, or this small a share of them, are in other units.
_OTHER_UNITS = 3.0


def series(table: Table, inputs: Inputs, n: int) -> list[Observation]:
    """Return an observation for each row of a wide table, or for each time of a long one."""
    table.allow(*_KEYS, "time_unit", "epoch")
    path = inputs.file(table.get("file", str))
    if "columns" not in table:
        if "operator" in table or "locations" in table:
            raise ValueError("operator and locations need columns, the list of what is observed")
        return _long(table, inputs, path, n)
    entries = table.get("columns")
    if isinstance(entries, str | list):
        listed = [entries] if isinstance(entries, str) else entries
        entries = {str(name): index for index, name in enumerate(listed)}
    elif "operator" in table:
        raise ValueError("with an operator, columns must list its results in order")
    if not isinstance(entries, dict) or not entries:
        raise ValueError("columns must give each column's index in the state: { flow = 0 }")
    operator: Any = [_checks.integer(f"columns.{name}", i, 0) for name, i in entries.items()]
    if "operator" in table:
        operator = inputs.function(table.get("operator", str))
    elif max(operator) >= n:
        raise ValueError(f"columns has the index {max(operator)}, but the last is {n - 1}")
    rows, times, cells = _read(table, path, list(entries))
    values = _transformed(table, rows, np.column_stack(cells))
    cov = _arrays.variances(table, inputs)
    places = _arrays.locations(table.table("locations"), inputs) if "locations" in table else None
    pairs = zip(times, values, strict=True)
    return [Observation(time, row, cov, operator, places) for time, row in pairs]


def _long(table: Table, inputs: Inputs, path: Path, n: int) -> list[Observation]:
    own_errors = table.which("std", "cov", required=False) is None
    try:
        rows, times, cells = _read(table, path, ["index", "value", *["error"] * own_errors])
    except _NoColumnError as error:
        raise ValueError(
            f"{error}. A table needs the columns time, index, value and error (or else std "
            "here); or give the state's index of each column, as in columns = { flow = 0 }"
        ) from None
    index, values = cells[0], _transformed(table, rows, cells[1])
    if (wrong := ~np.isin(index, np.arange(n))).any():
        rows.refuse(np.argmax(wrong), f"the index must be a whole number from 0 to {n - 1}")
    if not own_errors:
        cov = _checks.field("std or cov", _arrays.variances(table, inputs), n)[index.astype(int)]
    elif (wrong := ~(cells[2] > 0) & ~np.isnan(values)).any():
        rows.refuse(np.argmax(wrong), "the error must be a positive standard deviation")
    else:
        cov = np.where(np.isnan(values), 1.0, cells[2] ** 2)
    return [
        Observation(times[at[0]], values[at], cov[at], index[at].astype(int))
        for at in _by_time(times)
    ]


def _by_time(times: Array) -> list[Indices]:
    """Return the rows of each distinct time."""
    order = np.argsort(times, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(times[order])) + 1)


def _transformed(table: Table, rows: Rows, values: Array) -> Array:
    if "transform" not in table:
        return values
    choose("transform", table.get("transform"), ["log"])
    if (wrong := (values <= 0).reshape(len(values), -1).any(axis=1)).any():
        rows.refuse(np.argmax(wrong), "a value that is not positive has no logarithm")
    return np.log(values)


class _NoColumnError(ValueError):
    """The table's header lacks a name."""


def _read(table: Table, path: Path, names: list[str]) -> tuple[Rows, Array, list[Array]]:
    """Return the rows, their model times, and the numbers in the named columns."""
    dialect = _arrays.dialect(table)
    missing = dialect.missing
    source, clock = _source(table, path, names[0], dialect)
    columns = [_column(source, name) for name in names]
    dated = "time_unit" in table
    rows = source.load(columns, [] if dated else [clock], [clock] if dated else [])
    if not dated and (
        dates := [c for c in rows.cells[clock][:1] if re.search(r"\d[-/:]\d", str(c))]
    ):
        rows.refuse(0, f'{dates[0]!r} is a date: say what one model time is, as time_unit = "day"')
    wanted = dict.fromkeys(columns if dated else [*columns, clock], "value")
    numbers = read_numbers(rows, wanted, dialect.decimal, missing)
    for column in columns:
        numbers[column][missing.usual(numbers[column])] = np.nan
        if column.stem.lower() != "index":
            numbers[column][missing.chosen(numbers[column])] = np.nan
        if np.isnan(numbers[column]).all():
            raise ValueError(f"{path}: every value in the column {column.name!r} is missing")
    if dated:
        unit = choose("time_unit", table.get("time_unit", str).removesuffix("s"), _SECONDS)
        stamps, _ = read_times(rows, {"time": clock}, dialect)
        numbers[clock] = _seconds_since_epoch(table, stamps) / _SECONDS[unit]
    elif "epoch" in table:
        raise ValueError("epoch is for a column of dates, and needs time_unit")
    if (absent := ~np.isfinite(numbers[clock]) | missing.usual(numbers[clock])).any():
        rows.refuse(np.argmax(absent), f"{clock.name!r} has no time: give one, or remove the row")
    for note in rows.notes:
        warnings.warn(note, stacklevel=2)
    return rows, numbers[clock], [numbers[column] for column in columns]


def _seconds_since_epoch(table: Table, stamps: np.ndarray[Any, Any]) -> Array:
    """Return the seconds since the setting `epoch`, or else since the first of the dates."""
    dates = pd.DatetimeIndex(stamps, tz="UTC")
    epoch = dates.min()
    if "epoch" in table:
        epoch = pd.to_datetime(table.get("epoch", str), utc=True, format="ISO8601")
    return (dates - epoch).total_seconds().to_numpy()


def _source(table: Table, path: Path, first: str, dialect: Dialect) -> tuple[Source, Column]:
    """Return the table whose header names a time and the column `first`, and that time's column."""
    text = read_utf8(path, dialect.encoding)[0][:20_000].decode(errors="ignore")
    # Loosely, the names near the top of the file, to suggest from when the header is not found.
    lines = [line for line in text.split("\n") if not line.startswith("#")][:5]
    seen = list(dict.fromkeys(re.findall(r"\b[^\W\d]\w*", " ".join(lines))))[:20]
    clocks = [table.get("time", str)] if "time" in table else _USUAL_TIMES
    for clock in clocks:
        with suppress(NoHeaderError, _NoColumnError):
            source = text_source(path, partial(named, [clock, first]), dialect)
            _column(source, first)
            return source, _column(source, clock)
    if first.casefold() not in text.casefold():
        raise _NoColumnError(f"{path}: {unknown('column', first, seen)}")
    raise ValueError(
        f"{path} has no header that names both {first!r} and {' or '.join(map(repr, clocks))}. "
        f'Name the column of times with time = "NAME"; the file begins with {", ".join(seen)}'
    )


def _column(source: Source, name: str) -> Column:
    (found,) = named([name], source.columns)
    if not found:
        known = [column.name for column in source.columns]
        raise _NoColumnError(f"{source.name}: {unknown('column', name, known)}")
    if len(found) > 1:
        raise ValueError(f"{source.name} has {len(found)} columns called {name!r}: rename one")
    return found[0]


def stations(table: Table, inputs: Inputs, model: ShallowWater, state: Array) -> list[Observation]:
    """Return an observation for each variable and time. `state` is for checking the units."""
    table.allow("file", "columns", "std", "scale", "pressure", "epoch", *_ROLES, *_READING)
    _arrays.dialect(table)  # which checks the settings that are passed on to the reader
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
    seconds = np.split(_seconds_since_epoch(table, stamps), ends)
    observations = []
    for (name, frame), times in zip(frames.items(), seconds, strict=True):
        for at in _by_time(times):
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
    options = {key: table.get(key) for key in _READING if key in table}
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
