"""Conjugate gradients for several right-hand sides at once, in any inner product."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from pyda._base._types import Array

_FEWEST_TO_ESTIMATE = 5


def row_products(a: Array, b: Array) -> Array:
    """Return the Euclidean inner product of each row of `a` with that of `b`."""
    return np.asarray(np.einsum("ij,ij->i", a, b))


class Solution(NamedTuple):
    """The solutions as rows, and the step lengths and ratios of the first row's iterations.

    `norms` are the residuals' squared norms. One that is clearly negative shows that the inner
    product is not positive definite.
    """

    rows: Array
    converged: bool
    norms: Array
    lengths: list[float]
    ratios: list[float]

    def largest_eigenvalue(self) -> float:
        """Return the Lanczos estimate of the operator's largest eigenvalue; NaN without steps."""
        if not self.lengths:
            return np.nan
        lengths, ratios = np.array(self.lengths), np.array(self.ratios[:-1])
        diagonal = 1 / lengths + np.append(0, ratios / lengths[:-1])
        return float(eigvalsh_tridiagonal(diagonal, np.sqrt(ratios) / lengths[:-1])[-1])


def conjugate_gradients(
    operator: Callable[[Array], Array],
    right: Array,
    tolerance: float | Array,
    max_iterations: int,
    dot: Callable[[Array, Array], Array] = row_products,
    *,
    by_energy: bool = False,
) -> Solution:
    """Solve ``operator(x) = b`` for each row b of `right`, to residual norms within `tolerance`.

    The operator must be symmetric and positive definite in the inner product `dot`. With
    `by_energy`, the tolerance may also be met by the error in the operator's own norm, which the
    gains of the later half of the steps estimate (Hestenes and Stiefel 1952). A few steps would
    mistake a plateau for the end.
    """
    solution, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    norms, goal = dot(residual, residual), np.square(tolerance)
    lengths, ratios = [], []
    gains: list[Array] = []
    active = norms > goal
    for _ in range(max_iterations):
        active &= norms > goal
        if by_energy and len(gains) >= _FEWEST_TO_ESTIMATE:
            active &= np.sum(gains[-max(_FEWEST_TO_ESTIMATE, len(gains) // 2) :], axis=0) > goal
        if not active.any():
            break
        image = operator(direction)
        curvature = dot(direction, image)
        active &= curvature > 0
        if not active.any():
            break
        length = np.divide(norms, curvature, out=np.zeros_like(norms), where=active)
        gains.append(length * norms)
        solution += length[:, None] * direction
        residual -= length[:, None] * image
        previous, norms = norms, dot(residual, residual)
        ratio = np.divide(norms, previous, out=np.zeros_like(norms), where=active)
        direction *= ratio[:, None]
        direction += residual
        if active[0]:
            lengths.append(float(length[0]))
            ratios.append(float(ratio[0]))
    return Solution(
        solution,
        not np.any((active if by_energy else True) & (norms > goal)),
        norms,
        lengths,
        ratios,
    )
