"""A stretch of the problem as a method sees it: times, observations and a counted model."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyda._base import _checks
from pyda._base._calls import ModelError, call_on_batch, require_finite
from pyda._base._status import Iteration
from pyda._base._types import EPSILON, Array, Indices
from pyda.covariance import Covariance, CovarianceLike, as_covariance
from pyda.localization import Locations
from pyda.problem import Model, Prior, Problem
from pyda.problem._observations import Batch

# Windows of 0.3 must take in the time 3 * 0.1, and sums of many such steps.
_EDGE_TOLERANCE = 1e-9


@dataclass
class Window:
    """Consecutive times, with what is observed at each and the error of the step that reaches it.

    `precision` is the rounding error of the model's output, which bounds finite differences.
    """

    model: Model
    times: list[float]
    batches: list[Batch | None]
    model_errors: list[Covariance | None]
    n: int  # of the user's state
    locations: Locations | None = None
    kept: Indices | None = None  # the entries that methods see, if the user's state has land
    keep_ensembles: bool = False
    derivatives: Any = None  # what may have a `tangent` and an `adjoint`
    first_prior: Prior | None = None
    memory: dict[str, Array] = dataclasses.field(default_factory=dict)  # kept between windows
    may_drop: bool = False
    failures: list[str] = dataclasses.field(default_factory=list)  # one for each member dropped
    on_forecast: Callable[[float], None] | None = None
    on_iteration: Callable[[Iteration, Array], object] | None = None
    precision: float = dataclasses.field(default=EPSILON, init=False)
    last_batch: int = dataclasses.field(default=0, init=False)
    _state_intervals: int = dataclasses.field(default=0, init=False)

    def __len__(self) -> int:
        return len(self.times)

    @property
    def size(self) -> int:
        """The number of entries that methods see."""
        return self.n if self.kept is None else self.kept.size

    @property
    def weak(self) -> bool:
        """Whether the model has error, so that a trajectory need not follow it."""
        return self.model_errors[-1] is not None

    @property
    def observed(self) -> int:
        """The number of observed values."""
        return sum(batch.values.size for batch in self.batches if batch)

    @property
    def runs(self) -> float:
        """The work done so far, in runs of one state over this window."""
        return self._state_intervals / max(len(self) - 1, 1)

    def require_locations(self) -> Locations:
        """Return where the state's entries lie, for a method that must know."""
        if self.locations is None:
            raise ValueError(
                "localization needs the locations of the state's entries: give locations=, "
                "for instance pyda.Cartesian(points) or pyda.Spherical(lat, lon)"
            )
        return self.locations

    def field(self, name: str, value: ArrayLike) -> Array:
        """Return a method's setting that gives a number for each entry, or one for all."""
        values = _checks.field(name, value, self.n)
        return values if self.kept is None else values[self.kept]

    def covariance(self, name: str, value: CovarianceLike) -> Covariance:
        """Return a method's setting that is a covariance of the state."""
        cov = as_covariance(name, value, self.n)
        return cov if self.kept is None else cov.restrict(self.kept)

    def instant(self, i: int, batch: Batch) -> "Window":
        """Return the window of time i alone, in which `batch` is observed."""
        return replace(self, times=self.times[i : i + 1], batches=[batch], model_errors=[None])

    def advance(self, i: int, states: Array) -> Array:
        """Return the batch `states` moved from time i - 1 to time i, finite or not."""
        span = self.times[i - 1], self.times[i]
        self._state_intervals += len(states)
        self.last_batch = len(states)
        states, self.precision = call_on_batch(
            partial(_run, self.model, *span),
            states,
            states.shape[1],
            name="model",
            span=span,
            pure=getattr(self.model, "_pure", False),
        )
        if self.on_forecast:
            self.on_forecast(span[1])
        return states

    def linear(self, name: str, i: int, state: Array, rows: Array) -> Array:
        """Return the model's `tangent` or `adjoint` over interval i, about `state`, of each row."""
        span, function = (self.times[i - 1], self.times[i]), getattr(self.derivatives, name)
        self._state_intervals += len(rows)
        result, _ = call_on_batch(
            lambda batch: function(state.copy(), batch, *span),
            rows,
            state.size,
            name=f"model's {name}",
            span=span,
            pure=getattr(self.derivatives, "_pure", False),
        )
        return require_finite(result, f"model's {name}", span)

    def forecast(self, i: int, states: Array) -> Array:
        """Return `states` moved from time i - 1 to time i, or name the member that fails."""
        return require_finite(self.advance(i, states), "model", (self.times[i - 1], self.times[i]))

    def forecast_survivors(self, i: int, ensemble: Array) -> Array:
        """Return the forecast of `ensemble`, less any members that fail and may be dropped."""
        while True:
            try:
                return self.forecast(i, ensemble)
            except ModelError as error:
                failed = self.failed_rows(error)
                self.give_up(error, failed.size, len(ensemble))
                if error.states is not None:
                    return np.delete(error.states, failed, axis=0).astype(np.float64, copy=False)
                ensemble = np.delete(ensemble, failed, axis=0)

    def forecast_any(self, i: int, states: Array) -> Array:
        """Return the forecast of versions of an iterate, some finite, or raise if all fail."""
        try:
            forecast = self.advance(i, states)
        except ModelError as error:
            if error.states is None or not np.isfinite(error.states).all(axis=1).any():
                self.last_batch = 1  # so that no member is blamed
                raise
            return error.states.astype(np.float64, copy=False)
        if not np.isfinite(forecast).all(axis=1).any():
            self.last_batch = 1
            require_finite(forecast, "model", (self.times[i - 1], self.times[i]))
        return forecast

    def failed_rows(self, error: ModelError) -> Indices:
        """Return the rows of its batch that an error is about, or raise it if none may go."""
        if not self.may_drop or error.member is None:
            raise error
        if error.states is None:
            return np.array([error.member])
        return np.union1d(np.flatnonzero(~np.isfinite(error.states).all(axis=1)), error.member)

    def give_up(self, error: ModelError, count: int, members: int) -> None:
        """Record that `count` of the `members` are dropped, or raise if too few would be left."""
        if members - count < max(2, len(self.failures) + count):
            error.add_note("Dropping this member too would leave under half of them, or only one.")
            raise error
        reasons = list(error._reasons.values())
        self.failures += reasons if len(reasons) == count else [str(error)] * count
        self.warn(f"Going on with {members - count} members, because {error}")

    def run(self, state: Array) -> Array:
        """Return the model's trajectory from one initial state, shape (times, n)."""
        trajectory = np.empty((len(self), state.size))
        trajectory[0] = state
        for i in range(1, len(self)):
            trajectory[i] = self.forecast(i, trajectory[i - 1 : i])
        return trajectory

    def split(self, length: float | None) -> list["Window"]:
        """Return windows that each reach `length` past their start, and at least the next time.

        A time where two meet is observed in the earlier one.
        """
        if length is None or len(self) == 1:
            return [self]
        times = np.array(self.times)
        windows, first = [], 0
        while first < len(self) - 1:
            edge = times[first] + length * (1 + _EDGE_TOLERANCE) + 4 * abs(np.spacing(times[first]))
            last = max(first + 1, int(np.searchsorted(times, edge, "right")) - 1)
            windows.append(self._part(first, last))
            first = last
        return windows

    def pieces(self, intervals: int) -> list["Window"]:
        """Return windows of this many intervals each, as `split` does by length."""
        last = len(self) - 1
        return [self._part(i, min(i + intervals, last)) for i in range(0, last or 1, intervals)]

    @contextmanager
    def stretch(self, first: int, last: int) -> Iterator["Window"]:
        """Yield the window from time `first` to `last`, whose runs count towards this one's."""
        part = self._part(first, last)
        try:
            yield part
        finally:
            self._state_intervals += part._state_intervals
            self.last_batch = part.last_batch

    def _part(self, first: int, last: int) -> "Window":
        later = slice(first + 1, last + 1)
        return replace(
            self,
            times=self.times[first : last + 1],
            batches=[None if first else self.batches[0], *self.batches[later]],
            model_errors=[None, *self.model_errors[later]],
        )

    def warn(self, message: str) -> None:
        """Tell the user of something that does not stop the run."""
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def whole_window(problem: Problem) -> Window:
    """Return all of the problem's times as one window."""
    times, errors = problem.times.tolist(), problem._model_errors
    return Window(problem.model, times, problem._batches, errors, problem.n, problem.locations)


def _run(model: Model, t0: float, t1: float, states: Array) -> Any:
    return model(states, t0, t1)
