"""The ensemble-space solver: J under a perfect model, over the span of an ensemble."""

import numpy as np

from pyda import kernels
from pyda._base._linalg import triangular_root
from pyda._base._types import Array
from pyda.methods.core._differences import Tangent
from pyda.methods.core._square_root import spread_of
from pyda.methods.ensemble._subspace import Subspace
from pyda.methods.variational._cost import Cost, Iterate
from pyda.methods.variational._growing import heads, rough_fit
from pyda.methods.variational._search import DenseLinearization, EnsembleSolver, Posterior


class StrongSolver(EnsembleSolver):
    """Gauss-Newton in the coordinates w of ``x₀ = x_b + w @ basis``.

    One run of rank + 1 states linearises the window. Assimilating its observations in turn with
    square-root transforms is the same as solving for all at once, which is what is done. The
    damping is one more observation, δx₀ = 0 with covariance B/γ.

    The differences are taken along the last posterior's axes, scaled by its spread. The prior's
    would be far too long where the observations are precise or the model is chaotic.
    """

    def __init__(
        self, cost: Cost, span: Subspace, tau: float, initial_spread: Array | None = None
    ) -> None:
        self._cost, self._span, self._tau = cost, span, tau
        self._tangent = Tangent(cost.window, tau)
        self._axes: Array = np.eye(span.rank)
        self.spread = span.spread if initial_spread is None else initial_spread
        self._members = span.members
        self._images: list[Array] = []
        self._from_axes: Array = np.eye(span.rank)

    def __call__(self, iterate: Iterate) -> DenseLinearization:
        window, span, state = self._cost.window, self._span, iterate.trajectory[0]
        directions = self._axes @ span.basis
        self._images, changes = self._tangent.along_window(state, directions, self.spread)
        observed = zip(filter(None, window.batches), changes, strict=True)
        sensitivities = [batch.cov.whiten(change) for batch, change in observed]
        self._from_axes = np.asarray(np.linalg.inv(self._axes))
        sensitivity = self._from_axes @ np.hstack(sensitivities)

        nothing = np.zeros(sensitivity.shape[1])
        self._members = kernels.etkf(span.members, span.members @ sensitivity, nothing, 1.0)
        self._members -= self._members.mean(axis=0)
        self._axes = triangular_root(self._members) / np.sqrt(len(self._members) - 1)
        self.spread = spread_of(self._axes @ span.basis)

        weights = span.coordinates(state - self._cost.background)
        return DenseLinearization(
            np.vstack([np.eye(span.rank), sensitivity.T]),
            np.concatenate([weights, iterate.residual[-nothing.size :]]),
            None,
            lambda delta: self._cost.from_initial(state + delta @ span.basis),
        )

    def posterior(self) -> Posterior:
        root = self._axes @ self._from_axes
        spread = np.array([spread_of(root @ image) for image in self._images])
        return Posterior(spread, self._members @ self._from_axes @ self._images[-1])

    def regrow(self) -> Iterate:
        """Return the fit that a growing window leads to from the background."""
        cost, state, spread = self._cost, self._cost.background, self._span.spread
        for head in heads(cost.window):
            part = Cost(head, cost.background, cost.whiten)
            solver = StrongSolver(part, self._span, self._tau, spread)
            if fit := rough_fit(head, solver, part.from_initial(state)):
                state, spread = fit.trajectory[0], solver.spread
        return cost.from_initial(state)
