"""Which of the observations that have a place in the state are used, and whether they can be."""

from __future__ import annotations

import re
from collections.abc import Iterable
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from pyda._checks import Array
from pyda.io._gridded._layout import Field, Layout
from pyda.io._gridded._matching import Fate, Matched
from pyda.io._gridded._values import States

if TYPE_CHECKING:
    import pandas as pd

_GRAVITY = 9.80665
# What the observations may be in, and the scale and offset that would then convert them.
_CONVERSIONS = {
    "°C against K": (1.0, 273.15),
    "K against °C": (1.0, -273.15),
    "°F against K": (5 / 9, 255.372),
    "°F against °C": (5 / 9, -17.7778),
    "hPa against Pa, or a fraction against %": (100.0, 0.0),
    "Pa against hPa, or % against a fraction": (0.01, 0.0),
    "height against geopotential": (_GRAVITY, 0.0),
    "geopotential against height": (1 / _GRAVITY, 0.0),
    "kg/kg against g/kg, or km against m": (1000.0, 0.0),
    "g/kg against kg/kg, or m against km": (0.001, 0.0),
}
_SAMPLE = 20_000  # rows, which fix a median well enough


def mark_duplicates(table: pd.DataFrame, matched: Matched) -> None:
    """Use a station's report once, however often it was transmitted."""
    rows = np.flatnonzero(matched.used & (table["station"] != "").to_numpy())
    keys = table[["station", "variable", "lat", "lon", "pressure", "time_text", "value"]]
    matched.mark(rows[keys.iloc[rows].duplicated().to_numpy()], Fate.DUPLICATE)


def withhold(table: pd.DataFrame, matched: Matched, fraction: float) -> None:
    """Withhold evenly from the usable stations in order of appearance, starting with the first."""
    rows = np.flatnonzero(matched.used)
    keys = table[["station", "lat", "lon"]].iloc[rows].copy()
    keys.loc[keys["station"] != "", ["lat", "lon"]] = 0.0  # a ship keeps its name as it moves
    number = keys.groupby(list(keys), sort=False, observed=True).ngroup().to_numpy()
    share = Fraction(fraction).limit_denominator(10**6)
    matched.mark(
        rows[number * share.numerator % share.denominator < share.numerator], Fate.WITHHELD
    )


def require_same_units(
    field: Field, state: States, values: Array, background: Array, deviation: Array
) -> None:
    """Raise if most departures are so large that only other units explain them.

    `deviation` is what the departures should have, and `state` is a member's whole field.
    """
    step = 1 + values.size // _SAMPLE
    values, background, deviation = values[::step], background[::step], deviation[::step]
    departure, size = _typical(values - background), _typical(background)
    excess = _typical((values - background) / deviation)
    if excess < 3:
        return
    left = {
        name: _typical(scale * values + offset - background)
        for name, (scale, offset) in _CONVERSIONS.items()
    }
    best = min(left, key=left.__getitem__)
    scale, offset = _CONVERSIONS[best]
    variation = float(np.nanstd(state))
    # A field that varies about zero comes near anything that is scaled down far enough.
    explained = left[best] < 0.15 * min(departure, abs(offset) or size) and departure > variation
    if explained and (offset or size > variation):
        flags = [f"--scale {field.name}={scale:g}"] * (scale != 1)
        flags += [f"--offset {field.name}={offset:g}"] * (offset != 0)
        hint = f"{best}? Then convert the observations with {' '.join(flags)}"
    elif excess > 20 and departure > 10 * variation > 0:
        hint = "check the column and the variable, or convert with --scale and --offset"
    else:
        return
    units = field.variable.attrs.get("units", "")
    raise ValueError(
        f"the observations of {field.name!r} are about {np.median(values):.5g} where the "
        f"background is about {f'{np.median(background):.5g} {units}'.strip()}, so their units "
        f"must differ: {hint}. If the values are right, pass --no-unit-check"
    )


def doubt_units(field: Field, stated: Iterable[str]) -> list[str]:
    """Remark on units that are spelt quite differently. Departures do not betray knots."""
    own = str(field.variable.attrs.get("units", ""))

    def letters(units: str) -> str:
        return re.sub("[^a-z%]|deg(rees?)?|elvin|elsius|^gp", "", units.lower())

    return [
        f"{field.name} is in {own}, its observations are in {units}: if those differ, use --scale"
        for units in stated
        if own and units and letters(units) != letters(own)
    ]


def _typical(values: Array) -> float:
    """Return the lower median of the sizes, which half the values may spoil without effect."""
    return float(np.quantile(np.abs(values), 0.5, method="lower"))


def tally(fate: Any) -> str:
    """Return how many rows met each fate, in words."""
    counts = np.bincount(fate, minlength=len(Fate))
    return ", ".join(f"{counts[kind]} {kind!s}" for kind in Fate if counts[kind])


def explain(layout: Layout, table: pd.DataFrame, matched: Matched, fate: Fate) -> str:
    """Say why the rows of one fate met it, and what would help."""
    rows = np.flatnonzero(matched.fate == fate)
    field, seen = layout.fields[matched.field[rows[0]]], table.iloc[rows]

    def span(name: str) -> str:
        return " to ".join(
            dict.fromkeys(
                f"{end:g}" if isinstance(end, float) else f"{end}"
                for end in (seen[name].min(), seen[name].max())
            )
        )

    if fate == Fate.OFF_THE_GRID:
        return f"The grid has {field.grid}; they have {span('lat')} and {span('lon')}"
    if fate == Fate.OUTSIDE_THE_LEVELS and field.levels:
        levels = ", ".join(f"{level:g}" for level in field.levels.values)
        return f"{field.name!r} is at {levels} hPa; they are at {span('pressure')} hPa"
    if fate == Fate.OUTSIDE_THE_TIMES:
        when = span("time" if seen["time"].notna().all() else "time_text")
        return (
            f"{field.name!r} is valid at {field.times}; they were made at {when}. To use them "
            "all the same, widen --time-window, as in 12h, or give --time-window any"
        )
    if fate == Fate.UNKNOWN_VARIABLE:
        theirs = ", ".join(map(repr, seen["variable"].unique()[:8]))
        ours = ", ".join(repr(field.name) for field in layout.fields)
        return f"They are of {theirs}; the fields are {ours}. Pair them with --observed NAME=FIELD"
    if fate == Fate.MISSING and seen["lat"].isna().all() and seen["lon"].abs().max() <= 90:
        return "None has a latitude from -90 to 90. Are the columns lat and lon swapped?"
    return {
        Fate.MISSING: "They lack a value, a position, an error, or a pressure or time",
        Fate.ON_LAND: "The field is missing at a grid point beside each of them",
        Fate.REJECTED: "Raise --reject, or check the stated errors",
    }.get(fate, "Withhold a smaller fraction")


def require_some(layout: Layout, table: pd.DataFrame, matched: Matched) -> None:
    """Raise if no observation is left, since the analysis would be a copy of the background."""
    if not matched.used.any():
        # The rows that came furthest show what stands in the way.
        fates = [fate for fate in np.unique(matched.fate) if fate != Fate.DUPLICATE]
        reason = explain(layout, table, matched, Fate(fates[-1]))
        raise ValueError(f"no observation can be used: {tally(matched.fate)}. {reason}")
