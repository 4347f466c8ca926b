"""The stages of analysing a Dataset: read and interpolate, screen, analyse, lay back."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pyda._checks import Array, Indices, Seed
from pyda._memory import require_memory
from pyda.io._gridded import _datasets, _screening, _values
from pyda.io._gridded._datasets import Values
from pyda.io._gridded._layout import Layout
from pyda.io._gridded._matching import Fate, match
from pyda.io._gridded._update import Static, inflation_factor, moments, predict, update
from pyda.localization import Spherical
from pyda.methods._sequential import Sequential
from pyda.methods.var3d import _affordable
from pyda.observations import Observation

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# Bytes at the peak, from measurement: for each member's entry or observation, which the analysis
# holds a few times in double precision; and for each entry or row itself.
_PER_VALUE, _PER_ENTRY, PER_ROW = 32, 200, 500
# In standard deviations. No error that the stated ones describe is ever so large.
_GROSS = 10


def require_room(layout: Layout, rows: int) -> None:
    """Raise, from sizes alone, if the job would not fit in memory."""
    members, n = layout.source.members, layout.size
    stored = sum(part.nbytes for part in layout.source.parts)
    if members == 1:  # 3D-Var forms H B where that is small enough
        stored += _PER_VALUE * n * rows * _affordable(rows, n)
    require_memory(
        _PER_VALUE * members * (n + rows) + _PER_ENTRY * n + PER_ROW * rows + stored,
        f"analysing {members:,} × {n:,} values" + (f" with {rows:,} observations" if rows else ""),
        "choose fewer variables, levels or times with --variable and --select"
        + (", or work from disk with --workers 2 or --chunk-size 32MB" if members > 1 else ""),
    )


class Job:
    """An ensemble in memory, and a table whose rows have been matched to it."""

    def __init__(
        self, layout: Layout, table: pd.DataFrame, field_of: Indices, window: float | None
    ) -> None:
        self.layout, self.table = layout, table
        self.matched = match(layout, table, field_of, window)
        _screening.require_some(layout, table, self.matched)
        self._placed = self.matched.used
        self.background, self.spread = self._read()
        self.notes: list[str] = []

    def _read(self) -> tuple[Array, Array]:
        """Set `states`, mark the rows on land, and return the members' mean and spread at each."""
        self.states, self._held = _values.read_states(self.layout)
        self.matched.keep_off(np.isnan(self.states[0])[self.matched.operator.indices])
        return predict(self.matched.operator, self.states)

    def screen(
        self, method: Sequential, static: Static | None, withhold: float, check_units: bool
    ) -> None:
        """Settle every row's fate."""
        layout, table, matched = self.layout, self.table, self.matched
        values = table["value"].to_numpy()
        if static:
            self.spread = np.where(np.isnan(self.background), np.nan, static.std)
        deviation = np.hypot(inflation_factor(method) * self.spread, table["error"].to_numpy())
        for k, field in enumerate(layout.fields):
            if check_units and (rows := matched.used & (matched.field == k)).any():
                seen = values[rows], self.background[rows], deviation[rows]
                _screening.require_same_units(field, self.states[0, field.entries], *seen)
                self.notes += _screening.doubt_units(field, table["units"][rows].unique())
        _screening.mark_duplicates(table, matched)
        if withhold:
            _screening.withhold(table, matched, withhold)
        excess = np.abs(values - self.background) / deviation
        if method.reject is not None:
            matched.mark(excess > method.reject, Fate.REJECTED)
        elif gross := np.count_nonzero(matched.used & (excess > _GROSS)):
            self.notes.append(
                f"{gross} of those used lie over {_GROSS} standard deviations from the background; "
                "--reject 5 would leave them out"
            )
        _screening.require_some(layout, table, matched)
        if not self.spread[matched.used].any() and getattr(method, "cov", None) is None:
            raise ValueError(
                "the members are identical wherever there is an observation, so the analysis "
                "would change nothing. For one field use --background"
            )
        for fate in Fate.UNKNOWN_VARIABLE, Fate.OUTSIDE_THE_TIMES:
            if count := np.count_nonzero(matched.fate == fate):
                reason = _screening.explain(layout, table, matched, fate)
                self.notes.append(f"{count} {fate!s}: {reason}")

    def solve(self, method: Sequential, static: Static | None, rng: Seed) -> Solution:
        """Make the analysis from the rows in use."""
        return Solution(*update(self.layout, self.states, self.observation(), method, static, rng))

    def observation(self) -> Observation:
        """Return the rows in use."""
        rows = np.flatnonzero(self.matched.used)
        lat, lon, value, error = (
            self.table[key].to_numpy()[rows] for key in ("lat", "lon", "value", "error")
        )
        operator: Any = self.matched.operator[rows]
        return Observation(
            values=value,
            cov=error**2,
            operator=operator,
            locations=Spherical(lat, lon, self.matched.pressure[rows]),
        )

    def fields(self, solution: Solution) -> tuple[list[xr.Dataset], xr.Dataset]:
        """Return the analysed parts, and their statistics."""
        vectors = {"mean": solution.mean, "spread": solution.spread}
        vectors["increment"] = solution.mean - moments(self.states)[0]
        if np.isnan(solution.spread).all():
            del vectors["spread"]
            warnings.warn("at this size 3D-Var gives no spread, so none is written", stacklevel=3)
        solution.states[:, self._held.entries] = self._held.values
        parts = _datasets.lay_back(
            self.layout, lambda field, members: Values(solution.states[members, field.entries])
        )
        return parts, _datasets.statistics(
            self.layout, list(vectors), lambda field, kind: Values(vectors[kind][field.entries])
        )

    def departures(self, analysis: Array) -> pd.DataFrame:
        """Return the table with each row's departures and fate, given the analysis at each."""
        import pandas as pd

        table, matched = self.table, self.matched
        names = np.array([field.name for field in self.layout.fields], object)
        result = table[["line", "station", "variable", "time", "lat", "lon", "pressure"]].copy()
        result["variable"] = np.where(matched.field < 0, table["variable"], names[matched.field])
        if (table["time"].isna() & (table["time_text"] != "")).any():
            result["time"] = table["time_text"]
        result[["value", "error"]] = table[["value", "error"]]
        result["background"] = np.where(self._placed, self.background, np.nan)
        result["background_spread"] = np.where(self._placed, self.spread, np.nan)
        result["analysis"] = np.where(self._placed, analysis, np.nan)
        for kind in "background", "analysis":
            result[f"{kind}_departure"] = result["value"] - result[kind]
        result["fate"] = pd.Categorical.from_codes(matched.fate, pd.Index(map(str, Fate)))
        result.attrs = {}
        return result


@dataclass(frozen=True)
class Solution:
    """The analysed states, shape (members, n), with their mean and spread."""

    states: _values.States
    mean: Array
    spread: Array
