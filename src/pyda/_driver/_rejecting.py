"""`reject=` for the methods that fit a whole window, and for `calibrate`.

Their first guess may be poor, so a value is judged by the fit: the worst are left out, and the
window is solved again from the same prior and the same draws. A value that then agrees with the
fit is taken back. If the fit is poor and no value stands out, the likeliest are left out on trial,
and stay out only if that makes the fit sound.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import ClassVar, Self, TypeVar

import numpy as np
from numpy.random import Generator

from pyda._base._calls import ModelError
from pyda._base._types import Array, Indices, Mask
from pyda._driver._first_guess import distances
from pyda._driver._outliers import Fit
from pyda.methods.core._method import Estimate, Method
from pyda.methods.core._runner import OutOfRunsError
from pyda.methods.core._window import Window
from pyda.problem import Prior, _misfits as misfits
from pyda.problem._innovations import Departure

_MOST_TRIALS = 2
_SPARE_RUNS = 10  # over one interval, for measuring the model's noise


class Attempt(ABC):
    """A fit to the values that are `used`. One that is never `poor` leaves none out on trial."""

    used: Mask
    most_refits: ClassVar[int] = 11

    @abstractmethod
    def agreeing(self) -> Mask:
        """Say which of the values left out agree with the fit, and are to be taken back."""

    @abstractmethod
    def gross(self) -> Indices:
        """Return the used values that are gross errors."""

    @abstractmethod
    def may_refit(self, used: Mask) -> bool:
        """Say whether a fit to these values is worth starting."""

    @abstractmethod
    def refit(self, used: Mask) -> Self | None:
        """Return the fit to these values, made from the start; None if that fails."""

    @property
    def poor(self) -> bool:
        """Whether the values that are used fit far worse than their errors allow."""
        return False

    def likeliest(self) -> Indices | None:
        """Return the values to leave out on trial, or None if no value can have spoilt the fit."""
        return None

    def better_than(self, other: Self) -> bool:  # noqa: ARG002
        """Say whether this fit is sound or finished, and the `other` is not."""
        return False


_Kind = TypeVar("_Kind", bound=Attempt)


def without_gross_errors(first: _Kind) -> _Kind:
    """Leave values out and take them back until the choice settles, and return the fit to keep."""
    now, cleared, trials = first, np.zeros(first.used.size, bool), 0
    before_trial: _Kind | None = None
    for _ in range(first.most_refits):
        before_trial = before_trial if now.poor else None
        agree = now.agreeing() & (not before_trial)
        wanted, cleared = now.used | agree, cleared | agree
        if not agree.any():
            found = now.gross()
            if not found.size and trials < _MOST_TRIALS and (tried := now.likeliest()) is not None:
                found, before_trial, trials = tried, before_trial or now, trials + 1
            wanted[found[~cleared[found]]] = False
        if np.array_equal(wanted, now.used) or not now.may_refit(wanted):
            break
        if (again := now.refit(wanted)) is None:
            return before_trial or now
        if agree.any() and now.better_than(again):  # no value is taken back at that price
            return now
        now = again
    # If leaving out most of the values does not help either, the model is at fault.
    fallback = first if 2 * now.used.sum() < now.used.size else before_trial
    return fallback if fallback and now.poor else now


@dataclass(frozen=True)
class _Task:
    """What the attempts on one window share."""

    window: Window
    rng: Generator
    solve: Callable[[Mask], Estimate]
    away: Callable[[], Array]  # the values' `distances` from the prior
    reject: float
    span: float
    runs: float  # the least that a solve takes


class _WindowAttempt(Attempt):
    """The estimate just made, with the run's memory and the generator's state as it left them."""

    def __init__(self, task: _Task, used: Mask, estimate: Estimate) -> None:
        self._task, self.used, self._estimate = task, used, estimate
        self._memory, self._draws = dict(task.window.context.memory), task.rng.bit_generator.state
        self._cut_short = task.window.model.usage.cut_short

    @cached_property
    def _fit(self) -> Fit:
        return Fit(self._task.window, self._estimate)

    @property
    def poor(self) -> bool:
        return self._fit.poor

    def agreeing(self) -> Mask:
        departure, variance = self._fit.departure, self._fit.variance
        out, error = ~departure.used, departure.error_variance
        distance = np.abs(departure.residual) / self._task.reject
        close = out & (distance <= np.sqrt(error))  # these go first
        return np.asarray(close if close.any() else out & (distance <= np.sqrt(error + variance)))

    def gross(self) -> Indices:
        task = self._task
        return self._fit.gross(task.reject, task.span, task.away() if self.poor else None)[0]

    def likeliest(self) -> Indices | None:
        if not self._fit.spoilt(self._task.reject):
            return None
        spare = max(self.used.size // 3, 1) - np.count_nonzero(~self.used)
        return self._fit.likeliest(self._task.away())[: max(spare, 0)]

    def may_refit(self, used: Mask) -> bool:  # noqa: ARG002
        return self._task.window.model.runs_left >= self._task.runs

    def refit(self, used: Mask) -> Self | None:
        try:
            estimate = self._task.solve(used)
        except (OutOfRunsError, ModelError):
            return None
        return type(self)(self._task, used, _keeping_innovations(estimate, self._estimate))

    def better_than(self, other: Self) -> bool:
        if other._cut_short and self._estimate.verdict.status.success:
            return True
        return not self.poor and other._fit.spoilt(self._task.reject)

    def restored(self) -> Estimate:
        """Return the estimate, and undo what later solves have done."""
        self._task.window.context.memory.clear()
        self._task.window.context.memory.update(self._memory)
        self._task.rng.bit_generator.state = self._draws
        return self._estimate


def solve_rejecting(
    method: Method,
    window: Window,
    prior: Prior,
    rng: Generator,
    solve: Callable[[Window], Estimate],
) -> Estimate:
    """Return what `solve` gives for the window less the values that the method rejects."""
    reject = method._reject
    if reject is None or method._filters or not window.observed:
        return solve(window)
    context, model, span = window.context, window.model, method._span(window, prior)
    memory, draws, runs = dict(context.memory), rng.bit_generator.state, 0.0
    if np.isfinite(model.runs_left):
        runs = method._least_runs(window, prior, _SPARE_RUNS / (len(window) - 1))  # type: ignore[attr-defined]

    def attempt(used: Mask, spare: float = 0.0) -> Estimate:
        context.memory.clear()
        context.memory.update(memory)
        rng.bit_generator.state, model.usage.cut_short = draws, False
        with model.keeping_back(spare):
            estimate = solve(_restricted(window, used))
        return _with_rejected(window, estimate, used)

    away = cache(partial(distances, window, prior))
    used = np.ones(window.observed, bool)
    try:
        estimate = attempt(used, model.runs_left / 2 if model.runs_left >= 2 * runs > 0 else 0)
    except (ModelError, ValueError):  # a wild value can draw the iterates out of the model's domain
        used = away()[0] <= 2 * reject * max(np.median(away()[0]), 1)
        used[misfits.wild(away(), reject)] = False
        if used.all():
            raise
        estimate = attempt(used)
    task = _Task(window, rng, attempt, away, reject, span, runs)
    return without_gross_errors(_WindowAttempt(task, used, estimate)).restored()


def _by_time(window: Window, values: Mask) -> list[Mask]:
    sizes = [batch.values.size if batch else 0 for batch in window.batches]
    return np.split(values, np.cumsum(sizes)[:-1])


def _restricted(window: Window, used: Mask) -> Window:
    pairs = zip(window.batches, _by_time(window, used), strict=True)
    return replace(window, batches=[b and b.restrict(np.flatnonzero(own)) for b, own in pairs])


def _with_rejected(window: Window, estimate: Estimate, used: Mask) -> Estimate:
    """Return the estimate with departures for all the values. Those not `used` are from the fit."""
    departures = list(estimate.departures)
    for i, (batch, own) in enumerate(zip(window.batches, _by_time(window, used), strict=True)):
        if batch and not own.all():
            whole = Departure.of(batch, batch.values, 0 * batch.values).after(
                batch, estimate.mean[i]
            )
            whole = whole._replace(innovation=whole.residual.copy(), used=own)
            if part := departures[i]:
                whole.innovation[own], whole.forecast_variance[own] = part[:2]
            departures[i] = whole
    return replace(estimate, departures=departures)


def _keeping_innovations(estimate: Estimate, earlier: Estimate) -> Estimate:
    """Give the rejected values the departures from the first guess that they had when used."""
    for new, old in zip(estimate.departures, earlier.departures, strict=True):
        if new and old and (out := ~new.used).any():
            new.innovation[out] = old.innovation[out]
            new.forecast_variance[out] = old.forecast_variance[out]
    return estimate
