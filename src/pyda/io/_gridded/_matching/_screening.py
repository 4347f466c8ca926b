"""Which of the observations that have a place in the state are used, and whether they can be."""

from __future__ import annotations

from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from pyda.io._gridded._fields._layout import Layout
from pyda.io._gridded._matching._operator import Fate, Matched

if TYPE_CHECKING:
    import pandas as pd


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
