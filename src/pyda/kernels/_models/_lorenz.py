"""The Lorenz models, advanced by the classical fourth-order Runge-Kutta scheme."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from pyda._base._checks import integer, number, real_array
from pyda._base._types import Array
from pyda.kernels._arrays import States, like
from pyda.kernels._extension import check, extension
from pyda.kernels._threads import get_threads

STEP_96, STEP_63 = extension.lorenz_api.advance96, extension.lorenz_api.advance63

# Entries times steps in one call: about a tenth of a second, after which Python sees Ctrl-C.
WORK_PER_CALL = 100_000_000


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
    return like(states, advance(STEP_96, initial, dt, steps, number("forcing", forcing)))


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
    dt : float
        The length of a Runge-Kutta step.
    steps : int
        The number of steps.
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
    initial = real_array("states", states)
    if initial.ndim not in (1, 2) or initial.shape[-1] != 3:
        raise ValueError(f"states must have shape (members, 3) or (3,), not {initial.shape}")
    dt, steps = number("dt", dt), integer("steps", steps, 0)
    parameters = number("sigma", sigma), number("rho", rho), number("beta", beta)
    return like(states, advance(STEP_63, initial, dt, steps, *parameters))


def advance(
    kernel: Callable[..., int], states: Array, dt: float, steps: int, *parameters: float
) -> Array:
    """Return a new array of the states after `steps` steps, taken in calls of bounded length."""
    if steps == 0 or states.size == 0:
        return states.copy()
    # Halos and spare lanes cost as much as some 64 entries.
    stride = WORK_PER_CALL // (states.size + 64) + 1
    while steps > 0:
        before, states = states, np.empty(states.shape)
        check(kernel(before.T, states.T, dt, min(steps, stride), get_threads(), *parameters))
        steps -= stride
    return states
