"""The outer loop on a residual function and its Jacobian."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pyda._checks import Array, finite_array, real_array
from pyda._status import Iteration
from pyda.optimize._interfaces import Rule, Step
from pyda.optimize._loop import Outcome, minimize
from pyda.optimize._quadratic import Quadratic

Function = Callable[[Array], ArrayLike]


@dataclass(frozen=True, eq=False)
class Fit:
    """An iterate of `least_squares`.

    Attributes
    ----------
    x : ndarray, shape (k,)
        The parameters.
    residual : ndarray, shape (rows,)
        The residual there.
    cost : float
        Half its squared norm.
    """

    x: Array
    residual: Array
    cost: float


def least_squares(
    residual: Function,
    jacobian: Function,
    start: ArrayLike,
    rule: Rule,
    *,
    max_iterations: int = 100,
    tolerance: float = 0.0,
    relative_tolerance: float = 1e-12,
    stall_tolerance: float | None = None,
    callback: Callable[[Iteration, Fit], object] | None = None,
) -> Outcome[Fit]:
    """Minimise ½‖residual(x)‖².

    Each parameter is scaled by the largest norm that its column of the Jacobian has had (Moré's
    scaling). So the iterates do not depend on the parameters' units, and a step's length and a
    trust radius are in the units of the residual.

    Parameters
    ----------
    residual, jacobian : callable
        Functions of x, shape (k,), that return shapes (rows,) and (rows, k). A residual that is
        not finite rejects the step.
    start : array_like, shape (k,)
        The first iterate.
    rule : Rule
        `FixedDamping`, `LevenbergMarquardt` or `TrustRegion`.
    max_iterations, tolerance, relative_tolerance, stall_tolerance, callback
        As for `minimize`. Where the residual can vanish, give a `tolerance` above zero.

    Returns
    -------
    Outcome
        Its point is a `Fit`.

    Examples
    --------
    >>> from pyda.optimize import LevenbergMarquardt
    >>> outcome = least_squares(
    ...     lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]],
    ...     lambda x: [[-20 * x[0], 10], [-1, 0]],
    ...     start=[-1.2, 1.0],
    ...     rule=LevenbergMarquardt(),
    ...     tolerance=1e-20,
    ... )
    >>> print(outcome.status, outcome.point.x.round(8))
    converged [1. 1.]
    """
    x = finite_array("start", start).copy()
    if x.ndim != 1:
        raise ValueError(f"start must be a vector, but has shape {x.shape}")
    largest_norms = np.zeros(x.size)

    def linearize(fit: Fit) -> _Tangent:
        matrix = finite_array("jacobian", jacobian(fit.x))
        if matrix.shape != (shape := (fit.residual.size, x.size)):
            raise ValueError(f"jacobian must return shape {shape}, not {matrix.shape}")
        np.maximum(largest_norms, np.hypot.reduce(matrix, initial=0.0), out=largest_norms)
        return _Tangent(residual, fit, matrix, np.where(largest_norms > 0, largest_norms, 1.0))

    return minimize(
        linearize,
        _evaluate(residual, x),
        rule,
        max_iterations=max_iterations,
        tolerance=tolerance,
        relative_tolerance=relative_tolerance,
        stall_tolerance=stall_tolerance,
        callback=callback,
    )


class _Tangent(Quadratic):
    """The Gauss-Newton model of a residual function about one fit."""

    def __init__(self, function: Function, origin: Fit, jacobian: Array, scale: Array) -> None:
        super().__init__(jacobian, origin.residual, scale)
        self._function, self._origin = function, origin

    def trial(self, step: Step) -> Fit:
        """Return the fit that `step` leads to."""
        return _evaluate(self._function, self._origin.x + step.delta)


def _evaluate(function: Function, x: Array) -> Fit:
    # A wild trial may overflow. That is an infinite cost and a rejected step, not a fault.
    with np.errstate(all="ignore"):
        residual = real_array("residual", function(x)).copy()
        return Fit(x, residual, float(np.sum(residual**2)) / 2)
