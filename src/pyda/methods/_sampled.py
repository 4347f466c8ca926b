"""The solvers that run the stochastic EnKS on increments: Mandel et al. (2013), Algorithm 4."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from statistics import fmean

import numpy as np
from numpy.random import Generator

from pyda import kernels
from pyda._checks import Array
from pyda.methods._cost import Cost, Iterate
from pyda.methods._sampling import draw_errors
from pyda.methods._search import EnsembleSolver, Posterior
from pyda.methods._smoothing import Analysis, smooth
from pyda.methods._strong import DenseLinearization
from pyda.methods._weak import damping_weights
from pyda.methods.filters import perturbed_transform
from pyda.optimize import Linearization, Step

# In roots of the precision: the best step for values a thousand times their spread.
_LEAST_TAU = 30
# Steps that are all taken wander at the floor. It shows in the mean gain of this many.
_STEPS_TO_JUDGE = 20


@dataclass(frozen=True)
class _Members:
    """Smoothed increments and model errors, (times, members, n), and their linearised residuals."""

    increments: Array
    errors: Array
    residuals: Array


class SampledSolver(EnsembleSolver):
    """The EnKS on increments, with finite differences for the model and the operators."""

    sampled = True

    def __init__(
        self, cost: Cost, draw: Callable[[], Array], spread: Array, tau: float, rng: Generator
    ) -> None:
        self._cost, self._draw, self._tau, self._rng = cost, draw, tau, rng
        self._weights = damping_weights(cost.window, spread)
        self._undamped: Callable[[], Array]  # the increments that show the posterior

    def posterior(self) -> Posterior:
        increments = self._undamped()
        spread = np.array([kernels.moments(members)[1] for members in increments])
        return Posterior(spread, kernels.anomalies(increments[-1]))

    def _smooth(self, iterate: Iterate, damping: float) -> _Members:
        """Run the EnKS once about `iterate`."""
        n = iterate.trajectory.shape[1]
        blocks = list(smooth(self._filter(iterate, damping)))
        increments, errors = (np.array([b[:, k : k + n] for b in blocks]) for k in (0, n))
        initial = iterate.trajectory[0] + increments[0]
        residuals = self._cost.residual(initial, errors, [b[:, 2 * n :] for b in blocks])
        return _Members(increments, errors, residuals)

    def _filter(self, iterate: Iterate, damping: float) -> Iterator[Analysis]:
        """Yield each time's increments, with the members' model errors and predictions beside."""
        window, x, rng = self._cost.window, iterate.trajectory, self._rng
        z = self._draw() - x[0]
        for i, batch in enumerate(window.batches):
            z, errors, predicted = self._forecast(iterate, i, z)
            transform = None
            if batch:
                transform = perturbed_transform(predicted, batch, rng)
            if damping and (window.weak or i == 0):  # the observation z = 0, with covariance S/γ
                scaled = (transform.apply(z) if transform else z) * self._weights[i]
                second = kernels.enkf_transform(scaled, 0 * x[i], 1 / damping, rng)
                transform = transform.then(second) if transform else second
            block = np.concatenate([z, errors, predicted], axis=1)
            if transform:
                transform.apply(block, out=block)
            z = block[:, : x.shape[1]].copy()
            yield block, transform

    def _forecast(self, iterate: Iterate, i: int, z: Array) -> tuple[Array, Array, Array]:
        """Return the increments at time i, the model errors in them, and their predictions."""
        window, x = self._cost.window, iterate.trajectory
        errors, predicted = np.zeros(z.shape), z[:, :0]
        if i:  # (27)
            forecast = partial(window.forecast, i)
            z = self._difference(forecast, x[i - 1], z, window.precision) - iterate.errors[i]
        if model_error := window.model_errors[i]:
            errors = draw_errors(model_error, x[i] + z, self._rng)
            z += errors
        if batch := window.batches[i]:  # (26)
            change = self._difference(batch.predict, x[i], z, batch.precision)
            predicted = iterate.predicted[i] + change
        return z, errors, predicted

    def _difference(
        self, function: Callable[[Array], Array], state: Array, z: Array, precision: float
    ) -> Array:
        tau = max(self._tau, _LEAST_TAU * precision**0.5)
        with np.errstate(over="ignore", invalid="ignore"):  # what overflows is named just after
            values = function(np.concatenate([state[None], state + tau * z]))
        return np.asarray((values[1:] - values[0]) / tau)


class SpanSolver(SampledSolver):
    """Steps to the lowest linearised J in the span of the smoothed increments.

    Their mean, the published step, lies in that span. But it minimises a sampled J, and can raise
    the true one. Here the damping observes the whole trajectory after the pass, so changing it
    needs no further ensemble of runs.
    """

    # A span drawn at random always holds a little more decrease, of about this size or less.
    relative_tolerance = 0.01

    def __call__(self, iterate: Iterate) -> DenseLinearization:
        members = self._smooth(iterate, 0.0)
        self._undamped = lambda: members.increments
        error_changes = members.errors - iterate.errors[:, None]
        scaled = members.increments * self._weights[:, None]
        return DenseLinearization(
            (members.residuals - iterate.residual).T,
            iterate.residual,
            np.concatenate(scaled, axis=1).T,
            lambda weights: self._cost.near(
                iterate.trajectory + weights @ members.increments,
                iterate.errors + weights @ error_changes,
            ),
        )


class PublishedSolver(SampledSolver):
    """Steps to the mean of the smoothed increments, with a new pass for each damping."""

    def __init__(
        self,
        cost: Cost,
        draw: Callable[[], Array],
        spread: Array,
        tau: float,
        rng: Generator,
        damping: float | None,
    ) -> None:
        super().__init__(cost, draw, spread, tau, rng)
        self._damping = damping
        self._gains: deque[float] = deque(maxlen=1 if damping is None else _STEPS_TO_JUDGE)

    def __call__(self, iterate: Iterate) -> Linearization[Iterate]:
        passes: dict[float, _Members] = {}

        def members(damping: float) -> _Members:
            if damping not in passes:
                passes[damping] = self._smooth(iterate, damping)
            return passes[damping]

        def gain(damping: float) -> float:
            residual = members(damping).residuals.mean(axis=0)
            return iterate.cost - float(residual @ residual) / 2

        def step(damping: float) -> Step:
            z = members(damping).increments.mean(axis=1)
            length = float(np.linalg.norm(z * self._weights))
            return Step(z, max(gain(damping), 0.0), length, damping)

        first = step(self._damping or 0.0)
        self._undamped = lambda: members(0.0).increments
        self._gains.append(gain(first.damping))
        return _MeanStep(
            step,
            lambda step: self._cost.at(iterate.trajectory + step.delta),
            remaining=max(fmean(self._gains), 0.0),
            curvature=2 * first.reduction / first.length**2 if first.reduction else 1.0,
        )


@dataclass(frozen=True)
class _MeanStep:
    step: Callable[[float], Step]
    trial: Callable[[Step], Iterate]
    remaining: float
    curvature: float
