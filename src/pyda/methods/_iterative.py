"""What the methods that minimise J have in common."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

from numpy.random import Generator

from pyda import _checks, kernels
from pyda._checks import Array
from pyda._status import Iteration, Status
from pyda.covariance import scaled
from pyda.methods._cost import Cost, Iterate
from pyda.methods._method import Estimate, Method
from pyda.methods._window import Window
from pyda.methods.filters import EnKF
from pyda.optimize import Linearization, Rule, minimize
from pyda.problem import Gaussian, Prior
from pyda.result import Departure

# J is half a squared number of standard deviations, so this is a fifth of one, or a hundredth for
# each observed value. Within it, a step that fails shows the error of the finite differences.
_STALL_TOLERANCE = 0.02
_STALL_TOLERANCE_PER_VALUE = 5e-5


class Posterior(NamedTuple):
    """The spread at each time, and the members' anomalies at the last."""

    spread: Array
    anomalies: Array


class Solver(ABC):
    """Linearises J about one iterate after another, for the outer loop."""

    sampled = False
    relative_tolerance = 0.0

    @abstractmethod
    def __call__(self, iterate: Iterate) -> Linearization[Iterate]:
        """Return the quadratic model of J about `iterate`."""

    @abstractmethod
    def posterior(self) -> Posterior:
        """Return the uncertainty that the last linearisation implies."""


class Search:
    """The books of one window's minimisation: the best iterate, the history and the verdict."""

    point: Iterate

    def __init__(self, window: Window, max_iterations: int, tolerance: float) -> None:
        self.window = window
        self.linearized = False
        self._max_iterations, self._tolerance = max_iterations, tolerance
        self._history: list[Iteration] = []
        self.status, self._message = Status.MAX_ITERATIONS, ""

    @property
    def iterations_left(self) -> int:
        return self._max_iterations - len(self._history)

    @property
    def implausible(self) -> bool:
        """Whether 2J, which at the minimum is χ² in the observed values, is far above that."""
        count = self.window.observed
        return 2 * self.point.cost > count + 5 * math.sqrt(2 * count) + 10

    def begin(self, start: Iterate) -> None:
        """Start from `start`, or raise the failure that makes it unusable."""
        if start.failure:
            raise start.failure
        if not math.isfinite(start.cost):
            raise ValueError("J overflows at the first guess: check the units of values and cov")
        self.point = start

    def jump(self, start: Iterate) -> None:
        """Go on from an iterate that was found by other means, which counts as an iteration."""
        self.begin(start)
        self._record(Iteration(0, start.cost, True, 1, 0.0, math.nan, math.nan), start)

    def descend(self, solver: Solver, rule: Rule, at_most: float = math.inf) -> None:
        """Run the outer loop for the iterations that are left, or `at_most` some of them."""
        count = self.window.observed
        outcome = minimize(
            solver,
            self.point,
            rule,
            max_iterations=int(min(self.iterations_left, at_most)),
            tolerance=self._tolerance * count,
            relative_tolerance=solver.relative_tolerance,
            stall_tolerance=max(_STALL_TOLERANCE, _STALL_TOLERANCE_PER_VALUE * count),
            callback=self._record,
        )
        self.point, self.status = outcome.point, outcome.status
        self.linearized |= outcome.linearization is not None
        self._message = outcome.message
        ran_out = self.status is Status.MAX_ITERATIONS
        if solver.sampled and not ran_out and math.isfinite(outcome.history[-1].ratio):
            self.status = Status.SAMPLING_FLOOR
            self._message = "Stopped where sampling error hides any further decrease of J."

    def estimate(
        self, spread: Array, ensemble: Array, departures: list[Departure | None], caution: str = ""
    ) -> Estimate:
        """Return the best iterate as the window's answer."""
        doubt = ""
        if self.implausible and self.status.success:
            doubt = (
                f"But J is {self.point.cost:.4g}, where about {self.window.observed / 2:g} is "
                "expected: this may be a local minimum, or the stated errors are too small."
            )
        return Estimate(
            mean=self.point.trajectory,
            spread=spread,
            ensemble=ensemble,
            departures=departures,
            cost=self.point.cost,
            history=tuple(self._history),
            status=self.status,
            message=" ".join(filter(None, [self._message, doubt, caution])),
            doubtful=bool(doubt),
        )

    def _record(self, record: Iteration, point: Iterate) -> None:
        self._history.append(replace(record, iteration=len(self._history) + 1))
        if self.window.on_iteration:
            self.window.on_iteration(self._history[-1], point.trajectory.copy())


@dataclass(frozen=True, kw_only=True)
class IterativeMethod(Method):
    """A method that minimises J on each window in turn."""

    window: float | None = None
    max_iterations: int | None = None
    tolerance: float = 1e-6

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.window is not None:
            _checks.positive("window", self.window)
        if self.max_iterations is not None:
            _checks.integer("max_iterations", self.max_iterations, minimum=1)
        _checks.number("tolerance", self.tolerance, minimum=0)

    def _split(self, window: Window) -> list[Window]:
        return window.split(self.window)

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
        return replace(free, mean=search.point.trajectory, cost=search.point.cost)
