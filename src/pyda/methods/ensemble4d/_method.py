"""What the ensemble methods for a perfect model share: the checks, and the way in and out."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

from numpy.random import Generator

from pyda import kernels
from pyda._base._types import Array
from pyda.methods.core._differences import Differences
from pyda.methods.core._method import Estimate
from pyda.methods.core._square_root import mean_of
from pyda.methods.core._window import Window
from pyda.methods.ensemble._sampling import draw_ensemble
from pyda.methods.variational._cost import Cost
from pyda.methods.variational._iterative import IterativeMethod
from pyda.methods.variational._search import limit_averaging
from pyda.problem import Gaussian, Prior


@dataclass(frozen=True, kw_only=True)
class StrongMethod(IterativeMethod):
    """An ensemble method whose only unknown is the initial state."""

    _passes: ClassVar[int] = 1  # the runs of the members for which averaging leaves a budget room

    def _check(self, window: Window, prior: Prior) -> None:
        super()._check(window, prior)
        self._require_perfect_model(window)

    def _solve(self, window: Window, prior: Prior, rng: Generator) -> Estimate:
        prior = self._inflated(window, prior)
        ensemble = draw_ensemble(prior, self._members(prior), rng, window.space.locations)
        if not window.observed or not self._uncertain(ensemble):
            return self._forecast(Cost(window, mean_of(ensemble)), ensemble, rng)
        mean, spread = kernels.moments(ensemble)
        differences, noise = (
            Differences(window, spread, direction=ensemble[0] - mean),
            window.context.noise,
        )
        if len(window) > 1 and differences.model_noise(1, mean).rough:
            noise.calibrate(lambda: Cost(window, mean).from_initial(mean).residual, window.observed)
            # Each copy adds √members runs to a pass of the members, and one to each of two runs.
            each = window.model.runs_left / self._passes - 2 * len(ensemble)
            limit_averaging(window, each / (math.sqrt(len(ensemble)) + 2))
        return self._fit(window, prior, ensemble, rng)

    def _least_runs(self, window: Window, prior: Prior, noise: float) -> float:
        return noise + self._members(prior) + 2

    def _uncertain(self, ensemble: Array) -> bool:
        """Say whether the prior leaves anything to estimate."""
        return bool(ensemble[0, 0] != ensemble[1, 0] or (ensemble != ensemble[0]).any())

    @abstractmethod
    def _fit(self, window: Window, prior: Prior, ensemble: Array, rng: Generator) -> Estimate:
        """Assimilate a window that has observations. The prior's members may be overwritten."""


def with_true_cost(estimate: Estimate, prior: Prior, misfit: Array) -> Estimate:
    """Return `estimate` with J under a Gaussian prior's own B, which the members only sampled."""
    if not isinstance(prior, Gaussian):
        return estimate
    background = prior.cov.whiten(estimate.mean[0] - prior.mean)
    cost = float(background @ background + misfit @ misfit) / 2
    return replace(estimate, verdict=replace(estimate.verdict, cost=cost))
