"""What the methods that minimise J over a window have in common."""

from dataclasses import dataclass, replace

from numpy.random import Generator

from pyda import kernels
from pyda._base import _checks
from pyda._base._types import Array
from pyda.covariance._composite import scaled
from pyda.methods.core._method import Estimate, Method, Verdict
from pyda.methods.core._splitting import by_length
from pyda.methods.core._window import Window
from pyda.methods.filters._ensemble_kalman import EnKF
from pyda.methods.variational._cost import Cost, Iterate
from pyda.methods.variational._search import Search, Solver
from pyda.optimize import LevenbergMarquardt
from pyda.problem import Gaussian, Prior


@dataclass(frozen=True, kw_only=True)
class IterativeMethod(Method):
    """A method that minimises J on each window in turn."""

    inflation: float = 1.0
    window: float | None = None
    max_iterations: int | None = None
    max_runs: int | None = None
    tolerance: float = 1e-6

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.positive("inflation", self.inflation)
        if self.window is not None:
            _checks.positive("window", self.window)
        if self.max_iterations is not None:
            _checks.integer("max_iterations", self.max_iterations, minimum=1)
        if self.max_runs is not None:
            _checks.integer("max_runs", self.max_runs, minimum=1)
        _checks.number("tolerance", self.tolerance, minimum=0)

    def _split(self, window: Window) -> list[Window]:
        return by_length(window, self.window)

    def _recovered(self, verdict: Verdict) -> bool:
        # The innovations are those of a first guess, which the iterations may have mended.
        return not verdict.doubtful

    def _require_perfect_model(self, window: Window) -> None:
        if window.weak:
            raise ValueError(
                f"{type(self).__name__} assumes a perfect model, but the problem has model_error. "
                "EnKS4DVar, Local4DVar and Var4D allow for it"
            )

    def _outer_loops(self, window: Window, solver: Solver, start: Iterate) -> Search:
        """Take the one step of a method that linearises once, or up to `max_iterations`."""
        search = Search(window, self.max_iterations or 1, self.tolerance)
        search.begin(start)
        if search.iterations_left == 1:
            search.step_once(solver)
        else:
            search.descend(solver, LevenbergMarquardt())
        return search

    def _inflated(self, window: Window, prior: Prior) -> Prior:
        """Return the prior, inflated if it is about to be analysed."""
        if self.inflation == 1 or not window.observed:
            return prior
        if isinstance(prior, Gaussian):
            return Gaussian(prior.mean, scaled(prior.cov, self.inflation))
        return kernels.inflate(prior, self.inflation)

    def _forecast(self, cost: Cost, ensemble: Array, rng: Generator) -> Estimate:
        """Return the answer where there is nothing to minimise: no data, or no uncertainty."""
        search = Search(cost.window, 0, 0.0)
        search.begin(cost.from_initial(cost.background))
        free = EnKF()._solve(cost.window, ensemble, rng)
        return replace(
            free,
            mean=search.point.trajectory,
            verdict=Verdict(cost=search.point.cost),
            analyses=None,
        )
