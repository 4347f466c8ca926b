"""What a calibration returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pyda._base import _extras
from pyda._base._status import Iteration, Reported, Status
from pyda._base._types import Array
from pyda.problem._innovations import Outlier
from pyda.problem._views import _summary

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Calibration(Reported):
    """The estimate of a simulator's parameters, and how it was reached.

    Attributes
    ----------
    mean : ndarray, shape (n,)
        The estimate: the minimum of J within the bounds, or with `ESMDA` the members' mean.
    spread : ndarray, shape (n,)
        The standard deviations of the posterior, which is cut off at the bounds.
    ensemble : ndarray, shape (members, n)
        Draws from that posterior.
    fitted, residuals : ndarray, shape (m,)
        What the simulator gives for `mean`, and the observed values less that.
    cost : float
        J at `mean`, with its ½.
    history : tuple of Iteration
        A record of each iteration. For `ESMDA`, its cost is the misfit of the mean of the runs.
    model_runs : int
        The rows that the simulator was given.
    status : Status
        A string, as in `Result`.
    message : str
        The status in words, with any `warnings`.
    warnings : tuple of str
    outliers : tuple
        The gross errors among the values. Each has its `entry`, `deviations` and `rejected`.
    failures : tuple of str
        With ``on_failure="drop"``, the error behind each member that was dropped.
    labels, value_labels : pandas.Index or None
        The names of the parameters and of the values, if they came with any.
    """

    mean: Array
    spread: Array
    ensemble: np.ndarray[Any, Any]
    fitted: Array
    residuals: Array
    cost: float
    history: tuple[Iteration, ...]
    model_runs: int
    status: Status
    message: str
    warnings: tuple[str, ...]
    outliers: tuple[Outlier, ...]
    failures: tuple[str, ...]
    labels: Any
    value_labels: Any
    _dropped: int = 0
    _at_bounds: tuple[int, ...] = ()

    @property
    def dropped(self) -> int:
        """The number of observed values that were missing."""
        return self._dropped

    @property
    def rejected(self) -> int:
        """The number of observed values that were left out as gross errors."""
        return sum(item.rejected for item in self.outliers)

    def to_dataframe(self) -> "pd.DataFrame":
        """Return `mean` and `spread`, with a row for each parameter. Needs the `io` extra."""
        columns = {"mean": self.mean, "spread": self.spread}
        table: pd.DataFrame = _extras.require("pandas", "io").DataFrame(columns, self.labels)
        return table

    def __repr__(self) -> str:
        return self._summary().text("Calibration")

    def _repr_html_(self) -> str:
        return self._summary().html()

    def _summary(self) -> _summary.Summary:
        left_out = {"missing": self.dropped, "rejected": self.rejected}
        fit = [f"{_summary._count(self.fitted.size - sum(left_out.values()), 'value')} used"]
        fit += [f"{count:,} {word}" for word, count in left_out.items() if count]
        n = self.mean.size
        names = [f"[{i}]" for i in range(n)] if self.labels is None else list(map(str, self.labels))
        size = f"{_summary._count(n, 'parameter')}, {_summary._count(len(self.ensemble), 'member')}"
        if self._at_bounds:
            listed = ", ".join(names[i] for i in self._at_bounds[: _summary._MOST_ENTRIES])
            size += f"; {len(self._at_bounds):,} at a bound: {listed}"
        runs = _summary._count(self.model_runs, "model run")
        facts = [
            ("status", _summary.status_line(self.status, self._status_message)),
            ("fit", f"{', '.join(fit)}; cost {self.cost:.6g}"),
            ("runs", f"{runs}, {_summary._count(len(self.history), 'iteration')}"),
            ("size", size),
            *(("warning", warning) for warning in self.warnings),
        ]
        entries = [
            (names[i], *_summary.rounded(float(self.mean[i]), float(self.spread[i])))
            for i in range(n if n <= _summary._MOST_ENTRIES else 0)
        ]
        return _summary.Summary(facts, "", entries)
