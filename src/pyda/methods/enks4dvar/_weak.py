"""The exact solver for J with model error, when the ensemble is larger than the state."""

from functools import cached_property

import numpy as np
from numpy.random import Generator

from pyda._base._types import Array
from pyda.methods.core._differences import Tangent
from pyda.methods.core._square_root import SquareRootFilter
from pyda.methods.core._window import Window
from pyda.methods.ensemble._sampling import ensemble_from_root
from pyda.methods.ensemble._subspace import Subspace
from pyda.methods.variational._cost import Cost, Iterate
from pyda.methods.variational._search import EnsembleSolver, Posterior
from pyda.optimize import Step


def damping_weights(window: Window, spread: Array) -> Array:
    """Return S^(-½) at each time: the damping penalises increments in units of √(B + Q)."""
    scale = np.array(
        [np.hypot(spread, np.sqrt(q.variances) if q else 0) for q in window.model_errors]
    )
    return np.asarray(np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0))


class WeakSolver(EnsembleSolver):
    """The EnKS without its sampling error: n + 1 runs give the Jacobians of every interval."""

    def __init__(
        self, cost: Cost, span: Subspace, tau: float, rng: Generator, spread: Array | None = None
    ) -> None:
        self._cost, self._span, self._rng = cost, span, rng
        self._tangent = Tangent(cost.window, tau)
        self._weights = damping_weights(cost.window, span.spread)
        if spread is None:
            spread = np.divide(1, self._weights, out=0 * self._weights, where=self._weights > 0)
        self._spread: Array = spread

    def __call__(self, iterate: Iterate) -> "_Incremental":
        axes = np.eye(self._span.mean.size)
        models, operators = [axes], []
        for i, (state, spread) in enumerate(zip(iterate.trajectory, self._spread, strict=True)):
            operators.append(self._tangent.observations(i, state, axes, spread)[1])
            if i + 1 < len(iterate.trajectory):
                models.append(self._tangent.model(i + 1, state, axes, spread)[1])
        self._last = _Incremental(
            self._cost, iterate, self._span.basis, models, operators, self._weights
        )
        self._spread = self._last.undamped.smoothed_spread()
        return self._last

    def posterior(self) -> Posterior:
        final, members = self._last.undamped, len(self._span.members)
        anomalies = ensemble_from_root(0 * final.mean, final.root, members, self._rng)
        return Posterior(self._spread, anomalies)


class _Incremental:
    """Problem (33) of Mandel et al. (2013), for the increments z. The Jacobians act as z @ M."""

    def __init__(
        self,
        cost: Cost,
        iterate: Iterate,
        root: Array,
        models: list[Array],
        operators: list[Array],
        weights: Array,
    ) -> None:
        self._cost, self._iterate, self._root = cost, iterate, root
        self._models, self._operators, self._weights = models, operators, weights
        self.undamped = self._filter(0.0)
        self._newton = self._as_step(self.undamped, 0.0)
        self.remaining = self._newton.reduction

    @cached_property
    def curvature(self) -> float:
        return 2 * self.remaining / self._newton.length**2 if self.remaining > 0 else 1.0

    def step(self, damping: float) -> Step:
        return self._as_step(self._filter(damping), damping) if damping else self._newton

    def trial(self, step: Step) -> Iterate:
        return self._cost.near(self._iterate.trajectory + step.delta, self._errors(step.delta))

    def _filter(self, damping: float) -> SquareRootFilter:
        window, iterate = self._cost.window, self._iterate
        z = SquareRootFilter(self._cost.background - iterate.trajectory[0], self._root, True)
        for i, batch in enumerate(window.batches):
            if i:
                model = self._models[i]
                z.predict(
                    z.mean @ model - iterate.errors[i], z.root @ model, window.model_errors[i]
                )
            if batch:
                predicted = iterate.predicted[i] + z.mean @ self._operators[i]
                z.update(batch.cov.whiten(z.root @ self._operators[i]), -batch.misfit(predicted))
            if damping:  # the observation z = 0, with covariance S/γ
                weights = np.sqrt(damping) * self._weights[i]
                z.update(z.root * weights, -z.mean * weights)
        return z

    def _errors(self, z: Array) -> Array:
        errors = self._iterate.errors.copy()
        for i in range(1, len(z)):
            errors[i] += z[i] - z[i - 1] @ self._models[i]
        return errors

    def _as_step(self, solved: SquareRootFilter, damping: float) -> Step:
        z, iterate = solved.smoothed_mean(), self._iterate
        predicted = [y + z[i] @ self._operators[i] for i, y in enumerate(iterate.predicted)]
        residual = self._cost.residual(iterate.trajectory[0] + z[0], self._errors(z), predicted)
        reduction = float((iterate.residual - residual) @ (iterate.residual + residual)) / 2
        return Step(z, max(reduction, 0.0), float(np.linalg.norm(z * self._weights)), damping)
