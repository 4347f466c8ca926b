"""A table's times, from one column or several, as UTC."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyda._base._extras import require
from pyda.io._names import key
from pyda.io._tables._cells import Cells, Column, Rows, distinct, objects
from pyda.io._tables._columns import CLOCK
from pyda.io._tables._dates import Dates, Times
from pyda.io._tables._numbers import Dialect, Missing


def read_times(rows: Rows, roles: Mapping[str, Column], dialect: Dialect) -> tuple[Times, Cells]:
    """Return each row's time in UTC (NaT if it has none, or not a date), and its text."""
    size = len(rows.line)
    columns = {role: roles[role] for role in ("time", "date", *CLOCK) if role in roles}
    if not columns.keys() & {"time", "date", "year"}:
        return np.full(size, "NaT", "M8[us]"), np.full(size, "", object)
    codes, texts = _joined(rows, columns, dialect.missing)
    main = columns.get("time") or columns.get("date") or columns["year"]
    if rows.cells[main].dtype.kind == "M" and len(columns) == 1:
        times = rows.cells[main].astype("M8[us]")
    elif " since " in (main.units or "").lower():
        times = _since(texts, main)[codes]
    else:
        hints = " ".join(column.units or "" for column in columns.values()).upper()
        times = Dates(rows, codes, texts, hints).read(dialect.date_order)[codes]
    written = objects(texts)[codes]
    unread = np.isnat(times) & np.array([bool(text) for text in texts], bool)[codes]
    if unread.any() and not main.calendar and " since " not in (main.units or ""):
        row = np.argmax(unread)
        rows.notes.append(
            f"{unread.sum()} of the times in {rows.source} are not dates, such as "
            f"{written[row]!r} in {rows.noun} {rows.line[row]}. A date is like 2018-11-20T12:00"
        )
    return times, written


def _cells(rows: Rows, column: Column, missing: Missing) -> tuple[NDArray[np.intp], list[str]]:
    codes, texts = distinct(rows.cells[column])
    marks = {"-999", "-999.0", "-9999", "-9999.0", *(f"{mark:.15g}" for mark in missing.numbers)}
    marks -= {str(minute) for minute in range(60)}  # --missing 0 is not meant for midnight
    return codes, ["" if len(t) < 12 and (t in marks or missing.has(t)) else t for t in texts]


def _joined(
    rows: Rows, columns: Mapping[str, Column], missing: Missing
) -> tuple[NDArray[np.intp], list[str]]:
    """Return the distinct times, put together if they are spread over several columns."""
    parts = {role: _cells(rows, column, missing) for role, column in columns.items()}
    for role in parts.keys() - {"time"}:
        parts[role] = parts[role][0], [_whole(text, role) for text in parts[role][1]]
    if "date" in parts:
        codes, texts = parts["date"]
        days = [re.sub(r"[T ]00:00(:00)?$", "", text) for text in texts]
        date = codes, days
    elif parts.keys() >= {"year", "month", "day"}:
        date = _join(_join(parts["year"], "-", parts["month"]), "-", parts["day"])
    else:
        return parts.get("time") or parts["year"]
    clock = parts.get("time") or parts.get("hour")
    if clock is None or not any(clock[1]):
        return parts.get("date", date)
    if any(re.search(r"\d{8}|\d[-/]\d+[-/]\d|\d\.\d+\.\d{4}|\d{4} \d", t) for t in clock[1][:50]):
        return clock  # it has its own date
    if any(":" in text for text in date[1][:50]):
        return date  # it has its own time of day
    if "time" not in parts and "minute" in parts:
        for role in ("minute", "second"):
            if role in parts:
                codes, texts = parts[role]
                clock = _join(clock, ":", (codes, [text and text.zfill(2) for text in texts]))
    # Stored as numbers, 0030 and 0600 lose their zeros.
    width = max((len(text) for text in clock[1] if text.isdigit()), default=0)
    stated = any("hhmm" in key(column.name) for column in columns.values())
    width = max(width + width % 2, 4 * stated)
    # A date that lacks its hour is unreadable. As a blank it would pass for any field's own time.
    hours = [t.zfill(width) if t.isdigit() else t or "??:??" for t in clock[1]]
    return _join(date, " ", (clock[0], hours))


def _whole(text: str, role: str) -> str:
    """Undo what a column of floats does to a part of a date: 2018.0, or 12.25 hours."""
    if "." not in text or not re.fullmatch(r"\d+\.\d*", text):
        return text
    if float(text).is_integer():
        return text.partition(".")[0]
    if role != "hour":
        return text
    minutes, seconds = divmod(round(float(text) * 3600), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def _join(
    left: tuple[NDArray[np.intp], list[str]], glue: str, right: tuple[NDArray[np.intp], list[str]]
) -> tuple[NDArray[np.intp], list[str]]:
    codes, pairs = pd.factorize(left[0] * len(right[1]) + right[0])
    firsts, seconds = np.divmod(pairs, len(right[1]))
    both = zip(objects(left[1])[firsts], objects(right[1])[seconds], strict=True)
    return codes, [f"{first}{glue}{second}" if first and second else "" for first, second in both]


def _since(texts: Sequence[str], column: Column) -> Times:
    """Decode CF times, if their calendar is the real one."""
    times = np.full(len(texts), "NaT", "M8[us]")
    numbers = np.asarray(pd.to_numeric(objects(texts), errors="coerce"), dtype=np.float64)
    known = np.isfinite(numbers)
    calendar = (column.calendar or "standard").lower()
    if not known.any() or calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        return times
    start = np.floor(numbers[known].min())
    try:
        first, second = require("netCDF4", "io").num2date(
            [start, start + 1], column.units, calendar
        )
        origin, step = np.datetime64(first.isoformat(), "us"), (second - first).total_seconds()
    except (ValueError, OverflowError):  # such as "months since", which have no fixed length
        return times
    if first.year > 1582 or calendar == "proleptic_gregorian":
        elapsed = (numbers - start) * step * 1e3
        known &= elapsed < 1e15
        times[known] = origin + np.rint(elapsed[known]).astype("m8[ms]")
    return times
