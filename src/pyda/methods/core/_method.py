"""What every method is: frozen settings that solve one window."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from numpy.random import Generator

from pyda._base import _checks
from pyda._base._status import Iteration, Status
from pyda._base._types import Array
from pyda.localization import Taper
from pyda.methods.core._placement import Placement
from pyda.methods.core._window import Window
from pyda.problem import Gaussian, Prior
from pyda.problem._innovations import Departure


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """How one minimisation or several went. The default is that of a method that makes none."""

    status: Status = Status.COMPLETED
    message: str = "Completed."
    cost: float | None = None
    history: tuple[Iteration, ...] = ()
    doubtful: bool = False  # the fit is far worse than the stated errors allow
    time: float = math.nan  # where the window ends


def combine(outcomes: Sequence[Outcome], what: str) -> Outcome:
    """Return the sum of outcomes, with the verdict on the first that failed or was doubtful."""
    if len(outcomes) < 2:
        return outcomes[0] if outcomes else Outcome()
    costs = [outcome.cost for outcome in outcomes]
    failed = [outcome for outcome in outcomes if not outcome.status.success]
    doubtful = [outcome for outcome in outcomes if outcome.doubtful]
    if found := failed or doubtful:
        count = f"{len(found)} of {len(outcomes)} {what} {'failed' if failed else 'fit poorly'}"
        shown, summary = found[0], f"{count}. The first, at time {found[0].time:g}:"
    else:
        shown, summary = outcomes[-1], f"All {len(outcomes)} {what} succeeded. The last:"
    return Outcome(
        status=shown.status,
        message=f"{summary} {shown.message}",
        doubtful=bool(doubtful),
        cost=None if None in costs else math.fsum(cost or 0.0 for cost in costs),
        history=tuple(record for outcome in outcomes for record in outcome.history),
    )


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A method's answer on one window. The fields are those of `Result`."""

    mean: Array
    spread: Array
    ensemble: Array
    departures: list[Departure | None]
    outcome: Outcome = field(default_factory=Outcome)
    analyses: list[Outcome] | None = None  # of a sequential method, which `outcome` sums up
    conditions: list[float] = field(default_factory=list)
    ensembles: list[Array | None] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """The settings that all methods share."""

    members: int | None = None

    _needs_members: ClassVar[bool] = True
    _steps: ClassVar[str] = "windows"  # what its outcomes are of
    _tapers_covariance: ClassVar[bool] = True
    _takes_float32: ClassVar[bool] = False  # in `_analyze`

    def __post_init__(self) -> None:
        if self.members is not None:
            _checks.integer("members", self.members, minimum=2)
        taper = self._taper
        if not isinstance(taper, Taper | None):
            raise TypeError(f"localization must be a taper, as pyda.GaspariCohn(8), not {taper!r}")

    @property
    def _taper(self) -> Taper | None:
        """The setting `localization` of the methods that have one."""
        return getattr(self, "localization", None)

    def _localizer(self, window: Window) -> Placement | None:
        """Return what localizes the analyses, or None if they are global."""
        if self._taper is None:
            return None
        localizer = Placement(
            self._taper, window.require_locations(), grounded=self._tapers_covariance
        )
        return None if self._taper.is_global else localizer

    def _check(self, window: Window, prior: Prior) -> None:
        """Raise if these settings cannot solve the problem. No model has run yet."""
        if isinstance(prior, Gaussian):
            if self.members is None and self._needs_members:
                name = type(self).__name__
                raise ValueError(f"a Gaussian prior needs members, as in {name}(members=40)")
        elif self.members not in (None, len(prior)):
            raise ValueError(f"members is {self.members}, but the ensemble has {len(prior)}")
        if localizer := self._localizer(window):
            self._check_localized(window, localizer)

    def _check_localized(self, window: Window, localizer: Placement) -> None:
        """Raise unless every observation has a place."""
        for batch in filter(None, window.batches):
            localizer.where(batch)

    def _members(self, prior: Prior) -> int:
        """Return the ensemble's size; by default the least that can hold a full covariance."""
        return (self.members or prior.cov.rank + 1) if isinstance(prior, Gaussian) else len(prior)

    def _split(self, window: Window) -> list[Window]:
        """Return the windows that are solved in turn, each from the last one's ensemble."""
        return [window]

    @abstractmethod
    def _solve(self, window: Window, prior: Prior, rng: Generator) -> Estimate:
        """Assimilate the window's observations, leaving `prior` as it is."""

    def _next_prior(self, first: Prior, mean: Array, ensemble: Array) -> Prior:
        """Return a window's prior, given the run's first prior and how the last window ended."""
        return ensemble

    def _has_members(self, prior: Prior) -> bool:
        """Say whether the model's batches hold members, which could be done without."""
        return self._needs_members

    def _recovered(self, outcome: Outcome) -> bool:
        """Say whether the answer is sound however large the innovations were."""
        return False

    def _analyze(self, window: Window, ensemble: Array, rng: Generator) -> Array:
        """Return the posterior ensemble for a window of one time."""
        estimate = self._solve(window, ensemble, rng)
        if not estimate.outcome.status.success:
            window.warn(estimate.outcome.message)
        return estimate.ensemble


def require_independent_errors(method: Method, window: Window) -> None:
    """Raise if any observations have correlated errors, which a taper on R⁻¹ cannot weigh."""
    for batch in filter(None, window.batches):
        if not batch.independent:
            raise ValueError(
                f"a localized {type(method).__name__} needs independent observation errors, but "
                f"cov is not diagonal at time {batch.time:g}; EnKF and EnPSAS take any cov"
            )
