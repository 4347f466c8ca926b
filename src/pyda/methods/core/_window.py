"""A stretch of the problem as a method sees it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from operator import attrgetter

from numpy.typing import ArrayLike

from pyda._base import _checks
from pyda._base._status import Iteration
from pyda._base._times import Moment, OnClock
from pyda._base._types import Array, Indices
from pyda.covariance import Covariance, CovarianceLike, as_covariance
from pyda.localization import Locations
from pyda.methods.core._allowance import NoiseAllowance
from pyda.methods.core._failures import Failures
from pyda.methods.core._runner import Runner
from pyda.problem import Prior, Problem
from pyda.problem._observations import Batch
from pyda.problem._outputs import Inside

_count_values = attrgetter("values.size")


@dataclass(frozen=True)
class StateSpace:
    """The user's state of `n` entries. If it has land, methods see only the entries `kept`."""

    n: int
    locations: Locations | None = None  # of the kept entries
    kept: Indices | None = None
    equivalents: int = 0  # so many of the last entries are no state, but the members' predictions

    @property
    def size(self) -> int:
        """The number of entries that methods see."""
        return self.n if self.kept is None else self.kept.size

    def require_locations(self) -> Locations:
        """Return where the state's entries lie, for a method that must know."""
        if self.locations is None:
            raise ValueError(
                "localization needs the locations of the state's entries: give locations=, "
                "for instance pyda.Cartesian(points) or pyda.Spherical(lat, lon)"
            )
        return self.locations

    def field(self, name: str, value: ArrayLike) -> Array:
        """Return a method's setting that gives a number for each entry, or one for all."""
        values = _checks.field(name, value, self.n)
        return values if self.kept is None else values[self.kept]

    def covariance(self, name: str, value: CovarianceLike) -> Covariance:
        """Return a method's setting that is a covariance of the state."""
        cov = as_covariance(name, value, self.n)
        return cov if self.kept is None else cov.restrict(self.kept)


@dataclass
class Context:
    """What all the windows of one call of `assimilate` share."""

    first_prior: Prior | None = None
    keep_ensembles: bool = False
    on_iteration: Callable[[Iteration, Array], object] | None = None
    failures: Failures = field(default_factory=Failures)
    memory: dict[str, Array] = field(default_factory=dict)  # what a method learns; checkpointed
    noise: NoiseAllowance = field(default_factory=NoiseAllowance)  # of the present window
    inside: dict[int, Inside] = field(default_factory=dict)  # output times, by the run's intervals
    # A forecast follows. A method that knows its covariance exactly ends with this many members.
    least_members: int = 0


@dataclass
class Window:
    """Consecutive times, with what is observed at each and the model error on the way to it."""

    times: list[float]
    batches: list[Batch | None]
    model_errors: list[Covariance | None]
    space: StateSpace
    model: Runner
    context: Context = field(default_factory=Context)
    first: int = 0  # the index of the first time among those of the run

    @classmethod
    def of(cls, problem: Problem) -> "Window":
        """Return all of the problem's times as one window, with the steps of any forecast."""
        outputs, model = problem._outputs, problem._model
        times, errors = problem._times + outputs.ahead, problem._model_errors + outputs.errors
        if isinstance(times[0], Moment):
            model = OnClock(model, times[0].clock)
        return cls(
            times,
            problem._batches + [None] * len(outputs.ahead),
            errors,
            StateSpace(problem.n, problem.locations),
            Runner(times, model, derivatives=model),
            Context(inside=outputs.inside),
        )

    @classmethod
    def of_one_time(cls, batch: Batch | None, space: StateSpace) -> "Window":
        """Return the window of one analysis, which needs no model."""
        times = [batch.time if batch else 0.0]
        return cls(times, [batch], [None], space, Runner(times))

    def at(self, batch: Batch) -> "Window":
        """Return the window of the one time at which `batch` is observed."""
        return Window([batch.time], [batch], [None], self.space, Runner([batch.time]), self.context)

    def __len__(self) -> int:
        return len(self.times)

    def inside(self, i: int) -> Inside | None:
        """Return the output times inside interval i, which methods need not know of."""
        return self.context.inside.get(self.first + i)

    @property
    def is_cut(self) -> bool:
        """Whether any interval has output times inside it."""
        return bool(self.context.inside) and any(map(self.inside, range(1, len(self))))

    @property
    def last(self) -> int:
        """The index of the last time among those of the run."""
        return self.first + len(self.times) - 1

    @property
    def weak(self) -> bool:
        """Whether the model has error, so that a trajectory need not follow it."""
        return self.model_errors[-1] is not None

    @property
    def observed(self) -> int:
        """The number of observed values."""
        return sum(map(_count_values, filter(None, self.batches)))
