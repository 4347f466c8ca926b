"""The sparse operator from the state to a table's rows, and why some rows have no place in it."""

from __future__ import annotations

import itertools
import warnings
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pyda._base._interpolation import bracket
from pyda._base._types import Array, Indices, Mask
from pyda.io._gridded._fields._layout import Field, Layout
from pyda.problem._coordinates import is_wind

if TYPE_CHECKING:
    import pandas as pd
    from scipy.sparse import csr_array

# Half the usual six-hour window, within which reports count as made at the analysis time.
_SINGLE_TIME_WINDOW = 3 * 3600.0
# In ln(pressure): 500.0 hPa must match a level stored as 49999.996 Pa.
_SAME_LEVEL = 1e-4
# The weight that a neighbour gets when a grid point's position is rounded to float32 or to text.
_ROUNDING = 1e-3
# Offsets of entries in the state, each with its share in the interpolation.
Terms = list[tuple[Any, Any]]


class Fate(IntEnum):
    """What became of an observation. The first reason that applies is the one given."""

    USED = 0
    MISSING = 1
    UNKNOWN_VARIABLE = 2
    OFF_THE_GRID = 3
    OUTSIDE_THE_LEVELS = 4
    OUTSIDE_THE_TIMES = 5
    ON_LAND = 6
    DUPLICATE = 7
    WITHHELD = 8
    REJECTED = 9

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


@dataclass(frozen=True)
class Matched:
    """For each row of the table: its row of the operator, its field or -1, and its fate so far."""

    operator: csr_array[Any]
    field: Indices
    fate: NDArray[np.int8]
    pressure: Array  # in hPa, for localization; NaN at the surface

    def mark(self, rows: Mask | Indices, fate: Fate) -> None:
        """Give `fate` to those of `rows` that are still in use."""
        self.fate[rows] = np.where(self.fate[rows] == Fate.USED, fate, self.fate[rows])

    def keep_off(self, land: Mask) -> None:
        """Mark the rows that depend on land, but not those that only seem to by rounding.

        `land` has an item for each of the operator's stored weights.
        """
        if land.any():
            matrix = self.operator
            counts = np.diff(matrix.indptr)
            rows = np.repeat(np.arange(counts.size), counts)
            share = np.bincount(rows, abs(matrix.data) * land, counts.size)
            self.mark(share > _ROUNDING, Fate.ON_LAND)
            rounded = np.repeat(np.where(share > _ROUNDING, 0, share), counts)
            matrix.data = np.where(land & (rounded > 0), 0, matrix.data)
            matrix.data /= 1 - rounded
            matrix.eliminate_zeros()

    @property
    def used(self) -> Mask:
        """Which rows are still in use."""
        return np.asarray(self.fate == Fate.USED)


def match(layout: Layout, table: pd.DataFrame, field_of: Indices, window: float | None) -> Matched:
    """Interpolate bilinearly on the grid, and linearly in log pressure and in time."""
    from scipy.sparse import csr_array

    lat, lon, value, error = (table[key].to_numpy() for key in ("lat", "lon", "value", "error"))
    # Beyond these, 999 and its like would wrap round to a real longitude.
    possible = (np.abs(lat) <= 90) & (lon >= -360) & (lon <= 540)
    fate = np.select(
        [~np.isfinite(lat + lon + value), field_of < 0, np.isnan(error), ~possible],
        [Fate.MISSING, Fate.UNKNOWN_VARIABLE, Fate.MISSING, Fate.OFF_THE_GRID],
    ).astype(np.int8)
    pressure, shape = np.full(len(table), np.nan), (len(table), layout.size)
    operator = csr_array(shape)
    for k, field in enumerate(layout.fields):
        rows = np.flatnonzero((field_of == k) & (fate == Fate.USED))
        if not rows.size:
            continue
        _require_placeable(field)
        plane, inside = field.grid.interpolation(lat[rows], lon[rows], is_wind(field.variable))
        part = table.iloc[rows]
        levels, pressure[rows], vertical_fate = _in_pressure(field, part, inside)
        times, time_fate = _in_time(field, part, window, inside & (vertical_fate == 0))
        fate[rows] = np.select(
            [~inside, vertical_fate > 0], [Fate.OFF_THE_GRID, vertical_fate], time_fate
        )
        good, cells = fate[rows] == Fate.USED, plane.tocoo()
        for (up, a), (later, b) in itertools.product(levels, times):
            weights = cells.data * np.where(good, a * b, 0)[cells.row]
            offsets = np.broadcast_to(field.start + up + later, rows.shape)
            where = rows[cells.row], offsets[cells.row] + cells.col
            operator = operator + csr_array((weights, where), shape=shape)
    operator.eliminate_zeros()
    return Matched(operator, field_of, fate, pressure)


def _require_placeable(field: Field) -> None:
    known = {*field.grid.dims, field.time_dim, field.levels.dim if field.levels else None}
    for dim, size in field.sizes.items():
        if size > 1 and dim not in known:
            raise ValueError(
                f"{field.name!r} varies along {dim!r}, which is neither pressure nor time, so "
                f"observations have no place on it. Choose one index with --select {dim}=@0, or "
                f"if it counts members say --member-dim {dim}"
            )


