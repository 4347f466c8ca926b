"""What the methods that minimise J over a window have in common."""

from dataclasses import dataclass, replace

from numpy.random import Generator

from pyda import _checks, kernels
from pyda._checks import Array
from pyda.covariance import scaled
from pyda.methods._cost import Cost
from pyda.methods._method import Estimate, Method, Outcome
from pyda.methods._search import Search
from pyda.methods._window import Window
from pyda.methods.filters import EnKF
from pyda.problem import Gaussian, Prior


@dataclass(frozen=True, kw_only=True)
class IterativeMethod(Method):
    """A method that minimises J on each window in turn."""

    inflation: float = 1.0
    window: float | None = None
    max_iterations: int | None = None
    tolerance: float = 1e-6

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.positive("inflation", self.inflation)
        if self.window is not None:
            _checks.positive("window", self.window)
        if self.max_iterations is not None:
            _checks.integer("max_iterations", self.max_iterations, minimum=1)
        _checks.number("tolerance", self.tolerance, minimum=0)

    def _split(self, window: Window) -> list[Window]:
        return window.split(self.window)

    def _recovered(self, outcome: Outcome) -> bool:
        # The innovations are those of a first guess, which the iterations may have mended.
        return not outcome.doubtful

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
        return replace(free, mean=search.point.trajectory, outcome=Outcome(cost=search.point.cost))
