"""The solvers that run the stochastic EnKS on increments: Mandel et al. (2013), Algorithm 4."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from statistics import fmean

import numpy as np
from numpy.random import Generator

from pyda import kernels
from pyda._base._types import Array
from pyda.kernels._local._moves import copy_rows
from pyda.localization._node_taper import NodeTaper
from pyda.methods.core._differences import Differences
from pyda.methods.core._placement import Placement
from pyda.methods.enks4dvar._exact import damping_weights
from pyda.methods.ensemble._node_update import node_update
from pyda.methods.ensemble._sampling import draw_errors
from pyda.methods.filters._ensemble_kalman import perturbed_transform, perturbed_update
from pyda.methods.variational._cost import Cost, Iterate
from pyda.methods.variational._search import DenseLinearization, EnsembleSolver, Posterior
from pyda.methods.variational._snapshots import posterior_of_members
from pyda.optimize import Linearization, Step

# Steps that are all taken wander at the floor. It shows in the mean gain of this many.
_STEPS_TO_JUDGE = 20


@dataclass(frozen=True)
class _Pass:
    """One run of the EnKF about an iterate, from which the smoother follows.

    For each time it holds the forecast increments, the model errors in them and their predicted
    values, and the transform that analysed them.
    """

    forecasts: list[tuple[Array, Array, Array]]
    transforms: list[kernels.Transform | None]

    def smoothed(self, weights: Array) -> tuple[Array, Array, list[Array]]:
        """Return combinations of the smoothed members: `weights` is a vector, or has one a row."""
        combined = []
        for arrays, transform in zip(self.forecasts[::-1], self.transforms[::-1], strict=True):
            weights = transform._after(weights) if transform else weights
            combined.append([weights @ array for array in arrays])
        increments, errors, predicted = zip(*combined[::-1], strict=True)
        return np.array(increments), np.array(errors), list(predicted)


class SampledSolver(EnsembleSolver):
    """The EnKS on increments, with finite differences for the model and the operators."""

    sampled = True

    def __init__(
        self,
        cost: Cost,
        draw: Callable[[], Array],
        spread: Array,
        differences: Differences,
        rng: Generator,
    ) -> None:
        self._cost, self._draw, self._rng = cost, draw, rng
        self.differences: Differences = differences
        self._weights = damping_weights(cost.window, spread)
        self._undamped: Callable[[], Array]  # the increments that show the posterior

    def posterior(self) -> Posterior:
        return posterior_of_members(self._undamped())

    def _smooth(self, iterate: Iterate, run: _Pass, *, mean: bool) -> tuple[Array, Array, Array]:
        """Return the increments, model errors and linearised residuals, or their means."""
        members = len(run.forecasts[0][0])
        weights = np.full(members, 1 / members) if mean else np.eye(members)
        increments, errors, predicted = run.smoothed(weights)
        initial = iterate.trajectory[0] + increments[0]
        return increments, errors, self._cost.residual(initial, errors, predicted)

    def _in_span(
        self, iterate: Iterate, increments: Array, error_changes: Array, residuals: Array
    ) -> DenseLinearization:
        """Return the model of J in weights on `increments`, shape (times, directions, n)."""
        return DenseLinearization(
            (residuals - iterate.residual).T,
            iterate.residual,
            np.concatenate(increments * self._weights[:, None], axis=1).T,
            lambda weights: self._cost.near(
                iterate.trajectory + weights @ increments, iterate.errors + weights @ error_changes
            ),
        )

    def _filter(self, iterate: Iterate, damping: float) -> _Pass:
        """Run the EnKF on increments to `iterate`."""
        window, x, rng = self._cost.window, iterate.trajectory, self._rng
        z, run = self._draw() - x[0], _Pass([], [])
        for i, batch in enumerate(window.batches):
            run.forecasts.append(self._forecast(iterate, i, z))
            z, _, predicted = run.forecasts[-1]
            transform = None
            if batch:
                transform = perturbed_transform(predicted, batch, rng)
                z = transform.apply(z)
            if damping and (window.weak or i == 0):  # the observation z = 0, with covariance S/γ
                second = kernels.enkf_transform(z * self._weights[i], 0 * x[i], 1 / damping, rng)
                z, transform = second.apply(z), transform.then(second) if transform else second
            run.transforms.append(transform)
        return run

    def _forecast(self, iterate: Iterate, i: int, z: Array) -> tuple[Array, Array, Array]:
        """Return the increments at time i, the model errors in them, and their predictions."""
        window, x = self._cost.window, iterate.trajectory
        errors, predicted = np.zeros(z.shape), z[:, :0]
        if i:  # (27)
            z = self.differences.of_members(i, x[i - 1], z)
            if iterate.errors[i].any():
                z -= iterate.errors[i]
        if model_error := window.model_errors[i]:
            errors = draw_errors(model_error, x[i] + z, self._rng, window.space.locations)
            z += errors
        if batch := window.batches[i]:  # (26)
            predicted = iterate.predicted[i] + self.differences.of_members(batch, x[i], z)
        return z, errors, predicted


class SpanSolver(SampledSolver):
    """Steps to the lowest linearised J in the span of the smoothed increments.

    Their mean, the published step, lies in that span. But it minimises a sampled J, and can raise
    the true one. Here the damping observes the whole trajectory after the pass, so changing it
    needs no further ensemble of runs.
    """

    # A span drawn at random always holds a little more decrease, of about this size or less.
    relative_tolerance = 0.01

    def __call__(self, iterate: Iterate) -> DenseLinearization:
        run = self._filter(iterate, 0.0)
        increments, errors, residuals = self._smooth(iterate, run, mean=False)
        self._undamped = lambda: increments
        return self._in_span(iterate, increments, errors - iterate.errors[:, None], residuals)


class PublishedSolver(SampledSolver):
    """Steps to the mean of the smoothed increments, with a new pass for each damping."""

    def __init__(
        self,
        cost: Cost,
        draw: Callable[[], Array],
        spread: Array,
        differences: Differences,
        rng: Generator,
        damping: float | None,
    ) -> None:
        super().__init__(cost, draw, spread, differences, rng)
        self._damping = damping
        self._gains: deque[float] = deque(maxlen=1 if damping is None else _STEPS_TO_JUDGE)

    def __call__(self, iterate: Iterate) -> Linearization[Iterate]:
        run = cache(partial(self._filter, iterate))
        means = cache(lambda damping: self._smooth(iterate, run(damping), mean=True))

        def gain(damping: float) -> float:
            residual = means(damping)[2]
            return iterate.cost - float(residual @ residual) / 2

        def step(damping: float) -> Step:
            z = means(damping)[0]
            length = float(np.linalg.norm(z * self._weights))
            return Step(z, max(gain(damping), 0.0), length, damping)

        first = step(self._damping or 0.0)
        self._undamped = lambda: self._smooth(iterate, run(0.0), mean=False)[0]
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


class LocalizedSolver(SampledSolver):
    """Steps along the mean of a localized EnKS, as far as the linearised J falls.

    Localized increments no longer obey the model. So there are two directions: the one in which
    the model carries the smoothed initial increment and model errors, and under a weak constraint
    the smoothed increments themselves. One more run of three states linearises J along both.
    They also leave the range of a singular B or Q, and are projected back; `confine` does it for B.
    """

    relative_tolerance = 0.01  # as for SpanSolver

    def __init__(
        self,
        cost: Cost,
        draw: Callable[[], Array],
        spread: Array,
        differences: Differences,
        rng: Generator,
        localizer: Placement,
        confine: Callable[[Array], Array],
        node_taper: NodeTaper | None,
    ) -> None:
        super().__init__(cost, draw, spread, differences, rng)
        self._localizer, self._confine, self._node_taper = localizer, confine, node_taper

    def posterior(self) -> Posterior:
        return self._posterior

    def __call__(self, iterate: Iterate) -> DenseLinearization:
        means, spread = self._smooth_locally(iterate), self._posterior.spread
        weak, x = self._cost.window.weak, iterate.trajectory

        z = np.repeat(means[:, :1], 1 + weak, axis=1)  # (times, directions, n)
        z[0] = self._confine(z[0])
        changes, predicted = np.zeros_like(z), []
        for i, batch in enumerate(self._cost.window.batches):
            if i:
                carried = self.differences.model(i, x[i - 1], z[i - 1], spread[i - 1])[1]
                z[i, 0] = carried[0] + (means[i, 1] - iterate.errors[i] if weak else 0)
                changes[i] = z[i] - carried
                if (cov := self._cost.window.model_errors[i]) and cov.rank < cov.size:
                    changes[i] = cov._in_range(changes[i])
                    z[i] = carried + changes[i]
            change = self.differences.observations(batch, x[i], z[i], spread[i])[1]
            predicted.append(iterate.predicted[i] + change)
        residuals = self._cost.residual(x[0] + z[0], iterate.errors[:, None] + changes, predicted)
        return self._in_span(iterate, z, changes, residuals)

    def _smooth_locally(self, iterate: Iterate) -> Array:
        """Run the EnKS, keep its posterior, and return its means, (times, 1 or 2, n).

        They are those of the increments, and of the members' model errors if there are any.
        """
        window, localizer = self._cost.window, self._localizer
        z = self._draw()
        z -= iterate.trajectory[0]
        smoothed = np.empty((len(window), 1 + window.weak, *z.shape))
        for i, batch in enumerate(window.batches):
            z, errors, predicted = self._forecast(iterate, i, z)
            copy_rows(z, smoothed[i, 0])
            if window.weak:
                copy_rows(errors, smoothed[i, 1])
            z = smoothed[i, 0]
            if not batch:
                continue
            if self._node_taper:
                update = node_update(self._node_taper, localizer, z, predicted, batch, self._rng)
            else:
                split = localizer.split(z, predicted, localizer.where(batch))
                update = perturbed_update(predicted, batch, localizer, self._rng, split)
            so_far = smoothed[: i + 1].reshape(-1, *z.shape)
            update.apply(so_far, out=so_far)
        moments = np.array([[kernels.moments(members) for members in both] for both in smoothed])
        self._posterior = Posterior(moments[:, 0, 1].copy(), kernels.anomalies(smoothed[-1, 0]))
        return moments[:, :, 0]
