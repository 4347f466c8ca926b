"""The methods that take one time after another: the analysis step, and the cycle around it."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, TypeAlias, cast

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from pyda import kernels
from pyda._base import _checks
from pyda._base._types import Array
from pyda.localization import Taper
from pyda.methods.core._method import Estimate, Method, Verdict, combine, require_independent_errors
from pyda.methods.core._placement import Placement
from pyda.methods.core._splitting import by_count
from pyda.methods.core._window import Context, StateSpace, Window
from pyda.methods.ensemble._inflation import Inflater, InflationLike, schemes
from pyda.methods.ensemble._sampling import draw_ensemble, draw_errors
from pyda.methods.ensemble._smoothing import Analysis, InTurn, Update
from pyda.problem import Prior
from pyda.problem._innovations import Departure
from pyda.problem._observations import Batch

Bounds: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]

NO_DRAWS = np.random.default_rng(0)  # for a step whose stages in use draw nothing


@dataclass(kw_only=True)
class Watched(Context):
    """The context of an analysis whose caller is shown the departure, and the predictions used."""

    watch: Callable[[Departure, Array], object]


class AnalysisStep:
    """The analysis of one time, for every sequential method and every way of calling it.

    `analyze` takes an ensemble in memory through the stages. An ensemble in chunks goes through
    the same ones a chunk at a time, and `pyda.io` screens its table with `departure`.
    """

    def __init__(self, method: "Sequential", window: Window, rng: Generator) -> None:
        self.method, self.window, self.rng = method, window, rng
        self.verdicts: list[Verdict] = []  # on the minimisations, if the method makes any
        self.condition = math.nan  # of the latest minimisation's Hessian
        self._watch = window.context.watch if isinstance(window.context, Watched) else None

    def analyze(self, ensemble: Array, batch: Batch) -> tuple[Departure, Update | None]:
        """Turn the forecast `ensemble`, (members, n), into the analysis, in place."""
        self.prepare(ensemble)
        departure, accepted, predicted = self.screen(batch, batch.predict(ensemble), ensemble)
        if accepted is None:
            return departure, None
        update = self.update(ensemble, predicted, accepted)
        self.inflater.learn(departure)
        self.finish(ensemble)
        return departure, update

    def prepare(self, forecast: Array) -> None:
        """Inflate a forecast and hold it within the bounds, in place."""
        self.inflater.before(forecast, self.rng)
        self.confine(forecast)

    def screen(
        self, batch: Batch, predicted: Array, ensemble: Array | None = None
    ) -> tuple[Departure, Batch | None, Array]:
        """Return the departure, the values that are no gross errors, and their predictions."""
        mean, spread = kernels.moments(predicted)
        variance = spread * spread
        if ensemble is not None:
            variance = self.method._variance(ensemble, variance, batch, self)
        departure = self.departure(batch.values - mean, variance, batch.cov.variances)
        accepted = self.accepted(batch, departure)
        used = predicted if accepted is batch else predicted[:, departure.used]
        if self._watch:
            self._watch(departure, used)
        return departure, accepted, used

    def departure(self, innovation: Array, variance: Array, error_variance: Array) -> Departure:
        """Return the departure from a forecast of this `variance`, with gross errors marked."""
        found = Departure(innovation, variance, error_variance, innovation, np.isfinite(innovation))
        reject = self.method.reject
        return found if reject is None else found._replace(used=found.excess <= reject)

    def accepted(self, batch: Batch, departure: Departure) -> Batch | None:
        """Return the batch less its gross errors, or None if no value is left."""
        everything = self.method.reject is None
        return batch if everything else batch.restrict(np.flatnonzero(departure.used))

    def finish(self, analysis: Array) -> None:
        """Relax the spread towards that of the prepared forecast, and apply the bounds again."""
        self.inflater.relax(analysis)
        self.confine(analysis)

    def confine(self, states: Array) -> Array:
        """Hold `states` within the bounds, in place."""
        return states if self.limits is None else np.clip(states, *self.limits, out=states)

    def update(self, ensemble: Array, predicted: Array, batch: Batch) -> Update | None:
        """Make the method's update in place, with any means over the domain in a second turn."""
        localizer = self.localizer
        if not (localizer and self.method._places_values and (turns := localizer.turns(batch))):
            return self.method._update(ensemble, predicted, batch, self)
        first, last = (cast("Batch", batch.restrict(rows)) for rows in turns)
        local = self.method._update(ensemble, predicted.take(turns[0], axis=1), first, self)
        transform = self.transform(last.predict(ensemble), last)
        transform.apply(ensemble, out=ensemble)
        return local and InTurn(local, transform)

    def transform(self, predicted: Array, batch: Batch) -> kernels.Transform:
        """Return the matrix by which the method, without localization, combines the members.

        The method analyses a stand-in, whose entries are the predictions followed by the identity.
        It turns that identity into its matrix.
        """
        members, m = predicted.shape
        direct = Batch.of(batch.values, batch.cov, np.arange(m), batch.time)
        stand_in = np.hstack([predicted, np.eye(members)])
        window = Window.of_one_time(direct, StateSpace(m + members))
        step = AnalysisStep(self.method, window, self.rng)
        step.localizer = None
        with kernels.serial_blas():
            self.method._update(stand_in, predicted, direct, step)
        for verdict in step.verdicts:
            verdict.warn_of_failure()
        return kernels.Transform._trusted(stand_in[:, m:].copy())

    def check_chunked(self, members: int) -> None:
        """Raise as `Method._check` would, where the window may have only some of the locations."""
        method, (batch,), space = self.method, self.window.batches, self.window.space
        if method.members not in (None, members):
            raise ValueError(f"members is {method.members}, but the ensemble has {members}")
        if method._taper:
            method._taper._require_pressure(space.require_locations())
        if batch and self.taper:
            batch.locations(space.require_locations())
            if method._chunked_update == "letkf":
                require_independent_errors(method, self.window)
        if batch and method._iterates and not all(item.linear for item in batch.operators):
            raise ValueError(
                f"{type(method).__name__} calls a function operator on whole ensembles at every "
                "iterate, which a chunked ensemble does not allow: give the operator as a matrix, "
                "or use ETKF, LETKF or EnKF"
            )

    @property
    def taper(self) -> Taper | None:
        """The taper, if the analysis is localized."""
        return self.method._taper if self.method._localized else None

    @property
    def factor(self) -> float:
        """The number that multiplies the forecast's spread, apart from any inflation scheme."""
        return math.prod(item for item in schemes(self.method.inflation) if isinstance(item, float))

    @cached_property
    def inflater(self) -> Inflater:
        return Inflater(self.method.inflation, self.window)

    @cached_property
    def localizer(self) -> Placement | None:
        return self.method._localizer(self.window)

    @cached_property
    def limits(self) -> tuple[Array, Array] | None:
        """The checked setting `bounds`: a lower and an upper limit for each entry."""
        if (bounds := self.method.bounds) is None:
            return None
        if not (hasattr(bounds, "__len__") and len(bounds) == 2):
            raise TypeError(f"bounds must be a pair (lower, upper), not {bounds!r}")
        lower = self.window.space.field("bounds[0]", -np.inf if bounds[0] is None else bounds[0])
        upper = self.window.space.field("bounds[1]", np.inf if bounds[1] is None else bounds[1])
        good = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        _checks.require("bounds[0]", lower, good, "it must be a number no greater than bounds[1]")
        return lower, upper


