"""The tangent linear and the adjoint of the Lorenz models, in bounded memory."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyda._base._types import Array
from pyda.kernels._extension import check, extension
from pyda.kernels._models._lorenz import WORK_PER_CALL, advance
from pyda.kernels._threads import get_threads

LINEAR_96, LINEAR_63 = extension.lorenz_api.linear96, extension.lorenz_api.linear63

# A call stores the state before each of its steps: 24 MB, or a few states if they are larger.
_STORED_ENTRIES, _FEWEST_STEPS = 3_000_000, 8
# Each level of checkpoints holds this many states, and costs one forward run.
_CHECKPOINTS = 16
# A state's halo, in entries.
_HALO = 88


class Linearization(NamedTuple):
    """The derivative of steps of `dt` on n entries, by a model's two Fortran routines.

    Both products take the state before the first step, vectors of shape (k, n), the number of
    steps and the length of the last one. They return a new array.
    """

    forward: Callable[..., int]
    linear: Callable[..., int]
    n: int
    dt: float
    parameters: tuple[float, ...]

    def tangent(self, state: Array, vectors: Array, steps: int, last: float) -> Array:
        """Return the Jacobian times each vector."""
        stride = self._steps_per_call()
        while steps > stride:
            vectors = self._product(state, vectors, stride, self.dt, transposed=False)
            state, steps = self._advance(state, stride), steps - stride
        return self._product(state, vectors, steps, last, transposed=False)

    def adjoint(self, state: Array, vectors: Array, steps: int, last: float) -> Array:
        """Return the Jacobian's transpose times each vector."""
        stride = self._steps_per_call()
        if steps <= stride:
            return self._product(state, vectors, steps, last, transposed=True)
        while stride * _CHECKPOINTS < steps:
            stride *= _CHECKPOINTS
        checkpoints = [state]
        while steps > stride:
            checkpoints.append(self._advance(checkpoints[-1], stride))
            steps -= stride
        vectors = self.adjoint(checkpoints.pop(), vectors, steps, last)
        while checkpoints:
            vectors = self.adjoint(checkpoints.pop(), vectors, stride, self.dt)
        return vectors

    def _steps_per_call(self) -> int:
        return max(_FEWEST_STEPS, _STORED_ENTRIES // (self.n + _HALO))

    def _advance(self, state: Array, steps: int) -> Array:
        return advance(self.forward, state, self.dt, steps, *self.parameters)

    def _product(
        self, state: Array, vectors: Array, steps: int, last: float, *, transposed: bool
    ) -> Array:
        """Call the Fortran on few enough rows at a time that Python sees Ctrl-C."""
        if steps == 0:
            return vectors.copy()
        threads, products = get_threads(), np.empty(vectors.shape)
        settings = self.dt, last, steps, transposed, threads, *self.parameters
        count = threads * (WORK_PER_CALL // (2 * steps * (self.n + _HALO)) + 1)
        for first in range(0, len(vectors), count):
            rows = slice(first, first + count)
            check(self.linear(state, vectors[rows].T, products[rows].T, *settings))
        return products
