"""Classical 4D-Var, which needs the model's adjoint, and 3D-FGAT, which does without."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from numpy.random import Generator

from pyda._base import _checks
from pyda._base._types import Array
from pyda.methods.core._window import Window
from pyda.methods.var4d._method import IncrementalMethod
from pyda.methods.var4d._quasi_newton import QuasiNewtonSolver
from pyda.methods.variational._control import ControlSolver
from pyda.methods.variational._cost import Iterate
from pyda.methods.variational._incremental import Derivatives, Persistence
from pyda.methods.variational._search import Search
from pyda.optimize import LevenbergMarquardt
from pyda.problem import Gaussian, Prior


@dataclass(frozen=True, kw_only=True)
class _Static(IncrementalMethod):
    _needs_members: ClassVar[bool] = False

    def _next_prior(self, first: Prior, mean: Array, ensemble: Array) -> Prior:
        """Keep a Gaussian prior's B for every window."""
        return Gaussian(mean, first.cov) if isinstance(first, Gaussian) else ensemble


@dataclass(frozen=True, kw_only=True)
class Var4D(_Static):
    """4D-Var by the model's adjoint; weak-constraint if the problem has model error.

    The model needs ``tangent(state, perturbations, t0, t1)`` and
    ``adjoint(state, gradients, t0, t1)``, which `pyda.checks.check_model` tests. A Gaussian
    prior's covariance serves for every window; an ensemble prior is cycled.

    Parameters
    ----------
    incremental : bool, default True
        Take Gauss-Newton steps, each solved by conjugate gradients preconditioned by B. If False,
        minimise J directly by L-BFGS, with one run and one adjoint run for each gradient.
    inner_iterations : int, default 1000
        The most iterations of conjugate gradients in one step.
    inner_tolerance : float, optional
        How far they reduce the gradient. The default is to rounding for up to 200 entries or
        up to three outer loops, and otherwise by 1e-4.
    members : int, optional
        Above 200 entries, the spread comes from this many perturbed solves, and is otherwise NaN.
    max_iterations : int, optional
        The default is 30 outer loops, or 1000 iterations of L-BFGS.
    window, inflation, tolerance
        As for `EnKS4DVar`.

    Examples
    --------
    >>> import pyda
    >>> case = pyda.experiments.twin(
    ...     pyda.models.Lorenz63(), [1, 1, 20], [0.1, 0.2], prior_cov=1, observation_cov=1, rng=0
    ... )
    >>> print(pyda.assimilate(case.problem, pyda.Var4D()).status)
    converged
    """

    incremental: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.flag("incremental", self.incremental)

    def _check(self, window: Window, prior: Prior) -> None:
        super()._check(window, prior)
        missing = [n for n in ("tangent", "adjoint") if not hasattr(window.derivatives, n)]
        if missing and len(window) > 1:
            raise TypeError(
                f"Var4D needs the model's {' and '.join(missing)}. These methods need no adjoint: "
                "Local4DVar, EnKS4DVar, IEnKS, En4DVar, EnKF4D, POD4DEnKF, ISM, TR4DEnKF and FGAT"
            )

    def _derivatives(self, window: Window, prior: Prior, rng: Generator) -> Derivatives:
        return Derivatives(window)

    def _descend(
        self,
        window: Window,
        solver: ControlSolver,
        regrow: Callable[[], Iterate | None],
        start: Iterate,
    ) -> Search:
        if self.incremental:
            return super()._descend(window, solver, regrow, start)
        search = Search(window, self.max_iterations or 1000, self.tolerance)
        search.begin(start)
        search.descend(QuasiNewtonSolver(solver), LevenbergMarquardt())
        return search


@dataclass(frozen=True, kw_only=True)
class FGAT(_Static):
    """3D-Var with the first guess at the appropriate time.

    Each value is compared with the model's trajectory at its own time, but the increment is taken
    to be the same throughout the window. So it needs no adjoint, and suits short windows.

    Parameters
    ----------
    max_iterations : int, default 1
        The number of outer loops.
    members, window, inflation, tolerance, inner_iterations, inner_tolerance
        As for `Var4D`.

    Examples
    --------
    >>> import pyda
    >>> seen = [pyda.Observation(time=1.0, values=[5.0], cov=1.0)]
    >>> problem = pyda.Problem(lambda x, t0, t1: x + 1, pyda.Gaussian([0.0], 1.0), seen)
    >>> pyda.assimilate(problem, pyda.FGAT()).mean.round(6).ravel()
    array([2., 3.])
    """

    def _check(self, window: Window, prior: Prior) -> None:
        super()._check(window, prior)
        self._require_perfect_model(window)

    def _derivatives(self, window: Window, prior: Prior, rng: Generator) -> Derivatives:
        return Persistence(window)

    def _descend(
        self,
        window: Window,
        solver: ControlSolver,
        regrow: Callable[[], Iterate | None],
        start: Iterate,
    ) -> Search:
        return self._outer_loops(window, solver, start)
