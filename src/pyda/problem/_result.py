"""What an assimilation returns."""

from dataclasses import dataclass, field
from datetime import tzinfo
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pyda._base._labels import Labels
from pyda._base._status import Iteration, Reported, Status
from pyda._base._types import Array
from pyda.problem._fields import Fields
from pyda.problem._innovations import Departure, Innovations, Outlier
from pyda.problem._views import _export
from pyda.problem._views._summary import summarize

if TYPE_CHECKING:
    import pandas as pd
    import xarray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Reported):
    """The estimate of the state, and how it was reached. It prints as a short summary.

    Attributes
    ----------
    times : ndarray, shape (times,)
        `start`, then each later distinct observation time or output time. Dates are
        `numpy.datetime64`, in UTC if they had a time zone.
    labels : pandas.Index or None
        The names of the state's entries, if the prior had any.
    mean, spread : ndarray, shape (times, n)
        The estimate and its standard deviation, smoothed where the method smooths.
    ensemble : ndarray, shape (members, n)
        The posterior at the last time. It can be the prior of a problem that starts there.
    cost : float or None
        The 4D-Var cost J, with its ½, at `mean`; over cycled windows, the sum of theirs.
        None where the method minimises none.
    history : tuple of Iteration
        A record of each iteration. The numbering starts again in each window.
    model_runs : int
        The number of model runs, rounded up. One run carries one state through one window.
    status : Status
        A string: "completed", "converged", "sampling_floor", "max_iterations" or "stalled".
    message : str
        The status in words, followed by any `warnings`.
    warnings : tuple of str
        Each reason to doubt the estimate, such as a gross misfit. Empty if none was found.
    outliers : tuple of Outlier
        The observed values that lie far from what all else suggests. Each has its `time`, the
        place of its `observation` in the problem's list, its `entry` among that one's values, its
        distance in standard `deviations`, and whether it was `rejected`.
    divergence : {"none", "temporary", "lasting"}
        Whether the innovations were far larger than expected, for a while or to the end.
    tau : float or None
        The step of the finite differences, in spreads. None if none were taken.
    noise : float or None
        The noise found in the model or an operator, in the prior's spreads. None if the method
        did not measure it.
    tangent : {"stencils", "patches"} or None
        How `Local4DVar` measured the model's tangent.
    innovations : Innovations
        Statistics of observation minus forecast at each time.
    innovations_by_name : dict of Innovations
        The same for the observations of each `name`. If the problem has `fields`, entries that are
        observed without a name count under that of their field.
    condition_numbers : ndarray, shape (times,)
        Of the Hessian of each analysis by a 3D-Var method; otherwise NaN.
    failures : tuple of str
        With ``on_failure="drop"``, the error behind each member that was dropped.
    ensembles : tuple or None
        With ``keep_ensembles=True``, the ensemble at each time; None where the method has none.
    """

    times: Array
    mean: Array
    spread: Array
    ensemble: np.ndarray[Any, Any]
    status: Status
    message: str
    divergence: Literal["none", "temporary", "lasting"] = "none"
    warnings: tuple[str, ...] = ()
    outliers: tuple[Outlier, ...] = ()
    cost: float | None
    model_runs: int
    tau: float | None = None
    noise: float | None = None
    tangent: str | None = None
    history: tuple[Iteration, ...]
    innovations: Innovations
    innovations_by_name: dict[str, Innovations] = field(default_factory=dict)
    condition_numbers: Array
    ensembles: tuple[Array | None, ...] | None
    failures: tuple[str, ...]
    _departures: tuple[Departure | None, ...]
    _fields: Fields | None = None
    _labels: Labels | None = None
    _zone: tzinfo | None = None  # of dated `times`, which are in UTC

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"innovations_by_name": {}, **state})  # the first release's have none

    @property
    def labels(self) -> Any:
        """The names of the state's entries, as a pandas Index, or None if the prior had none."""
        own = self._labels
        return None if own is None or own.default or isinstance(own.index, tuple) else own.index

    @property
    def dropped(self) -> int:
        """The number of observed values that were missing."""
        return int(self.innovations.dropped.sum())

    @property
    def rejected(self) -> int:
        """The number of observed values that were left out as gross errors."""
        return int(self.innovations.rejected.sum())

    def to_xarray(self) -> "xarray.Dataset":
        """Return the result as a Dataset, which `to_netcdf` can store. Needs the `io` extra.

        Any `labels` are the coordinate `state`, or a coordinate for each of their levels. Dates are
        in UTC if they had a time zone. If the problem has `fields`, a field "T" is there on its
        grid as `T`, `T_spread` and `T_ensemble`, in place of `mean`, `spread` and `ensemble`.
        """
        return _export.to_xarray(self)

    def to_dataframe(self) -> "pd.DataFrame":
        """Return the estimates with a row for each time. Needs the `io` extra.

        ``table["mean"]`` and ``table["spread"]`` each have a column for each entry of the state,
        under its label or its number. With `fields`, the columns have a level for the field and
        one for each dimension, which is "" where a field lacks it.
        Dates are in the problem's time zone.
        """
        return _export.to_dataframe(self)

    def __repr__(self) -> str:
        """Summarise: the status, the fit, the runs, any warnings, and a small state's estimate."""
        return summarize(self).text()

    def _repr_html_(self) -> str:
        return summarize(self).html()
