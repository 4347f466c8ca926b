"""The outer loop on a residual function and its Jacobian."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from pyda._base._checks import finite_array, real_array
from pyda._base._status import Iteration
from pyda._base._types import Array
from pyda.optimize._interfaces import Rule, Step
from pyda.optimize._loop import Outcome, minimize
from pyda.optimize._quadratic import Quadratic

Function = Callable[[Array], ArrayLike]

# A column this far below its scale has cost the scaled Jacobian three digits of conditioning.
_FADED = 1e-3
# A column that loses half a float's digits in one step has run onto a plateau.
_VANISHED = 1e-8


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
    trust radius are in the units of the residual. A step after which some parameter has all but
    ceased to matter is refused like a non-finite one, since no derivative could lead back.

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

    @lru_cache(maxsize=1)
    def differentiate(fit: Fit) -> Array:
        matrix = real_array("jacobian", jacobian(fit.x))
        if matrix.shape != (shape := (fit.residual.size, x.size)):
            raise ValueError(f"jacobian must return shape {shape}, not {matrix.shape}")
        return matrix

    def linearize(fit: Fit) -> _Tangent:
        np.maximum(largest_norms, _column_norms(differentiate(fit)), out=largest_norms)
        return _Tangent(residual, differentiate, fit, largest_norms)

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

    def __init__(
        self, function: Function, differentiate: Callable[[Fit], Array], origin: Fit, scale: Array
    ) -> None:
        jacobian = differentiate(origin)
        super().__init__(jacobian, origin.residual, np.where(scale > 0, scale, 1.0))
        self._function, self._differentiate, self._origin = function, differentiate, origin
        self._norms = _column_norms(jacobian)
        # A column can also fade by degrees beside its remembered scale, and drop out of the
        # steps. What it promises must still count, or a plateau would pass for a minimum.
        if (self._norms < _FADED * scale).any():
            balanced = jacobian / np.where(self._norms > 0, self._norms, 1.0)
            self.remaining = Quadratic(balanced, origin.residual).remaining

    def trial(self, step: Step) -> Fit:
        """Return the fit that `step` leads to, at an infinite cost if it lies on a plateau."""
        fit = _evaluate(self._function, self._origin.x + step.delta)
        if 0 < fit.cost < self._origin.cost:
            norms = _column_norms(self._differentiate(fit))
            if not (norms >= _VANISHED * self._norms).all():
                return replace(fit, cost=np.inf)
        return fit


def _evaluate(function: Function, x: Array) -> Fit:
    # A wild trial may overflow. That is an infinite cost and a rejected step, not a fault.
    with np.errstate(all="ignore"):
        residual = real_array("residual", function(x)).copy()
        return Fit(x, residual, float(np.sum(residual**2)) / 2)


def _column_norms(matrix: Array) -> Array:
    return np.asarray(np.hypot.reduce(matrix, axis=0, initial=0.0))
