"""Every run of the model goes through here, to be checked and counted."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyda._base._calls import ModelError, call_on_batch, require_finite
from pyda._base._types import Array
from pyda.problem._angles import Unwrapping


class OutOfRunsError(Exception):
    """A batch was refused, since it would pass the window's share of `max_runs`."""


@contextmanager
def undone_if_refused(owner: object) -> Iterator[None]:
    """Give `owner` its old attributes back if the runs give out within the block."""
    before = dict(vars(owner))
    try:
        yield
    except OutOfRunsError:
        vars(owner).update(before)
        raise


@dataclass
class Usage:
    """The model's work so far, over all the windows."""

    intervals: int = 0  # summed over the states that were run
    last_batch: int = 0  # the number of states in the latest forecast
    limit: float = math.inf  # which `intervals` may not pass
    cut_short: bool = False  # whether the limit has changed the window's answer


@dataclass
class Runner:
    """The model on the `times` of one window. Interval i ends at time i."""

    times: list[float]
    function: Any = None
    derivatives: Any = None  # what may have a `tangent` and an `adjoint`
    on_forecast: Callable[[float], None] | None = None
    usage: Usage = field(default_factory=Usage)
    unwrapping: Unwrapping | None = None  # if the state has angles

    def over(self, times: list[float]) -> "Runner":
        """Return the same model on other times, with the same count of its runs."""
        return Runner(
            times, self.function, self.derivatives, self.on_forecast, self.usage, self.unwrapping
        )

    @property
    def runs_left(self) -> float:
        """The runs of one state over these times that may still be made; inf without a budget."""
        return (self.usage.limit - self.usage.intervals) / self._length

    @property
    def runs_made(self) -> float:
        """The work so far, in runs of one state over these times."""
        return self.usage.intervals / self._length

    @property
    def _length(self) -> int:
        return max(len(self.times) - 1, 1)

    def require(self, runs: float) -> None:
        """Refuse work that takes this many runs before it starts, if they are not left."""
        if self.usage.limit < math.inf and runs > self.runs_left + 1e-9:
            raise OutOfRunsError

    @contextmanager
    def keeping_back(self, runs: float) -> Iterator[None]:
        """Let the block spend all but this many of the runs that are left."""
        limit = self.usage.limit
        if math.isfinite(limit):
            self.usage.limit -= math.ceil(runs * self._length - 1e-9)
        try:
            yield
        finally:
            self.usage.limit = limit

    def forecast(self, i: int, states: Array) -> Array:
        """Return `states`, (rows, n), moved over interval i. Raise ModelError if any row fails."""
        return require_finite(self.advance(i, states), "model", (self.times[i - 1], self.times[i]))

    def forecast_trials(self, i: int, states: Array) -> Array:
        """Return the forecast of trial states, with NaN in rows that fail. Raise only if all do."""
        try:
            forecast = self.advance(i, states)
        except ModelError as error:
            if error.states is None or not np.isfinite(error.states).all(axis=1).any():
                self.usage.last_batch = 1  # so that no member is blamed
                raise
            return error.states.astype(np.float64, copy=False)
        if not np.isfinite(forecast).all(axis=1).any():
            self.usage.last_batch = 1
            require_finite(forecast, "model", (self.times[i - 1], self.times[i]))
        return forecast

    def linear(self, name: str, i: int, state: Array, rows: Array) -> Array:
        """Return the model's `tangent` or `adjoint` over interval i, about `state`, of each row."""
        span, function = (self.times[i - 1], self.times[i]), getattr(self.derivatives, name)
        self._spend(len(rows))
        result = call_on_batch(
            lambda batch: function(state.copy(), batch, *span),
            rows,
            state.size,
            name=f"model's {name}",
            span=span,
            pure=getattr(self.derivatives, "_pure", False),
        )
        return require_finite(result, f"model's {name}", span)

    def advance(self, i: int, states: Array) -> Array:
        """Return `states` moved over interval i, finite or not."""
        span = self.times[i - 1], self.times[i]
        self._spend(len(states))
        self.usage.last_batch = len(states)
        if self.unwrapping is None:
            states = self._call(span, states)
        else:
            states = self.unwrapping.forecast(self._call, span, states)
        if self.on_forecast:
            self.on_forecast(span[1])
        return states

    def _call(self, span: tuple[float, float], states: Array) -> Array:
        return call_on_batch(
            lambda batch: self.function(batch, *span),
            states,
            states.shape[1],
            name="model",
            span=span,
            pure=getattr(self.function, "_pure", False),
        )

    def _spend(self, rows: int) -> None:
        """Count a batch over one interval, or refuse it."""
        if self.usage.intervals + rows > self.usage.limit:
            raise OutOfRunsError
        self.usage.intervals += rows
