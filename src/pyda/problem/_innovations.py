"""Observation minus forecast: its statistics, and what they say of the method's health."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from pyda._base._types import Array, Indices, Mask
from pyda.problem._observations import Batch

# Divergence is innovations that stay twice as large as expected: the median χ² of a stretch of
# times. With sound errors, even one value at each of the fewest times passes once in 5000 runs.
_DIVERGED_CHI2 = 4.0
_STRETCH = 20
_SHORTEST_STRETCH = 8


class DivergenceWarning(RuntimeWarning):
    """The innovations stay far larger than the spread and the observations' errors explain."""


class MisfitWarning(RuntimeWarning):
    """Some observed values cannot be reconciled with the rest, or none was of any use."""


class Outlier(NamedTuple):
    """An observed value that lies far from what all else suggests, or that was rejected."""

    time: Any  # as the observation has it
    observation: int  # its place in the problem's list
    entry: int  # its index in that observation's values
    deviations: float
    rejected: bool
    value: float
    name: str | None


class Departure(NamedTuple):
    """How the values present at one time differ from their forecast and their analysis."""

    innovation: Array
    forecast_variance: Array
    error_variance: Array
    residual: Array
    used: Mask

    @classmethod
    def of(
        cls, batch: Batch, forecast: Array, variance: Array, fitted: Array | None = None
    ) -> "Departure":
        """Return the departure from a forecast of the values, and from any `fitted` ones."""
        innovation = batch.values - forecast
        residual = innovation if fitted is None else batch.values - fitted
        return cls(innovation, variance, batch.cov.variances, residual, np.isfinite(innovation))

    @classmethod
    def join(cls, parts: Iterable["Departure"]) -> "Departure":
        """Return several departures as one."""
        whole = list(parts)
        if len(whole) == 1:
            return whole[0]
        return cls._make(map(np.concatenate, zip(*whole, strict=True)))

    def only(self, kept: Mask) -> "Departure":
        """Return the departure of the values that are `kept`."""
        return Departure._make(column[kept] for column in self)

    @property
    def excess(self) -> Array:
        """The size of each innovation, in its own standard deviations."""
        return np.abs(self.innovation) / np.sqrt(self.forecast_variance + self.error_variance)

    def after(self, batch: Batch, analysis: Array) -> "Departure":
        """Return this departure with the values' residual from the state `analysis`."""
        residual = batch.values - batch.observe(analysis[None])[0]
        return Departure(self[0], self[1], self[2], residual, self.used)


@dataclass(frozen=True, eq=False)
class Innovations:
    """Statistics of observation minus forecast. Each has one entry for each of the times.

    Attributes
    ----------
    used, dropped, rejected : ndarray of int
        The numbers of values that were assimilated, were missing, and were gross errors.
    bias, rms : ndarray
        The mean and root mean square of the innovations used. NaN at a time without any.
    chi2 : ndarray
        The mean of the squared innovations, each divided by its expected variance (the
        forecast's plus the observation's). Near 1 when the stated errors are right. Rejected
        values count here, or rejection would hide divergence.
    desroziers : ndarray
        The mean of (observation − analysis) × (observation − forecast). Averaged over times, it
        estimates the observations' error variance (Desroziers et al. 2005).
    """

    used: Indices
    dropped: Indices
    rejected: Indices
    bias: Array
    rms: Array
    chi2: Array
    desroziers: Array

    @classmethod
    def join(cls, parts: Iterable["Innovations"]) -> "Innovations":
        """Return the statistics of `parts`, which are consecutive stretches of times, as one."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def summarize(departures: Sequence[Departure | None], dropped: Sequence[int]) -> Innovations:
    """Return the statistics of each time's departures."""
    counts = np.array([0 if d is None else d.innovation.size for d in departures], np.intp)
    seen = np.flatnonzero(counts)
    starts = (np.cumsum(counts) - counts)[seen]

    def total(values: Array | Mask) -> Array:
        sums = np.zeros(counts.size)
        sums[seen] = np.add.reduceat(values, starts, dtype=float)
        return sums

    return _statistics(departures, counts, total, np.array(dropped))


def summarize_bins(
    departures: Sequence[Departure | None], bins: Indices, dropped: Indices
) -> Innovations:
    """Return the statistics of some bins, given each value's bin and what each bin `dropped`."""
    counts = np.bincount(bins, minlength=dropped.size)
    return _statistics(departures, counts, lambda x: np.bincount(bins, x, counts.size), dropped)


def _statistics(
    departures: Sequence[Departure | None],
    counts: Indices,
    total: Callable[[Any], Any],
    dropped: Indices,
) -> Innovations:
    """Return the statistics of groups of `counts` values, over each of which `total` sums."""
    present = [d for d in departures if d is not None] or [Departure(*np.empty((5, 0)))]
    every = Departure.join(present)
    used = total(every.used).astype(np.intp)

    def mean(values: Array, number: Indices) -> Array:
        return np.asarray(total(values) / np.where(number, number, np.nan))

    innovation = every.innovation * every.used
    expected = every.forecast_variance + every.error_variance
    return Innovations(
        used=used,
        dropped=dropped,
        rejected=counts - used,
        bias=mean(innovation, used),
        rms=np.sqrt(mean(innovation**2, used)),
        chi2=mean(every.innovation**2 / expected, counts),
        desroziers=mean(innovation * every.residual, used),
    )


class Divergence(NamedTuple):
    """Innovations far too large: whether they stayed so, since when, and the largest median χ²."""

    kind: Literal["temporary", "lasting"]
    onset: float
    chi2: float

    @property
    def message(self) -> str:
        """The same in words, with advice."""
        state = "has diverged" if self.kind == "lasting" else "diverged for a while"
        return (
            f"The filter {state}, from about time {self.onset:g}: χ² reaches {self.chi2:.3g} where "
            "1 is expected. Try inflation, localization or more members, and check the stated "
            "errors."
        )


def divergence(times: Array, chi2: Array) -> Divergence | None:
    """Return the divergence that the innovations show, if any."""
    times, chi2 = times[~np.isnan(chi2)], chi2[~np.isnan(chi2)]
    if chi2.size < _SHORTEST_STRETCH:
        return None
    stretches = np.lib.stride_tricks.sliding_window_view(chi2, min(_STRETCH, chi2.size))
    medians = np.median(stretches, axis=1)
    if medians.max() <= _DIVERGED_CHI2:
        return None
    first = int(np.argmax(medians > _DIVERGED_CHI2))
    onset = times[first + int(np.argmax(stretches[first] > _DIVERGED_CHI2))]
    lasting = medians[-1] > _DIVERGED_CHI2
    return Divergence("lasting" if lasting else "temporary", onset, medians.max())
