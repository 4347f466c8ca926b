"""Observations as the user gives them, and gathered by time as the methods use them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pyda import _checks
from pyda._calls import require_finite
from pyda._checks import Array, Mask
from pyda._operators import Operator, OperatorLike, as_operator
from pyda.covariance import Covariance, CovarianceLike, as_covariance, block_diagonal


@dataclass(frozen=True, init=False, eq=False)
class Observation:
    """Values measured at one time: ``values = operator(state) + noise``.

    Parameters
    ----------
    time : float
        In the model's units. `analyze` needs none.
    values : array_like, shape (m,)
        NaN or masked values are dropped, with their rows and columns of `cov`, and counted.
    cov : float, array_like of shape (m,) or (m, m), or Covariance
        The noise's **variances**, or its covariance matrix.
    operator : None, indices, matrix or callable
        None observes the whole state. Otherwise integer indices into the state, a dense or
        sparse matrix of shape (m, n), or a function from (members, n) to (members, m).

    Examples
    --------
    >>> import pyda
    >>> seen = pyda.Observation(time=0.5, values=[1.2, float("nan")], cov=0.1, operator=[0, 2])
    >>> seen.dropped
    1
    """

    time: float | None
    values: Array
    cov: Covariance
    operator: OperatorLike

    def __init__(
        self,
        time: float | None = None,
        values: ArrayLike | None = None,
        cov: CovarianceLike | None = None,
        operator: OperatorLike = None,
    ) -> None:
        if values is None or cov is None:
            raise TypeError("an Observation needs `values` and `cov`, their error variances")
        time = None if time is None else _checks.number("time", time)
        values = _checks.observed_values("values", values).copy()
        values.flags.writeable = False
        if not isinstance(cov, Covariance):
            cov = _fill_blanks(_checks.real_array("cov", cov), np.isnan(values))
        cov = as_covariance("cov", cov, values.size)
        self._operator: Operator
        vars(self).update(time=time, values=values, cov=cov, operator=operator)
        vars(self).update(_operator=as_operator(operator, values.size, time))

    @property
    def dropped(self) -> int:
        """The number of missing values."""
        return int(np.count_nonzero(np.isnan(self.values)))


def _fill_blanks(cov: Array, missing: Mask) -> Array:
    """Replace the NaN that tables and sample covariances have where the value is missing too."""
    if cov.shape == missing.shape:
        return np.where(missing & np.isnan(cov), 1.0, cov)
    if cov.shape == 2 * missing.shape and (blank := missing & np.isnan(cov.diagonal())).any():
        return np.where(blank | blank[:, None], np.eye(missing.size), cov)
    return cov


class Batch:
    """All the values present at one time, as one vector with one operator and one covariance."""

    def __init__(self, time: float, observations: Sequence[Observation]) -> None:
        self.time = time
        self.operators: list[Operator] = []
        values, blocks = [], []
        for observation in observations:
            operator, cov = observation._operator, observation.cov
            present = np.flatnonzero(~np.isnan(observation.values))
            if 0 < present.size < cov.size:
                operator, cov = operator.restrict(present), cov.restrict(present)
            if present.size:
                self.operators.append(operator)
                values.append(observation.values[present])
                blocks.append(cov)
        self.values: Array = np.concatenate(values)
        self.cov = block_diagonal(blocks)
        self.linear = all(operator.linear for operator in self.operators)

    @property
    def precision(self) -> float:
        """The relative rounding error of the last predictions."""
        return max(operator.precision for operator in self.operators)

    @property
    def deviations(self) -> Array:
        """The standard deviations of the values' errors."""
        return np.sqrt(self.cov.variances)

    def observe(self, states: Array) -> Array:
        """Return what the states, shape (members, n), would give, finite or not."""
        parts = [operator(states) for operator in self.operators]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def predict(self, states: Array) -> Array:
        """Return what the states would give, or name the member for which that fails."""
        return require_finite(self.observe(states), "observation operator", (self.time,))

    def misfit(self, predicted: Array) -> Array:
        """Return R^(-½) (predicted - values): J holds half its squared length."""
        return self.cov.whiten(predicted - self.values)


def gather(time: float, observations: Sequence[Observation]) -> Batch | None:
    """Return the batch of the observations made at `time`, or None if no value is present."""
    if all(observation.dropped == observation.values.size for observation in observations):
        return None
    return Batch(time, observations)
