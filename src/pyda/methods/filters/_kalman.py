"""The Kalman filter and smoother, extended to nonlinear problems by finite differences."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from pyda import kernels
from pyda._base import _checks
from pyda._base._types import Array
from pyda.methods.core._differences import CENTRAL_TAU, Tangent
from pyda.methods.core._method import Estimate, Method
from pyda.methods.core._square_root import SquareRootFilter, root_of, spread_of
from pyda.methods.core._window import Window
from pyda.methods.ensemble._sampling import ensemble_from_root
from pyda.methods.ensemble._subspace import Subspace
from pyda.problem import Gaussian, Prior
from pyda.problem._innovations import Departure


@dataclass(frozen=True, kw_only=True)
class _Kalman(Method):
    inflation: float = 1.0

    _needs_members: ClassVar[bool] = False
    _smooths: ClassVar[bool]

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.positive("inflation", self.inflation)

    def _memory_needs(self, window: Window, prior: Prior) -> dict[str, int]:
        size, intervals = window.space.size, len(window) - 1
        rank = prior.cov.rank if isinstance(prior, Gaussian) else min(len(prior) - 1, size)
        # A root, and the two states that each of its rows sends through the model.
        roots = (3 if intervals else 1) + intervals * self._smooths
        return {"use an ensemble method": roots * rank}

    def _solve(self, window: Window, prior: Prior, rng: Generator) -> Estimate:
        if isinstance(prior, Gaussian):
            state = SquareRootFilter(prior.mean, root_of(prior.cov), self._smooths)
        else:
            span = Subspace(prior)
            state = SquareRootFilter(span.mean, span.basis, self._smooths)
        tangent = Tangent(window, CENTRAL_TAU, central=True)
        means, spreads = [], []
        departures: list[Departure | None] = [None] * len(window)
        for i, batch in enumerate(window.batches):
            if i:
                forecast = tangent.model(i, state.mean, state.root, spread_of(state.root))
                state.predict(*forecast, window.model_errors[i])
            if batch:
                state.root = self.inflation * state.root
                spread = spread_of(state.root)
                predicted, sensitivity = tangent.observations(i, state.mean, state.root, spread)
                departure = Departure.of(batch, predicted, spread_of(sensitivity) ** 2)
                state.update(batch.cov.whiten(sensitivity), -batch.misfit(predicted))
                departures[i] = departure.after(batch, state.mean)
            means.append(state.mean)
            spreads.append(spread_of(state.root))
        return Estimate(
            mean=state.smoothed_mean() if self._smooths else np.array(means),
            spread=state.smoothed_spread() if self._smooths else np.array(spreads),
            ensemble=ensemble_from_root(state.mean, state.root, self._members(prior), rng),
            departures=departures,
        )

    def _analyze(self, window: Window, ensemble: Array, rng: Generator) -> Array:
        """Move the members to the same mean and covariance, where `_solve` would draw new ones."""
        (batch,) = filter(None, window.batches)
        forecast = kernels.inflate(ensemble, self.inflation)
        mean, spread = kernels.moments(forecast)
        tangent = Tangent(window, CENTRAL_TAU, central=True)
        predicted, changes = tangent.observations(0, mean, forecast - mean, spread)
        changes -= changes.mean(axis=0)
        return kernels.etkf(forecast, changes, batch.values - predicted, batch.cov, out=forecast)


@dataclass(frozen=True, kw_only=True)
class KalmanFilter(_Kalman):
    """The Kalman filter; the extended one where the model or an operator is nonlinear.

    It holds an n × n root of the covariance and runs the model 2n + 1 times, so it suits states
    of up to a few thousand entries.

    Parameters
    ----------
    members : int, optional
        The size of `Result.ensemble`, which is drawn from the last analysis. The default has
        exactly its mean and covariance.
    inflation : float, default 1
        Multiplies the forecast's spread before each analysis.

    Examples
    --------
    >>> import pyda
    >>> seen = [pyda.Observation(1, [3.0], 1.0), pyda.Observation(2, [6.0], 1.0)]
    >>> problem = pyda.Problem(lambda states, t0, t1: states, pyda.Gaussian([0.0], 1.0), seen)
    >>> pyda.assimilate(problem, pyda.KalmanFilter()).mean.round(6).ravel()
    array([0. , 1.5, 3. ])
    """

    _smooths: ClassVar[bool] = False


@dataclass(frozen=True, kw_only=True)
class KalmanSmoother(_Kalman):
    """The Kalman smoother: each state's estimate given all the observations, later ones too.

    On a nonlinear problem it is the extended smoother, linearised about the filter's estimates.
    It stores a few n × n matrices for each time.

    Parameters
    ----------
    members, inflation
        As for `KalmanFilter`.

    Examples
    --------
    >>> import pyda
    >>> seen = [pyda.Observation(1, [3.0], 1.0), pyda.Observation(2, [6.0], 1.0)]
    >>> problem = pyda.Problem(lambda states, t0, t1: states, pyda.Gaussian([0.0], 1.0), seen)
    >>> pyda.assimilate(problem, pyda.KalmanSmoother()).mean.round(6).ravel()
    array([3., 3., 3.])
    """

    _smooths: ClassVar[bool] = True
