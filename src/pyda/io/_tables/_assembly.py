"""From a source's cells to the one table of observations that the analysis takes."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyda._base._units import in_hectopascals
from pyda.io._names import key, words
from pyda.io._tables._advice import naming, option
from pyda.io._tables._cells import Cells, Column, Rows, Source, distinct, objects
from pyda.io._tables._columns import SPELLINGS, Observed, assign, check_error_column
from pyda.io._tables._numbers import Dialect, Missing, read_numbers
from pyda.io._tables._times import read_times

Floats = NDArray[np.float64]

# A spreadsheet's ways of keeping text as text: ="007", '007, and the '=1+1 that we write.
_GUARDED = re.compile(r"""^="(.*)"$|^'('*\s*[-=+@].*|'*[\t\n].*|\d+)$""", re.DOTALL)
_NUMERIC_ROLES = ("lat", "lon", "pressure")


def assemble(
    source: Source,
    chosen: Mapping[str, str],
    variables: Sequence[str],
    error: float | None,
    dialect: Dialect,
) -> pd.DataFrame:
    """Return the table that `read_observations` describes."""
    missing = dialect.missing
    roles, observed = assign(source.columns, chosen, variables, source.name)
    _check_errors_are_plain(source, observed, error)
    for role in ("value", "error", "variance"):
        roles.pop(role, None)
    values = [each.value for each in observed]
    others = {each.error: "error" for each in observed if each.error}
    others |= {roles[role]: role for role in _NUMERIC_ROLES if role in roles}
    texts = [column for role, column in roles.items() if role not in _NUMERIC_ROLES]
    rows = source.load(values, list(others), texts)
    for column, role in others.items():
        if column not in rows.cells and (role != "pressure" or role in chosen):
            raise ValueError(
                f"{source.name}: {column.name!r} does not have the dimensions of "
                f"{values[0].name!r}. Choose others with {naming(role)} or {naming('value')}"
            )
    roles = {role: column for role, column in roles.items() if column in rows.cells}
    wanted = {column: role for column, role in others.items() if column in rows.cells}
    numbers = read_numbers(rows, wanted | dict.fromkeys(values, "value"), dialect.decimal, missing)
    lat, lon = _position(numbers, roles["lat"], roles["lon"], missing)
    for cells in numbers.values():
        cells[missing.usual(cells) | missing.chosen(cells)] = np.nan
    time, time_text = read_times(rows, roles, dialect)
    if not {"time", "date", "year"} & {*roles, *chosen}:
        rows.notes += [
            f"{column.name!r} is not used: if it is the time, give {naming('time', column.name)}"
            for column in source.columns
            if {"time", "date"} & {*words(column.name)}
        ][:1]

    def each_value(cells: Cells) -> Cells:
        return cells if len(observed) == 1 else np.repeat(cells, len(observed))

    def interleaved(parts: Sequence[Cells]) -> Cells:
        return parts[0] if len(parts) == 1 else np.stack(parts, axis=1).ravel()

    variable, units = (_labels(rows, roles.get(role)) for role in ("variable", "units"))
    table = {
        "line": each_value(rows.line),
        "station": each_value(_labels(rows, roles.get("station"))),
        "lat": each_value(lat),
        "lon": each_value(lon),
        "value": interleaved([numbers[column] for column in values]),
        "error": interleaved([_errors(rows, numbers, each, error) for each in observed]),
        "pressure": each_value(_pressure(rows, numbers, roles.get("pressure"))),
        "time": each_value(time),
        "time_text": each_value(time_text),
        "variable": interleaved([_or_else(variable, each.variable) for each in observed]),
        "units": interleaved([_or_else(units, column.units) for column in values]),
    }
    frame = pd.DataFrame(table, copy=False)
    frame.attrs = _attributes(rows, roles, observed, table["units"])
    return frame


def _check_errors_are_plain(
    source: Source, observed: Sequence[Observed], error: float | None
) -> None:
    for each in observed:
        check_error_column(each, source.name)
    doubtful = [column for column in source.columns if key(column.stem) == "var" and column.numeric]
    if doubtful and error is None and not any(each.error for each in observed):
        name = doubtful[0].name
        raise ValueError(
            f"{source.name}: {name!r} may hold error variances or codes of variables. If they "
            f"are variances, use {naming('variance', name)}; otherwise give --error SD"
        )


