"""Limited-memory BFGS steps on a control vector, for the outer loop."""

from collections import deque

import numpy as np

from pyda._base._types import Array
from pyda.methods.variational._control import ControlSolver, Line
from pyda.methods.variational._cost import Iterate
from pyda.methods.variational._search import Solver

_MEMORY = 20
_DISTRUST = 1e4  # the most by which the recursion is taken to understate the gain


class QuasiNewtonSolver(Solver):
    """Needs one gradient for each step, by the adjoint alone.

    The two-loop recursion (Nocedal 1980) runs in the control's own inner product, which
    preconditions it by B; SciPy's L-BFGS would need a root of B.
    """

    def __init__(self, inner: ControlSolver) -> None:
        self._inner, self._formulation = inner, inner.formulation
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
        self._last: tuple[Array, Array] | None = None

    def __call__(self, iterate: Iterate) -> Line:
        self._formulation.linearize(iterate)
        control = iterate.control
        gradient = control + self._formulation.transpose(iterate.residual[None])
        if self._last:
            move, change = control - self._last[0], gradient - self._last[1]
            if (bend := self._dot(move, change)) > 0:
                self._pairs.append((move, change, bend))
        self._last = control, gradient

        direction = self._direction(gradient)
        descent = -self._dot(gradient, direction)
        # The Hessian is about the identity or more, so ½|g|² bounds what is left to gain. Under
        # precise observations that bound is mostly rounding, hence the second one.
        unresolved = min(max(self._dot(gradient, gradient) - descent, 0.0), _DISTRUST * descent) / 2
        return Line(self._inner, control, direction, descent, descent, unresolved)

    def _direction(self, gradient: Array) -> Array:
        direction, weights = -gradient, []
        for move, change, bend in reversed(self._pairs):
            weights.append(self._dot(move, direction) / bend)
            direction = direction - weights[-1] * change
        if self._pairs:
            _, change, bend = self._pairs[-1]
            direction = direction * bend / self._dot(change, change)
        else:  # the first step is at most one prior standard deviation long
            direction = direction / max(np.sqrt(abs(self._dot(gradient, gradient))), 1.0)
        for (move, change, bend), weight in zip(self._pairs, reversed(weights), strict=True):
            direction = direction + (weight - self._dot(change, direction) / bend) * move
        return direction

    def _dot(self, a: Array, b: Array) -> float:
        return float(self._formulation.dot(a, b)[0])
