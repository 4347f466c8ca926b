"""What the methods that minimise J in the whole state space share."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pyda._base import _checks
from pyda._base._types import Array
from pyda.covariance._sparse import LocalizedCovariance
from pyda.methods.core._method import Estimate
from pyda.methods.core._placement import Placement
from pyda.methods.core._square_root import root_of
from pyda.methods.core._window import Window
from pyda.methods.ensemble._sampling import draw_ensemble
from pyda.methods.ensemble._subspace import Subspace
from pyda.methods.var4d._linear_posterior import by_perturbation, by_smoother, by_transform
from pyda.methods.variational._background import Background, Term, covariance_of
from pyda.methods.variational._control import ControlSolver
from pyda.methods.variational._cost import Cost, Iterate
from pyda.methods.variational._growing import descend_or_regrow, heads, rough_fit
from pyda.methods.variational._incremental import Derivatives, Incremental
from pyda.methods.variational._iterative import IterativeMethod
from pyda.methods.variational._search import Posterior, Search
from pyda.problem import Gaussian, Prior

# Up to this many entries, solves are taken to rounding and the posterior is found exactly.
_SMALL = 200
_FEW_LOOPS = 3
_INNER_TOLERANCE = 1e-4


@dataclass(frozen=True, kw_only=True)
class IncrementalMethod(IterativeMethod):
    """A method that minimises J in the whole state space, by conjugate gradients."""

    inner_iterations: int = 1000
    inner_tolerance: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.integer("inner_iterations", self.inner_iterations, minimum=1)
        if self.inner_tolerance is not None:
            _checks.fraction("inner_tolerance", self.inner_tolerance, zero_allowed=True)

    @abstractmethod
    def _derivatives(self, window: Window, prior: Prior, rng: Generator) -> Derivatives:
        """Return the source of the window's linear models."""

    def _ensemble_localizer(self, window: Window, members: int) -> Placement | None:
        """Return what localizes the covariance of an ensemble prior."""
        return None

    def _descend(
        self,
        window: Window,
        solver: ControlSolver,
        regrow: Callable[[], Iterate | None],
        start: Iterate,
    ) -> Search:
        search = Search(window, self.max_iterations or 30, self.tolerance)
        search.begin(start)
        descend_or_regrow(search, solver, regrow)
        return search

    def _linear(self, window: Window, term: Term, derivatives: Derivatives) -> Incremental:
        linear = Incremental(window, Background([(1.0, term)]), derivatives)
        linear.inner_iterations = self.inner_iterations
        # A rough solve is enough when a later outer loop will mend it.
        rough = window.size > _SMALL and (self.max_iterations or math.inf) > _FEW_LOOPS
        linear.inner_tolerance = (
            _INNER_TOLERANCE * rough if self.inner_tolerance is None else self.inner_tolerance
        )
        return linear

    def _regrow(self, window: Window, prior: Gaussian, rng: Generator) -> Array:
        """Return the control that a growing window leads to from the background."""
        n = prior.mean.size
        control = np.zeros((2, len(window) if window.weak else 1, n))
        for head in heads(window):
            linear = self._linear(head, prior.cov, self._derivatives(head, prior, rng))
            solver, known = ControlSolver(Cost(head, prior.mean), linear), control[:, : len(head)]
            if fit := rough_fit(head, solver, solver.at(known.reshape(1, -1).copy())):
                known[:] = fit.control.reshape(2, -1, n)
        return control.reshape(1, -1)

    def _solve(self, window: Window, prior: Prior, rng: Generator) -> Estimate:
        prior = self._inflated(window, prior)
        term: Term
        ensemble = None
        if isinstance(prior, Gaussian):
            mean, term = prior.mean, prior.cov
            if self.members:
                ensemble = draw_ensemble(prior, self.members, rng)
        else:
            mean, ensemble = prior.mean(axis=0), prior.copy()
            term = covariance_of(prior, self._ensemble_localizer(window, len(prior)))
        cost = Cost(window, mean)
        if ensemble is not None and not window.observed:
            return self._forecast(cost, ensemble, rng)

        derivatives = self._derivatives(window, prior, rng)
        linear = self._linear(window, term, derivatives)
        solver = ControlSolver(cost, linear)

        def regrow() -> Iterate | None:
            # With a sampled B or a faulty Jacobian, a poor fit has a likelier cause.
            if derivatives.faulty or not isinstance(prior, Gaussian):
                return None
            return solver.at(self._regrow(window, prior, rng))

        first = solver.at()
        search = self._descend(window, solver, regrow, first)
        if derivatives.faulty and search.status.success:
            search.stall("The iterations have settled, but on a faulty linearisation.")
        caution = derivatives.caution(failed=not search.status.success)
        anomalies = None if ensemble is None else ensemble - mean
        localized = isinstance(term, LocalizedCovariance)
        posterior = self._posterior(linear, window, prior, anomalies, rng, localized=localized)
        if not linear.perturbed_fully:
            caution += " The spread is too large: its solves need more inner_iterations."
        return search.estimate(posterior, cost.departures(first, search.point), caution.strip())

    def _posterior(
        self,
        linear: Incremental,
        window: Window,
        prior: Prior,
        anomalies: Array | None,
        rng: Generator,
        *,
        localized: bool,
    ) -> Posterior:
        """Return the linear problem's posterior: exact if that is cheap, else from any members."""
        n, gaussian = window.size, isinstance(prior, Gaussian)
        if anomalies is not None and not (gaussian or localized or window.weak):
            return by_transform(linear, window, anomalies)
        if n <= _SMALL and not localized:
            root = root_of(prior.cov) if isinstance(prior, Gaussian) else Subspace(prior).basis
            return by_smoother(linear, window, root, self._members(prior), rng)
        if anomalies is not None:
            return by_perturbation(linear, window, anomalies, rng)
        return Posterior(np.full((len(window), n), np.nan), np.zeros((1, n)))
