"""The cycle of the methods that take one time after another: forecast, screen, analyse."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from pyda import kernels
from pyda._base import _checks
from pyda._base._types import Array
from pyda.methods.core._method import Estimate, Method, Outcome, combine
from pyda.methods.core._placement import Placement
from pyda.methods.core._window import Window
from pyda.methods.ensemble._inflation import Inflater, InflationLike, schemes
from pyda.methods.ensemble._sampling import draw_ensemble, draw_errors
from pyda.methods.ensemble._smoothing import Analysis, Update
from pyda.problem import Prior
from pyda.problem._innovations import Departure
from pyda.problem._observations import Batch

Bounds: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]

# A filter's results are handed over in pieces of at most this many times, and numbers.
_MOST_TIMES = 500
_MOST_NUMBERS = 200_000


class Run:
    """What a sequential method keeps while it goes through a window."""

    def __init__(self, method: "Sequential", window: Window, rng: Generator) -> None:
        self.window, self.rng = window, rng
        self.localizer: Placement | None = method._localizer(window)
        self.inflater = Inflater(method.inflation, window)
        self.departures: list[Departure | None] = [None] * len(window)
        self.conditions = [np.nan] * len(window)
        self.outcomes: list[Outcome] = []
        self.index = 0
        self.moments: tuple[Array, Array]  # of the latest analysis
        self._reject, self._bounds = method.reject, _limits(method.bounds, window)

    def confine(self, states: Array) -> Array:
        """Hold `states` within the bounds, in place."""
        return states if self._bounds is None else np.clip(states, *self._bounds, out=states)

    def screen(
        self, batch: Batch, forecast: Array, variance: Array
    ) -> tuple[Departure, Batch | None]:
        """Return the values' departure from their forecast, and those that are no gross errors."""
        departure = Departure.of(batch, forecast, variance)
        if self._reject is None:
            return departure, batch
        limit = self._reject * np.sqrt(variance + departure.error_variance)
        departure = departure._replace(used=np.abs(departure.innovation) <= limit)
        return departure, batch.restrict(np.flatnonzero(departure.used))

    def record(self, departure: Departure, batch: Batch, analysis: Array) -> None:
        """Keep this time's departure, with the values' residual from the state `analysis`."""
        residual = batch.values - batch.observe(analysis[None])[0]
        self.departures[self.index] = Departure(*departure[:3], residual, departure.used)

    def estimate(self, mean: Array, spread: Array, ensemble: Array) -> Estimate:
        """Return the answer, with the verdict on any minimisations."""
        return Estimate(
            mean=mean,
            spread=spread,
            ensemble=ensemble,
            departures=self.departures,
            conditions=self.conditions,
            outcome=combine(self.outcomes, Sequential._steps),
            analyses=self.outcomes,
        )


@dataclass(frozen=True, kw_only=True)
class Sequential(Method):
    """A method that analyses each time's observations on their own."""

    inflation: InflationLike = 1.0
    reject: float | None = None
    bounds: Bounds | None = None

    _steps: ClassVar[str] = "analyses"
    _smooths: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        schemes(self.inflation)
        if self.reject is not None:
            _checks.positive("reject", self.reject)

    @abstractmethod
    def _update(self, ensemble: Array, predicted: Array, batch: Batch, run: Run) -> Update | None:
        """Analyse `ensemble` in place. Return the update if it can serve for earlier times too."""

    def _variance(self, ensemble: Array, sampled: Array, batch: Batch, run: Run) -> Array:
        """Return the forecast variance of the values, of which `sampled` is the members'."""
        return sampled

    def _ensembles(self, analyses: Iterator[Analysis], run: Run) -> Iterator[Array]:
        """Yield the ensemble that is reported for each time."""
        return (ensemble for ensemble, _ in analyses)

    def _check(self, window: Window, prior: Prior) -> None:
        super()._check(window, prior)
        Inflater(self.inflation, window)
        _limits(self.bounds, window)

    def _split(self, window: Window) -> list[Window]:
        if self._smooths:
            return [window]
        return window.pieces(min(max(_MOST_NUMBERS // window.size, 1), _MOST_TIMES))

    def _solve(self, window: Window, prior: Prior, rng: Generator) -> Estimate:
        return self._filter(Run(self, window, rng), prior)

    def _filter(self, run: Run, prior: Prior) -> Estimate:
        ensemble = draw_ensemble(prior, self._members(prior), run.rng)
        mean, spread = np.empty((2, len(run.window), ensemble.shape[1]))
        kept: list[Array | None] = []
        reported = self._ensembles(self._cycle(ensemble, run), run)
        for i, ensemble in enumerate(reported):
            mean[i], spread[i] = kernels.moments(ensemble) if self._smooths else run.moments
            kept.append(ensemble.copy() if run.window.keep_ensembles else None)
        return replace(run.estimate(mean, spread, ensemble), ensembles=kept)

    def _cycle(self, ensemble: Array, run: Run) -> Iterator[Analysis]:
        window = run.window
        for run.index, batch in enumerate(window.batches):
            if run.index:
                forecast = window.forecast if self._smooths else window.forecast_survivors
                ensemble = forecast(run.index, ensemble)
            if model_error := window.model_errors[run.index]:
                ensemble += draw_errors(model_error, ensemble, run.rng)
            departure, update = self._step(ensemble, batch, run) if batch else (None, None)
            run.moments = kernels.moments(run.confine(ensemble))
            if batch and departure:
                run.record(departure, batch, run.moments[0])
            yield ensemble, update

    def _step(self, ensemble: Array, batch: Batch, run: Run) -> tuple[Departure, Update | None]:
        run.inflater.before(ensemble, run.rng)
        predicted = batch.predict(run.confine(ensemble))
        mean, spread = kernels.moments(predicted)
        departure, accepted = run.screen(
            batch, mean, self._variance(ensemble, spread**2, batch, run)
        )
        update = None
        if accepted:
            predicted = predicted if accepted is batch else predicted[:, departure.used]
            update = self._update(ensemble, predicted, accepted, run)
            run.inflater.after(ensemble, departure)
        return departure, update


def _limits(bounds: Bounds | None, window: Window) -> tuple[Array, Array] | None:
    if bounds is None:
        return None
    if not (hasattr(bounds, "__len__") and len(bounds) == 2):
        raise TypeError(f"bounds must be a pair (lower, upper), not {bounds!r}")
    lower = window.field("bounds[0]", -np.inf if bounds[0] is None else bounds[0])
    upper = window.field("bounds[1]", np.inf if bounds[1] is None else bounds[1])
    ordered = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    _checks.require("bounds[0]", lower, ordered, "it must be a number no greater than bounds[1]")
    return lower, upper
