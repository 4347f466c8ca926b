"""How a run ended, and the record of each iteration on the way."""

import math
from dataclasses import dataclass
from enum import StrEnum


class Status(StrEnum):
    """Why a method stopped.

    Attributes
    ----------
    CONVERGED
        A further step promises no decrease of the cost beyond the tolerance.
    COMPLETED
        A method that does not iterate ran to its end.
    SAMPLING_FLOOR
        What further steps promise is within the sampling error of the ensemble.
    MAX_ITERATIONS
        The iterations ran out first.
    STALLED
        The method can make no more progress, and has not shown its answer to be a minimum.

    Examples
    --------
    >>> Status.STALLED == "stalled"
    True
    >>> Status.STALLED.success
    False
    """

    CONVERGED = "converged"
    COMPLETED = "completed"
    SAMPLING_FLOOR = "sampling_floor"
    MAX_ITERATIONS = "max_iterations"
    STALLED = "stalled"

    @property
    def success(self) -> bool:
        """Whether the method reached what it set out to compute."""
        return self in _SUCCESSES


_SUCCESSES = Status.CONVERGED, Status.COMPLETED, Status.SAMPLING_FLOOR


class Reported:
    """What all results share. Their `message` is the status in words, and then the `warnings`."""

    status: Status
    message: str
    warnings: tuple[str, ...]

    @property
    def success(self) -> bool:
        """Whether the method finished its work. If not, `mean` is the best iterate."""
        return self.status.success

    @property
    def _status_message(self) -> str:
        """The part of `message` that comes before the warnings."""
        return self.message.removesuffix(" ".join(self.warnings)).strip()


@dataclass(frozen=True)
class Iteration:
    """One linearisation, and the steps tried on it.

    Attributes
    ----------
    iteration : int
        Its number, from 1.
    cost : float
        The cost of the iterate after it.
    accepted : bool
        Whether the iterate moved.
    trials : int
        The number of steps at which the cost was evaluated.
    damping : float
        The damping of the last step tried; 0 is a Gauss-Newton step.
    ratio : float
        That step's decrease of the cost over the predicted one; -inf if the cost was not finite.
    step_length : float
        That step's length, in the norm that the damping penalises.
    tangent_error : float
        The relative error of `Local4DVar`'s tangent, for members left out of its fit; else NaN.

    Examples
    --------
    >>> Iteration(1, 18.4, accepted=True, trials=2, damping=3.0, ratio=0.9, step_length=0.5).cost
    18.4
    """

    iteration: int
    cost: float
    accepted: bool
    trials: int
    damping: float
    ratio: float
    step_length: float
    tangent_error: float = math.nan
