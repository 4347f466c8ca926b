"""The solver of a localized EnKS4DVar."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.random import Generator

from pyda._base._types import Array
from pyda.methods.core._differences import Tangent
from pyda.methods.core._placement import Placement
from pyda.methods.enks4dvar._sampled import SampledSolver
from pyda.methods.ensemble._smoothing import Analysis, smooth_locally
from pyda.methods.filters._ensemble_kalman import perturbed_update
from pyda.methods.variational._cost import Cost, Iterate
from pyda.methods.variational._search import DenseLinearization


class LocalizedSolver(SampledSolver):
    """Steps along the mean of a localized EnKS, as far as the linearised J falls.

    Localized increments no longer obey the model. So there are two directions: the one in which
    the model carries the smoothed initial increment and model errors, and under a weak constraint
    the smoothed increments themselves. One more run of three states linearises J along both.
    """

    relative_tolerance = 0.01  # as for SpanSolver

    def __init__(
        self,
        cost: Cost,
        draw: Callable[[], Array],
        spread: Array,
        tau: float,
        rng: Generator,
        localizer: Placement,
    ) -> None:
        super().__init__(cost, draw, spread, tau, rng)
        self._localizer, self._tangent = localizer, Tangent(cost.window, tau)

    def __call__(self, iterate: Iterate) -> DenseLinearization:
        smoothed = np.array(list(smooth_locally(self._filter_locally(iterate))))
        self._undamped = lambda: smoothed[:, 0]
        weak, x = self._cost.window.weak, iterate.trajectory
        spread, means = self.posterior().spread, smoothed.mean(axis=2)

        z = np.repeat(means[:, :1], 1 + weak, axis=1)  # (times, directions, n)
        changes, predicted = np.zeros_like(z), []
        for i in range(len(x)):
            if i:
                carried = self._tangent.model(i, x[i - 1], z[i - 1], spread[i - 1])[1]
                z[i, 0] = carried[0] + (means[i, 1] - iterate.errors[i] if weak else 0)
                changes[i] = z[i] - carried
            predicted.append(
                iterate.predicted[i] + self._tangent.observations(i, x[i], z[i], spread[i])[1]
            )
        residuals = self._cost.residual(x[0] + z[0], iterate.errors[:, None] + changes, predicted)
        return self._in_span(iterate, z, changes, residuals)

    def _filter_locally(self, iterate: Iterate) -> Iterator[Analysis]:
        """Yield each time's increments, stacked on the members' model errors if there are any."""
        window, z = self._cost.window, self._draw() - iterate.trajectory[0]
        for i, batch in enumerate(window.batches):
            z, errors, predicted = self._forecast(iterate, i, z)
            stack, update = np.array([z, errors] if window.weak else [z]), None
            if batch:
                update = perturbed_update(predicted, batch, self._localizer, self._rng)
                update.apply(stack, out=stack)
            z = stack[0]
            yield stack, update
