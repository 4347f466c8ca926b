"""Members whose forecast fails: each stops the run, or is dropped with a warning."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from pyda._base._calls import ModelError
from pyda._base._types import Array, Indices
from pyda.methods.core._runner import Runner


@dataclass
class Failures:
    """Whether members may be dropped, and the reason for each that has been."""

    may_drop: bool = False
    reasons: list[str] = field(default_factory=list)

    def forecast_survivors(self, model: Runner, i: int, ensemble: Array) -> Array:
        """Return the forecast of `ensemble` over interval i, less the members that are dropped."""
        while True:
            try:
                return model.forecast(i, ensemble)
            except ModelError as error:
                failed = self.rows(error)
                self.drop(error, failed.size, len(ensemble))
                if error.states is not None:
                    return np.delete(error.states, failed, axis=0).astype(np.float64, copy=False)
                ensemble = np.delete(ensemble, failed, axis=0)

    def rows(self, error: ModelError) -> Indices:
        """Return the rows of its batch that an error is about, or raise it if none may go."""
        if not self.may_drop or error.member is None:
            raise error
        if error.states is None:
            return np.array([error.member])
        return np.union1d(np.flatnonzero(~np.isfinite(error.states).all(axis=1)), error.member)

    def drop(self, error: ModelError, count: int, members: int) -> None:
        """Record that `count` of the `members` are dropped, or raise if too few would be left."""
        if members - count < max(2, len(self.reasons) + count):
            error.add_note("Dropping this member too would leave under half of them, or only one.")
            raise error
        reasons = list(error._reasons.values())
        self.reasons += reasons if len(reasons) == count else [str(error)] * count
        message = f"Going on with {members - count} members, because {error}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
