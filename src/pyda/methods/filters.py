"""The ensemble Kalman filters, and the smoother that follows from them."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pyda import _checks, kernels
from pyda._checks import Array
from pyda.methods._method import Estimate, Method
from pyda.methods._sampling import draw_ensemble, draw_errors, random_rotation
from pyda.methods._smoothing import Analysis, smooth
from pyda.methods._window import Window
from pyda.observations import Batch
from pyda.problem import Prior
from pyda.result import Departure


@dataclass(frozen=True, kw_only=True)
class _Filter(Method):
    """Forecast, inflate, analyse, repeat. A subclass gives the analysis's transform."""

    @abstractmethod
    def _transform(self, predicted: Array, batch: Batch, rng: Generator) -> kernels.Transform: ...

    def _ensembles(self, analyses: Iterator[Analysis]) -> Iterator[Array]:
        """Yield the ensemble that is reported for each time."""
        return (ensemble for ensemble, _ in analyses)

    def _solve(self, window: Window, prior: Prior, rng: Generator) -> Estimate:
        ensemble = draw_ensemble(prior, self._members(prior), rng)
        mean, spread = np.empty((2, len(window), ensemble.shape[1]))
        departures: list[Departure | None] = []
        analyses = self._cycle(window, ensemble, rng, departures)
        for i, ensemble in enumerate(self._ensembles(analyses)):
            mean[i], spread[i] = kernels.moments(ensemble)
        return Estimate(mean=mean, spread=spread, ensemble=ensemble, departures=departures)

    def _cycle(
        self, window: Window, ensemble: Array, rng: Generator, departures: list[Departure | None]
    ) -> Iterator[Analysis]:
        """Yield each time's analysis, and append its departure."""
        for i, batch in enumerate(window.batches):
            transform = departure = None
            if i:
                ensemble = window.forecast(i, ensemble)
            if model_error := window.model_errors[i]:
                ensemble += draw_errors(model_error, ensemble, rng)
            if batch:
                if self.inflation != 1:
                    kernels.inflate(ensemble, self.inflation, out=ensemble)
                predicted = batch.predict(ensemble)
                mean, spread = kernels.moments(predicted)
                departure = Departure(batch.values - mean, spread**2, batch.cov.variances)
                transform = self._transform(predicted, batch, rng)
                transform.apply(ensemble, out=ensemble)
            departures.append(departure)
            yield ensemble, transform


@dataclass(frozen=True, kw_only=True)
class EnKF(_Filter):
    """The ensemble Kalman filter with perturbed observations (Burgers et al. 1998).

    Parameters
    ----------
    members : int
        The ensemble's size; optional when the prior is an ensemble.
    inflation : float, default 1
        Multiplies the forecast anomalies before each analysis.

    Examples
    --------
    >>> import pyda
    >>> seen = pyda.Observation(values=[4.0], cov=1.0)
    >>> pyda.analyze([[-1.0], [0.0], [1.0]], seen, pyda.EnKF(), rng=0).mean().round(6)
    np.float64(2.0)
    """

    def _transform(self, predicted: Array, batch: Batch, rng: Generator) -> kernels.Transform:
        return kernels.enkf_transform(predicted, batch.values, batch.cov, rng)


@dataclass(frozen=True, kw_only=True)
class ETKF(_Filter):
    """The ensemble transform Kalman filter (Bishop et al. 2001), with the symmetric root.

    Parameters
    ----------
    members, inflation
        As for `EnKF`.
    rotate : bool, default False
        Rotate the anomalies at random after each analysis, keeping the mean and covariance.
        On nonlinear models this stops single members from drifting away from the rest.

    Examples
    --------
    >>> import pyda
    >>> seen = pyda.Observation(values=[4.0], cov=1.0)
    >>> pyda.analyze([[-1.0], [0.0], [1.0]], seen, pyda.ETKF()).round(3).ravel()
    array([1.293, 2.   , 2.707])
    """

    rotate: bool = False

    def __post_init__(self) -> None:
        """Check the settings."""
        super().__post_init__()
        _checks.flag("rotate", self.rotate)

    def _transform(self, predicted: Array, batch: Batch, rng: Generator) -> kernels.Transform:
        transform = kernels.etkf_transform(predicted, batch.values, batch.cov)
        return transform.then(random_rotation(len(predicted), rng)) if self.rotate else transform


@dataclass(frozen=True, kw_only=True)
class EnKS(EnKF):
    """The ensemble Kalman smoother: the `EnKF`, whose analyses also move the earlier states.

    This is Algorithm 3 of Mandel et al. (2013).

    Parameters
    ----------
    members, inflation
        As for `EnKF`.
    lag : int, optional
        How many later observation times each state learns from; 0 is the filter. The default
        is all of them, which stores an ensemble for every time. A lag also limits the sampling
        noise that distant observations bring.

    Examples
    --------
    >>> import pyda
    >>> seen = [pyda.Observation(1, [4.0], 1.0)]
    >>> problem = pyda.Problem(lambda states, t0, t1: states, pyda.Gaussian([0.0], 1.0), seen)
    >>> pyda.assimilate(problem, pyda.EnKS(members=20), rng=0).mean.round(6).ravel()
    array([2., 2.])
    """

    lag: int | None = None

    def __post_init__(self) -> None:
        """Check the settings."""
        super().__post_init__()
        if self.lag is not None:
            _checks.integer("lag", self.lag, minimum=0)

    def _ensembles(self, analyses: Iterator[Analysis]) -> Iterator[Array]:
        return smooth(analyses, self.lag)