def _attributes(
    rows: Rows, roles: Mapping[str, Column], observed: Sequence[Observed], units: Cells
) -> dict[object, object]:
    names = {role: column.name for role, column in roles.items()}
    names["value"] = ", ".join(each.value.name for each in observed)
    for each in observed:
        if each.error and each.error.name not in names.values():
            role = "variance" if each.is_variance else "error"
            names[role] = ", ".join(filter(None, (names.get(role), each.error.name)))
    if "variance" in names:
        rows.notes.append(f"errors are the square roots of the variances in {names['variance']}")
    found = set(pd.unique(units if "units" in roles else units[: len(observed)]))
    time = roles.get("time") or roles.get("date")
    counted = time if time and " since " in (time.units or "").lower() else None
    return {
        "source": rows.source,
        "value_column": names["value"],
        "units": (found.pop() or None) if len(found) == 1 else None,
        "roles": {role: names[role] for role in SPELLINGS if role in names},
        "time_units": counted.units if counted else None,
        "calendar": time.calendar if time else None,
        "notes": rows.notes,
    }


def _labels(rows: Rows, column: Column | None) -> Cells:
    if column is None:
        return np.full(len(rows.line), "", object)
    codes, texts = distinct(rows.cells[column])
    joined = "".join(texts)
    if "'" in joined or '="' in joined:
        texts = [_GUARDED.sub(r"\1\2", text) for text in texts]
    return objects(texts)[codes]


def _or_else(labels: Cells, default: str | None) -> Cells:
    if not default:
        return labels
    labels = labels.copy()
    labels[labels == ""] = default
    return labels


def _position(
    numbers: Mapping[Column, Floats], north: Column, east: Column, missing: Missing
) -> tuple[Floats, Floats]:
    """Return degrees north and east, with NaN where they are missing or impossible."""
    # A mark such as 0 or -99 is also a longitude, so it counts only when both have it.
    marked = missing.chosen(numbers[north]) & missing.chosen(numbers[east])
    angles = []
    for column, limit, backwards in ((north, 90, "s|south"), (east, 360, "w|west")):
        units = key(column.units or "")
        degrees = np.degrees(numbers[column]) if units.startswith("rad") else numbers[column]
        if re.fullmatch(rf"(deg|degree|degrees|º)?({backwards})", units) and units != "degrees":
            degrees = -degrees
        angles.append(np.where(marked | (np.abs(degrees) > limit), np.nan, degrees))
    return angles[0], angles[1]


def _errors(
    rows: Rows, numbers: Mapping[Column, Floats], observed: Observed, default: float | None
) -> Floats:
    fallback = np.nan if default is None else default
    if observed.error is None:
        return np.full(len(rows.line), fallback)
    own = numbers[observed.error]
    if (wrong := (own <= 0) & ~np.isnan(numbers[observed.value])).any():
        row = np.argmax(wrong)
        rows.refuse(
            row,
            f"{observed.error.name!r} is {own[row]:g}, but an error must be positive. Correct it "
            f"or, if it stands for an unknown error, give {option('missing', own[row])} and "
            "--error SD",
        )
    own = np.where(own > 0, own, np.nan)
    if default is not None and not (np.isnan(own) & ~np.isnan(numbers[observed.value])).any():
        role = "variance" if observed.is_variance else "error"
        rows.notes.append(
            f"--error is not used, since every row has its own in {observed.error.name!r}. To "
            f"use it instead, give {naming(role, '')}"
        )
    return np.where(np.isnan(own), fallback, np.sqrt(own) if observed.is_variance else own)


def _pressure(rows: Rows, numbers: Mapping[Column, Floats], column: Column | None) -> Floats:
    """Return hectopascals."""
    if column is None:
        return np.full(len(rows.line), np.nan)
    pressure = numbers[column]
    if column.units:
        scale = in_hectopascals(key(column.units))
        if scale is None:
            raise ValueError(
                f"{rows.source}: {column.name!r} is in {column.units!r}, but a pressure must be "
                f"in hPa or Pa. Choose another with {naming('pressure')}, or none with "
                f"{naming('pressure', '')}"
            )
        return pressure / 100 if scale == 0.01 else pressure * scale
    too_high = pressure > 1200  # no air is at such a pressure in hPa
    if not too_high.any():
        return pressure
    if (pressure <= 1200).any():
        row = np.argmax(too_high)
        rows.refuse(
            row,
            f"{column.name!r} is {pressure[row]:g}, too high for hPa, though other rows are not. "
            f"State its units, as in {column.stem}_Pa, or give {option('missing', pressure[row])}",
        )
    rows.notes.append(f"{column.name!r} states no units and is too high for hPa: read as Pa")
    return pressure / 100