def _linear(
    field: Field, dim: str | None, axis: Array, values: Array, margins: tuple[float, float]
) -> tuple[Terms, NDArray[Any], Mask]:
    """Interpolate along an axis. Also return which values are NaN, and which are out of range."""
    order = np.argsort(axis)
    axis, absent = axis[order], np.isnan(values)
    outside = (values < axis[0] - margins[0]) | (values > axis[-1] + margins[1])
    if axis.size == 1:
        return [(0, 1.0)], np.zeros_like(absent), outside
    if not np.diff(axis).all():
        raise ValueError(f"{dim!r} holds the same value twice: choose with --select {dim}=@0")
    cell, share, _ = bracket(axis, np.where(absent, axis[0], values).clip(axis[0], axis[-1]))
    offsets = order * field.stride(dim)
    return [(offsets[cell], 1 - share), (offsets[cell + 1], share)], absent, outside


def _in_pressure(field: Field, rows: pd.DataFrame, inside: Mask) -> tuple[Terms, Any, NDArray[Any]]:
    given = rows["pressure"].to_numpy()
    if field.levels is None:
        _require_no_profiles(field, rows[inside & ~np.isnan(given)])
        return [(0, 1.0)], np.nan, np.zeros(len(rows), int)
    levels = field.levels.values
    with np.errstate(divide="ignore"):
        height = np.log(given.clip(0))
    margins = _SAME_LEVEL, _SAME_LEVEL
    terms, absent, outside = _linear(field, field.levels.dim, np.log(levels), height, margins)
    if absent.all():
        raise ValueError(
            f"{field.name!r} has {levels.size} levels, but its observations have no pressure. "
            "Name its column with --column pressure=NAME, or choose a level with "
            f"--select {field.levels.dim}=VALUE"
        )
    fate = np.select([absent, outside], [Fate.MISSING, Fate.OUTSIDE_THE_LEVELS])
    return terms, np.where(np.isnan(given), levels[0], given), fate


def _require_no_profiles(field: Field, rows: pd.DataFrame) -> None:
    """For a field with no level: refuse soundings, and warn that other pressures are ignored."""
    if rows["pressure"].nunique() < 2:
        return
    distinct = rows.drop_duplicates(["lat", "lon", "time", "pressure"])
    if distinct.duplicated(["lat", "lon", "time"], keep=False).mean() > 0.5:
        raise ValueError(
            f"the observations of {field.name!r} are at several pressures, but the field does not "
            "state its own. Give it, as in --level 500hPa"
        )
    warnings.warn(
        f"{field.name!r} has no pressure, so those of its observations are ignored. If it is no "
        "surface field, give its pressure with --level",
        stacklevel=6,
    )


def _in_time(
    field: Field, rows: pd.DataFrame, window: float | None, usable: Mask
) -> tuple[Terms, NDArray[Any]]:
    times, dates = field.times, rows["time"].to_numpy()
    several = times is not None and times.values.size > 1
    if times is None or (times.calendar is None and not several):
        known = dates[~np.isnat(dates)]
        span = np.ptp(known) / np.timedelta64(1, "s") if known.size else 0
        if window != np.inf and span > 2 * (_SINGLE_TIME_WINDOW if window is None else window):
            warnings.warn(
                f"{field.name!r} has no date, so its observations are all taken as made at its "
                f"time, although they span {span / 3600:g} hours",
                stacklevel=6,
            )
        return [(0, 1.0)], np.zeros(len(rows), int)
    if window is None:
        window = 0.0 if several else _SINGLE_TIME_WINDOW
    edges = times.values if times.bounds is None else times.bounds
    slack = 0.0 if times.calendar is None else 1.0
    margins = (
        max(window, slack, times.values.min() - edges.min()),
        max(window, slack, edges.max() - times.values.max()),
    )
    placed = times.place(dates, rows["time_text"].to_numpy())
    if not several and window != np.inf:
        _require_dates(field, rows, usable & np.isnan(placed))
    terms, absent, outside = _linear(field, field.time_dim, times.values, placed, margins)
    if absent.all():
        fault = "its observations have none. Name their column with --column time=NAME, or"
        if times.calendar is None and not np.isnat(dates).all():
            fault = "their units or calendar do not give dates. Mend those, or"
        raise ValueError(
            f"{field.name!r} has {times.values.size} times, but {fault} choose one time with "
            f"--select {field.time_dim}=@0"
        )
    if several:
        outside |= np.isinf(placed)
    return terms, np.select([absent, outside], [Fate.MISSING, Fate.OUTSIDE_THE_TIMES])


def _require_dates(field: Field, rows: pd.DataFrame, unplaced: Mask) -> None:
    """Raise for a time that cannot be read, which would otherwise count as the field's time."""
    if len(unread := rows[unplaced & (rows["time_text"] != "").to_numpy()]):
        line, text = unread[["line", "time_text"]].iloc[0]
        raise ValueError(
            f"{rows.attrs['source']}, line {line}: the time {text!r} is not a date, so it cannot "
            f"be compared with that of {field.name!r}, {field.times}. Write dates like "
            "2018-11-20T12:00, or give --time-window any to use the rows whatever their times"
        )
