"""What an analysis in memory and one in chunks share: matching, screening and departures."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from pyda._base._types import Array, Indices
from pyda.io._gridded._fields._layout import Layout
from pyda.io._gridded._matching import _screening, _unit_check
from pyda.io._gridded._matching._operator import Fate, match
from pyda.io._gridded._update import Static
from pyda.localization import Spherical
from pyda.methods.core._window import StateSpace, Window
from pyda.methods.ensemble._sequential import NO_DRAWS, AnalysisStep, Sequential
from pyda.problem._observations import Observation

if TYPE_CHECKING:
    import pandas as pd

PER_ROW = 500  # bytes at the peak, from measurement
# In standard deviations. No error that the stated ones describe is ever so large.
_GROSS = 10


class Job(ABC):
    """An ensemble, and a table whose rows have been matched to it."""

    states: Any  # (members, n), in memory or in Dask's chunks

    def __init__(
        self, layout: Layout, table: pd.DataFrame, field_of: Indices, window: float | None
    ) -> None:
        self.layout, self.table = layout, table
        self.matched = match(layout, table, field_of, window)
        _screening.require_some(layout, table, self.matched)
        self._placed = self.matched.used
        self.background, self.spread = self._read()
        self.notes: list[str] = []

    @abstractmethod
    def _read(self) -> tuple[Array, Array]:
        """Set `states`, mark the rows on land, and return the members' mean and spread at each."""

    def screen(
        self, method: Sequential, static: Static | None, withhold: float, check_units: bool
    ) -> None:
        """Settle every row's fate."""
        layout, table, matched = self.layout, self.table, self.matched
        values = table["value"].to_numpy()
        if static:
            self.spread = np.where(np.isnan(self.background), np.nan, static.std)
        step = AnalysisStep(method, Window.of_one_time(None, StateSpace(layout.size)), NO_DRAWS)
        spread, error = step.factor * self.spread, table["error"].to_numpy()
        departure = step.departure(values - self.background, spread**2, error**2)
        deviation = np.hypot(spread, error)
        for k, field in enumerate(layout.fields):
            if check_units and (rows := matched.used & (matched.field == k)).any():
                seen = values[rows], self.background[rows], deviation[rows]
                _unit_check.require_same_units(field, self.states[0, field.entries], *seen)
                self.notes += _unit_check.doubt_units(field, table["units"][rows].unique())
        _screening.mark_duplicates(table, matched)
        if withhold:
            _screening.withhold(table, matched, withhold)
        if method.reject is not None:
            matched.mark(~departure.used, Fate.REJECTED)
        elif gross := np.count_nonzero(matched.used & (departure.excess > _GROSS)):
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
