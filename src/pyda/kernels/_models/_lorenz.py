"""The Lorenz models' fourth-order Runge-Kutta steps, with their tangent linear and adjoint."""

from collections.abc import Callable
from math import isfinite
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyda._base._checks import integer, number, real_array
from pyda._base._types import Array
from pyda.kernels._arrays import States, like
from pyda.kernels._extension import check, extension
from pyda.kernels._threads import get_threads

_API = extension.lorenz_api
STEP_96, STEP_63 = _API.advance96, _API.advance63
LINEAR_96, LINEAR_63 = _API.linear96, _API.linear63

# Entries times steps in one call: about a tenth of a second, after which Python sees Ctrl-C.
WORK_PER_CALL = 100_000_000
# Members times steps of Lorenz-63 that are sure to fit in one call.
_SHORT_RUN = 1_000_000
# A linearised call stores the state before each step, in at most 24 MB.
_STORED_ENTRIES = 3_000_000
# It takes a long ring an arc at a time, so this many steps fit whatever n is.
_STEPS_ON_ARCS = 64
_FEWEST_STEPS = 8
# Each level of checkpoints holds this many states, and costs one forward run.
_CHECKPOINTS = 16
# A state's halo, in entries.
_HALO = 88
_FLOAT64 = np.dtype(np.float64)


def lorenz96(states: ArrayLike, dt: float, steps: int, forcing: float = 8.0) -> States:
    """Advance states of the Lorenz-96 model.

    Parameters
    ----------
    states : array_like, shape (members, n) or (n,)
        With n at least 4. Entries that are not finite propagate within their member.
    dt : float
        The length of a Runge-Kutta step.
    steps : int
        The number of steps.
    forcing : float
        The constant F in ``dx[i]/dt = (x[i+1] - x[i-2]) x[i-1] - x[i] + F``.

    Returns
    -------
    ndarray
        A new array of the same shape.

    Examples
    --------
    >>> from pyda import kernels
    >>> kernels.lorenz96([8.0, 8.0, 8.0, 8.0], dt=0.05, steps=10)
    array([8., 8., 8., 8.])
    """
    initial = real_array("states", states)
    if initial.ndim not in (1, 2) or initial.shape[-1] < 4:
        raise ValueError(
            f"states must have shape (members, n) or (n,) with n at least 4, not {initial.shape}"
        )
    dt, steps = number("dt", dt), integer("steps", steps, 0)
    final = advance(STEP_96, initial, dt, steps, (number("forcing", forcing),))
    return final if initial is states else like(states, final)


def lorenz63(
    states: ArrayLike,
    dt: float,
    steps: int,
    sigma: float = 10.0,
    rho: float = 28.0,
    beta: float = 8 / 3,
) -> States:
    """Advance states of the Lorenz-63 model.

    Parameters
    ----------
    states : array_like, shape (members, 3) or (3,)
        Entries that are not finite propagate within their member.
    dt, steps
        As for `lorenz96`.
    sigma, rho, beta : float
        The model's parameters.

    Returns
    -------
    ndarray
        A new array of the same shape.

    Examples
    --------
    >>> from pyda import kernels
    >>> kernels.lorenz63([1.0, 1.0, 1.0], dt=0.01, steps=100).round(2)
    array([-9.38, -8.36, 29.36])
    """
    # A shortcut for the usual arguments: the general way costs a tenth of a small ensemble's run.
    if (
        type(states) is np.ndarray
        and states.dtype is _FLOAT64
        and states.ndim == 2
        and states.shape[1] == 3
        and type(dt) is type(sigma) is type(rho) is type(beta) is float
        and isfinite(dt + sigma + rho + beta)
        and type(steps) is int
        and 0 < steps * len(states) < _SHORT_RUN
    ):
        final: Array = _API.advanced63(states, dt, steps, get_threads(), sigma, rho, beta)
        return final
    initial = real_array("states", states)
    if initial.ndim not in (1, 2) or initial.shape[-1] != 3:
        raise ValueError(f"states must have shape (members, 3) or (3,), not {initial.shape}")
    dt, steps = number("dt", dt), integer("steps", steps, 0)
    parameters = number("sigma", sigma), number("rho", rho), number("beta", beta)
    final = advance(STEP_63, initial, dt, steps, parameters)
    return final if initial is states else like(states, final)


def advance(
    kernel: Callable[..., int], states: Array, dt: float, steps: int, parameters: tuple[float, ...]
) -> Array:
    """Return a new array of the states after `steps` steps, in calls that let Ctrl-C through."""
    size = states.size
    if steps == 0 or size == 0:
        return states.copy()
    # Halos and spare lanes cost as much as some 64 entries.
    stride = WORK_PER_CALL // (size + 64) + 1
    while steps > stride:
        states, steps = advance(kernel, states, dt, stride, parameters), steps - stride
    final = np.empty(states.shape)
    if status := kernel(states.T, final.T, dt, steps, get_threads(), *parameters):
        check(status)
    return final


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
        on_arcs = min(_STEPS_ON_ARCS, WORK_PER_CALL // self.n)
        return max(_FEWEST_STEPS, on_arcs, _STORED_ENTRIES // (self.n + _HALO))

    def _advance(self, state: Array, steps: int) -> Array:
        return advance(self.forward, state, self.dt, steps, self.parameters)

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
