"""What an assimilation returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyda import _extras
from pyda._checks import Array, Indices
from pyda._status import Iteration, Status

if TYPE_CHECKING:
    import xarray


class Departure(NamedTuple):
    """How the values observed at one time differ from their forecast; each has shape (m,)."""

    innovation: Array
    forecast_variance: Array
    error_variance: Array


@dataclass(frozen=True, eq=False)
class Innovations:
    """Statistics of observation minus forecast. Each has one entry for each of the times.

    Attributes
    ----------
    used, dropped : ndarray of int
        The numbers of values that were assimilated, and that were missing.
    bias, rms : ndarray
        The innovations' mean and root mean square. NaN at a time without values.
    chi2 : ndarray
        The mean of the squared innovations, each divided by its expected variance (the
        forecast's plus the observation's). Near 1 when the stated errors are right.
    """

    used: Indices
    dropped: Indices
    bias: Array
    rms: Array
    chi2: Array


def summarize(departures: Sequence[Departure | None], dropped: Sequence[int]) -> Innovations:
    """Return the statistics of each time's departures."""
    used = np.array([0 if d is None else d.innovation.size for d in departures])
    present = [d for d in departures if d is not None] or [Departure(*np.empty((3, 0)))]
    every = Departure(*map(np.concatenate, zip(*present, strict=True)))
    time_of = np.repeat(np.arange(used.size), used)

    def by_time(values: Array) -> Array:
        return np.bincount(time_of, values, used.size) / np.where(used, used, np.nan)

    squares = every.innovation**2
    return Innovations(
        used=used,
        dropped=np.array(dropped),
        bias=by_time(every.innovation),
        rms=np.sqrt(by_time(squares)),
        chi2=by_time(squares / (every.forecast_variance + every.error_variance)),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The estimate of the state, and how it was reached.

    Attributes
    ----------
    times : ndarray, shape (times,)
        `start`, then each later distinct observation time.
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
        Every model run, counted in runs of one state over one window.
    status : Status
        A string: "completed", "converged", "sampling_floor", "max_iterations" or "stalled".
    message : str
        The status in words.
    innovations : Innovations
        Statistics of observation minus forecast at each time.
    """

    times: Array = field(repr=False)
    mean: Array = field(repr=False)
    spread: Array = field(repr=False)
    ensemble: np.ndarray[Any, Any] = field(repr=False)
    status: Status
    message: str
    cost: float | None
    model_runs: int
    history: tuple[Iteration, ...] = field(repr=False)
    innovations: Innovations = field(repr=False)

    @property
    def success(self) -> bool:
        """Whether the method finished its work. If not, `mean` is the best iterate."""
        return self.status.success

    @property
    def dropped(self) -> int:
        """The number of observed values that were missing."""
        return int(self.innovations.dropped.sum())

    def to_xarray(self) -> "xarray.Dataset":
        """Return the result as a Dataset, which `to_netcdf` can store. Needs the `io` extra."""
        variables: dict[str, Any] = {
            "mean": (("time", "state"), self.mean),
            "spread": (("time", "state"), self.spread),
            "ensemble": (("member", "state"), self.ensemble),
        }
        for item in fields(Innovations):
            variables[f"innovation_{item.name}"] = "time", getattr(self.innovations, item.name)
        for item in fields(Iteration) if self.history else ():
            column = [getattr(record, item.name) for record in self.history]
            variables[f"history_{item.name}"] = "record", column
        attributes = {
            "pyda_format_version": 1,
            "status": str(self.status),
            "message": self.message,
            "model_runs": self.model_runs,
            **({} if self.cost is None else {"cost": self.cost}),
        }
        dataset: xarray.Dataset = _extras.require("xarray", "io").Dataset(
            variables, coords={"time": self.times}, attrs=attributes
        )
        return dataset
