"""What every method is: frozen settings that solve one window."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

from numpy.random import Generator

from pyda import _checks
from pyda._checks import Array
from pyda._status import Iteration, Status
from pyda.methods._window import Window
from pyda.problem import Gaussian, Prior
from pyda.result import Departure


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A method's answer on one window. The fields are those of `Result`."""

    mean: Array
    spread: Array
    ensemble: Array
    departures: list[Departure | None]
    cost: float | None = None
    history: tuple[Iteration, ...] = ()
    status: Status = Status.COMPLETED
    message: str = "Completed."
    doubtful: bool = False  # the fit is far worse than the stated errors allow

    def without_ensemble(self) -> "Estimate":
        """Return what is worth keeping of a window once the next has its prior."""
        return replace(self, ensemble=self.ensemble[:0].copy())


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """The settings that all methods share."""

    members: int | None = None
    inflation: float = 1.0

    _needs_members: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.members is not None:
            _checks.integer("members", self.members, minimum=2)
        _checks.positive("inflation", self.inflation)

    def _check(self, window: Window, prior: Prior) -> None:  # noqa: ARG002
        """Raise if these settings cannot solve the problem. No model has run yet."""
        if isinstance(prior, Gaussian):
            if self.members is None and self._needs_members:
                name = type(self).__name__
                raise ValueError(f"a Gaussian prior needs members, as in {name}(members=40)")
        elif self.members not in (None, len(prior)):
            raise ValueError(f"members is {self.members}, but the ensemble has {len(prior)}")

    def _members(self, prior: Prior) -> int:
        """Return the ensemble's size; by default the least that can hold a full covariance."""
        return (self.members or prior.cov.rank + 1) if isinstance(prior, Gaussian) else len(prior)

    def _split(self, window: Window) -> list[Window]:
        """Return the windows that are solved in turn, each from the last one's ensemble."""
        return [window]

    @abstractmethod
    def _solve(self, window: Window, prior: Prior, rng: Generator) -> Estimate:
        """Assimilate the window's observations, leaving `prior` as it is."""

    def _analyze(self, window: Window, ensemble: Array, rng: Generator) -> Array:
        """Return the posterior ensemble for a window of one time."""
        estimate = self._solve(window, ensemble, rng)
        if not estimate.status.success:
            window.warn(estimate.message)
        return estimate.ensemble
