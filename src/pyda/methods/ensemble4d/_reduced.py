"""The reduced-space methods of Nino and Sandu (2014), whose equation numbers these are."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
from numpy.random import Generator

from pyda import kernels
from pyda._base import _checks
from pyda._base._types import EPSILON, Array
from pyda.methods.core._method import Estimate
from pyda.methods.core._window import Window
from pyda.methods.ensemble._sampling import draw_ensemble
from pyda.methods.ensemble._subspace import Subspace
from pyda.methods.ensemble4d._method import StrongMethod, with_true_cost
from pyda.methods.variational._cost import Cost, Iterate
from pyda.methods.variational._search import (
    DenseLinearization,
    Search,
    Solver,
    model_copies,
)
from pyda.methods.variational._snapshots import Snapshots
from pyda.problem import Prior

PAPER_ITERATIONS = 5


class _Surrogate(Solver):
    """The quadratic J_ens of one ensemble's run, in the coordinates of ``x₀ = x_b + β @ basis``.

    The columns of `mixing` combine the members' scaled anomalies into the rows of the basis, in
    which the background term is ½|β|². The first step starts from the members' mean misfit.
    """

    sampled = True

    def __init__(self, cost: Cost, snapshots: Snapshots, mixing: Array) -> None:
        misfit, changes = snapshots.misfits()
        self._cost, self._mean_misfit = cost, misfit
        self._basis = mixing.T @ kernels.anomalies(snapshots.states[0]) / snapshots.root_count
        self.jacobian = np.vstack([np.eye(len(self._basis)), changes.T @ mixing])

    def at(self, beta: Array | None = None) -> Iterate:
        beta = np.zeros(len(self._basis)) if beta is None else beta
        iterate = self._cost.from_initial(self._cost.background + beta @ self._basis)
        return iterate.controlled(beta, float(beta @ beta) / 2)

    def residual(self, iterate: Iterate) -> Array:
        return np.append(
            iterate.control, iterate.residual if iterate.control.any() else self._mean_misfit
        )

    def __call__(self, iterate: Iterate) -> DenseLinearization:
        return DenseLinearization(
            self.jacobian,
            self.residual(iterate),
            None,
            lambda step: self.at(iterate.control + step),
        )


def _pod_mixing(snapshots: Snapshots, energy: float) -> Array:
    """Return V of (19), cut by (22). Each entry is scaled by its spread, so units do not matter."""
    anomalies = snapshots.states - snapshots.states.mean(axis=1, keepdims=True)
    size = np.sqrt(np.square(anomalies).mean(axis=(0, 1)))
    varies = size > 4 * EPSILON * np.abs(snapshots.states).max(axis=(0, 1))
    rows = np.hstack(list(np.divide(anomalies, size, out=np.zeros_like(anomalies), where=varies)))
    modes, singular = kernels.pod(rows, energy)
    kept = singular > 1e-10 * singular[0]
    return np.asarray(rows @ modes[kept].T / singular[kept])


@dataclass(frozen=True, kw_only=True)
class EnKF4D(StrongMethod):
    """The 4D ensemble Kalman filter: J, with its true B, minimised in one ensemble's span.

    This is (14) to (18). The ETKF updates the anomalies, so that windows can be cycled.

    Parameters
    ----------
    members, window, inflation, reject, tolerance, max_runs
        As for `EnKS4DVar`.
    max_iterations : int, default 1
        Each further iteration runs the model from the analysis, and corrects that run. The members
        are not run again.

    Examples
    --------
    >>> import pyda
    >>> seen = [pyda.Observation(time=1.0, values=[5.0], cov=1.0)]
    >>> problem = pyda.Problem(lambda x, t0, t1: x / 2, pyda.Gaussian([8.0], 4.0), seen)
    >>> pyda.assimilate(problem, pyda.EnKF4D(members=5), rng=0).mean.round(6).ravel()
    array([9. , 4.5])
    """

    def _mixing(self, span: Subspace, snapshots: Snapshots) -> Array:
        return np.asarray(np.linalg.pinv(span.members).T * snapshots.root_count)

    def _fit(self, window: Window, prior: Prior, ensemble: Array, rng: Generator) -> Estimate:
        snapshots, span = Snapshots.of(window, ensemble), Subspace.of(prior, ensemble)
        cost = Cost(window, span.mean)
        surrogate = _Surrogate(cost, snapshots, self._mixing(span, snapshots))
        first = surrogate.at()
        search = self._outer_loops(window, surrogate, first)
        departures = cost.departures(first, search.point, snapshots.variances())
        estimate = search.estimate(snapshots.posterior(), departures)
        return with_true_cost(estimate, prior, search.point.residual)


@dataclass(frozen=True, kw_only=True)
class POD4DEnKF(EnKF4D):
    """The 4D ensemble Kalman filter on the leading POD modes of the members' trajectories.

    This is (19) to (26), in which the ensemble's own covariance stands for B.

    Parameters
    ----------
    energy : float, default 1
        The share of the snapshots' variance, the sum of squared singular values, that is kept.
    members, window, inflation, reject, tolerance, max_iterations, max_runs
        As for `EnKF4D`.

    Examples
    --------
    >>> import pyda
    >>> seen = [pyda.Observation(time=1.0, values=[5.0], cov=1.0)]
    >>> problem = pyda.Problem(lambda x, t0, t1: x / 2, pyda.Gaussian([8.0], 4.0), seen)
    >>> pyda.assimilate(problem, pyda.POD4DEnKF(members=5), rng=0).mean.round(6).ravel()
    array([9. , 4.5])
    """

    energy: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.fraction("energy", self.energy)

    def _mixing(self, span: Subspace, snapshots: Snapshots) -> Array:
        return _pod_mixing(snapshots, self.energy)


@dataclass(frozen=True, kw_only=True)
class ISM(POD4DEnKF):
    """Iterative subspace minimisation: `POD4DEnKF` again and again, about each result.

    Each iteration centres the prior on the iterate, so the method fits the observations ever more
    closely and minimises no J: `cost` is None. `history` shows the true J all the same.

    Parameters
    ----------
    max_iterations : int, default 5
        The most iterations in each window.
    subproblem : {"exact", "coordinate"}
        Solve each iteration's quadratic problem exactly, or in part by coordinate search, as Nino
        and Sandu (2014) do.
    members, window, inflation, reject, energy, max_runs
        As for `POD4DEnKF`.

    Examples
    --------
    >>> import pyda
    >>> seen = [pyda.Observation(time=1.0, values=[8.0], cov=1.0)]
    >>> problem = pyda.Problem(lambda x, t0, t1: x, pyda.Gaussian([0.0], 1.0), seen)
    >>> pyda.assimilate(problem, pyda.ISM(members=5, max_iterations=3), rng=0).mean[0].round(6)
    array([7.])
    """

    subproblem: Literal["exact", "coordinate"] = "exact"

    _passes: ClassVar[int] = PAPER_ITERATIONS + 1  # the first guess is run too

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.subproblem not in {"exact", "coordinate"}:
            raise ValueError(f"subproblem must be 'exact' or 'coordinate', not {self.subproblem!r}")

    def _fit(self, window: Window, prior: Prior, ensemble: Array, rng: Generator) -> Estimate:
        span = Subspace.of(prior, ensemble)
        cost = Cost(window, span.mean, span.whiten)
        search = Search(window, self.max_iterations or PAPER_ITERATIONS, self.tolerance)
        search.begin(first := cost.from_initial(span.mean))
        variances, runs = None, 0.0
        with search.within_budget():
            while search.iterations_left:
                window.model.require(runs)
                before = window.model.runs_made
                state = search.point.trajectory[0]
                snapshots = Snapshots.of(window, state + (ensemble - span.mean))
                runs = window.model.runs_made - before + model_copies(window)
                variances = variances or snapshots.variances()
                mixing = _pod_mixing(snapshots, self.energy)
                misfit, changes = snapshots.misfits()
                solve = _exact_minimum if self.subproblem == "exact" else _coordinate_search
                weights = mixing @ solve(mixing.T @ changes, misfit) / snapshots.root_count
                search.jump(_finite_step(cost, state, weights @ (ensemble - span.mean)))
                ensemble = draw_ensemble(prior, len(ensemble), rng)
            search.complete()
        estimate = search.estimate(
            snapshots.posterior(), cost.departures(first, search.point, variances)
        )
        return replace(estimate, verdict=replace(estimate.verdict, cost=None))


def _finite_step(cost: Cost, state: Array, step: Array) -> Iterate:
    """Return the iterate after `step`, halved as often as the model fails on it."""
    for halvings in range(30):
        trial = cost.from_initial(state + step / 2**halvings)
        if math.isfinite(trial.cost):
            return trial
    return cost.from_initial(state)


def _exact_minimum(changes: Array, misfit: Array) -> Array:
    """Return the β that minimises ½|β|² + ½|misfit + β @ changes|²: (26)."""
    axes, singular, images = np.linalg.svd(changes, full_matrices=False)
    return np.asarray(-axes @ (singular / (1 + singular**2) * (images @ misfit)))


def _coordinate_search(changes: Array, misfit: Array, sweeps: int = 30) -> Array:
    """Return a β near that one, from steps along each axis in turn, which halve when they fail."""
    hessian, gradient = np.eye(len(changes)) + changes @ changes.T, changes @ misfit
    beta, steps = np.zeros(len(changes)), np.ones(len(changes))
    for _ in range(sweeps):
        for k, row in enumerate(hessian):
            move = -math.copysign(steps[k], gradient[k])
            if move * (gradient[k] + move * row[k] / 2) < 0:
                beta[k] += move
                gradient += move * row
            else:
                steps[k] /= 2
    return beta