@dataclass(frozen=True, kw_only=True)
class Sequential(Method):
    """A method that analyses each time's observations on their own."""

    inflation: InflationLike = 1.0
    reject: float | None = None
    bounds: Bounds | None = None

    _steps: ClassVar[str] = "analyses"
    _smooths: ClassVar[bool] = False
    _places_values: ClassVar[bool] = True  # whether a taper acts on the observations' locations
    _iterates: ClassVar[bool] = False  # whether `_update` calls the operators again

    def __post_init__(self) -> None:
        super().__post_init__()
        schemes(self.inflation)
        if self.reject is not None:
            _checks.positive("reject", self.reject)

    @abstractmethod
    def _update(
        self, ensemble: Array, predicted: Array, batch: Batch, step: AnalysisStep
    ) -> Update | None:
        """Analyse `ensemble` in place. Return the update if it can serve for earlier times too."""

    def _variance(self, ensemble: Array, sampled: Array, batch: Batch, step: AnalysisStep) -> Array:
        """Return the forecast variance of the values, of which `sampled` is the members'."""
        return sampled

    def _ensembles(self, analyses: Iterator[Analysis], step: AnalysisStep) -> Iterator[Array]:
        """Yield the ensemble that is reported for each time."""
        return (ensemble for ensemble, _ in analyses)

    def _check(self, window: Window, prior: Prior) -> None:
        super()._check(window, prior)
        step = AnalysisStep(self, window, NO_DRAWS)
        _ = step.inflater, step.limits  # making them checks the settings against the state

    def _memory_needs(self, window: Window, prior: Prior) -> dict[str, int]:
        needs = super()._memory_needs(window, prior)
        if window.context.keep_ensembles and self._has_members(prior):
            needs["do without keep_ensembles"] = (len(window) - 1) * self._members(prior)
        return needs

    def _split(self, window: Window) -> list[Window]:
        return [window] if self._smooths else by_count(window)

    def _solve(self, window: Window, prior: Prior, rng: Generator) -> Estimate:
        return self._filter(AnalysisStep(self, window, rng), prior)

    def _filter(self, step: AnalysisStep, prior: Prior) -> Estimate:
        """Forecast and analyse at each time of the step's window."""
        window, rng = step.window, step.rng
        ensemble = draw_ensemble(prior, self._members(prior), rng, window.space.locations)
        mean, spread = np.empty((2, len(window), ensemble.shape[1]))
        departures: list[Departure | None] = [None] * len(window)
        conditions = [math.nan] * len(window)

        def analyses(ensemble: Array) -> Iterator[Analysis]:
            for i, batch in enumerate(window.batches):
                if i and self._smooths:  # a member that is dropped must leave earlier times too
                    ensemble = window.model.forecast(i, ensemble)
                elif i:
                    ensemble = window.context.failures.forecast_survivors(window.model, i, ensemble)
                if model_error := window.model_errors[i]:
                    ensemble += draw_errors(model_error, ensemble, rng, window.space.locations)
                step.condition = math.nan
                departure, update = step.analyze(ensemble, batch) if batch else (None, None)
                mean[i], spread[i] = kernels.moments(ensemble if batch else step.confine(ensemble))
                if batch and departure:
                    departures[i], conditions[i] = departure.after(batch, mean[i]), step.condition
                yield ensemble, update

        kept: list[Array | None] = []
        for i, ensemble in enumerate(self._ensembles(analyses(ensemble), step)):  # noqa: B020
            if self._smooths:
                mean[i], spread[i] = kernels.moments(ensemble)
            kept.append(ensemble.copy() if window.context.keep_ensembles else None)
        return Estimate(
            mean=mean,
            spread=spread,
            ensemble=ensemble,
            departures=departures,
            conditions=conditions,
            verdict=combine(step.verdicts, self._steps),
            analyses=step.verdicts,
            ensembles=kept,
        )
