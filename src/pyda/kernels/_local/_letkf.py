"""The local ensemble transform Kalman filter. The formulas are in local_analysis.f90."""

import numpy as np
from numpy.typing import ArrayLike

from pyda._base._checks import finite_array, real_array, variances as positive_variances
from pyda._base._types import Array
from pyda.kernels._arrays import States, native, reject_members, routines
from pyda.kernels._extension import NOT_FINITE, check
from pyda.kernels._local._sweep import Weights, as_states, padded_length, sweep
from pyda.kernels._whitening import overflow


def letkf(
    ensemble: ArrayLike,
    predicted: ArrayLike,
    values: ArrayLike,
    variances: ArrayLike,
    weights: Weights,
    sites: ArrayLike | None = None,
    out: States | None = None,
) -> States:
    """Return the analysis of the local ensemble transform Kalman filter.

    Each site gets the analysis of `etkf`, with the observations' precisions times its weights.
    An entry whose weights are all zero keeps its bits.

    Parameters
    ----------
    ensemble : array_like, shape (members, n) or (times, members, n)
        The forecast. Entries that are NaN in every member pass through; all others are finite.
    predicted : array_like, shape (members, m)
        What each member predicts for the observations.
    values : array_like, shape (m,)
        The observations, none of them missing.
    variances : float or array_like of shape (m,)
        The variances of their errors, which are independent.
    weights : csr_array of shape (sites, m), or iterable of its consecutive blocks of rows
        Between 0 and 1. A block is a csr_array or a `WeightRows`.
    sites : array_like of int, shape (n,), optional
        Each entry's row of `weights`. By default every entry has its own.
    out : ndarray, optional
        Where to put the result. It may be `ensemble`. Bad input leaves it unchanged, unless the
        fault is in a later block of `weights`. An interruption leaves it partly analysed.

    Returns
    -------
    ndarray
        Of the same shape as `ensemble`.

    Examples
    --------
    >>> from scipy.sparse import csr_array
    >>> from pyda import kernels
    >>> forecast = [[-1, -1], [0, 0], [1, 1]]
    >>> weights = csr_array([[1.0], [0.0]])
    >>> kernels.letkf(forecast, [[-1], [0], [1]], [2.0], 1.0, weights).round(3)
    array([[ 0.293, -1.   ],
           [ 1.   ,  0.   ],
           [ 1.707,  1.   ]])
    """
    states = as_states(ensemble)
    members = states.shape[-2]
    whitened, innovation, distance = _whiten(members, predicted, values, variances)
    growth = 4 * members * (1 + distance)
    return sweep("letkf", (whitened, innovation), growth, states, weights, sites, out)


def _whiten(
    members: int, predicted: ArrayLike, values: ArrayLike, variances: ArrayLike
) -> tuple[Array, Array, float]:
    """Return the whitened anomalies, of shape (padded members, m), the innovation and its norm."""
    predicted, values = native("predicted", predicted), real_array("values", values)
    given = variances = real_array("variances", variances)
    if values.ndim != 1:
        raise ValueError(f"values must be a vector, but has shape {values.shape}")
    m = len(values)
    if predicted.shape != (members, m):
        raise ValueError(
            f"predicted must have shape ({members}, {m}) to match ensemble and values, "
            f"not {predicted.shape}"
        )
    if variances.ndim == 0:
        variances = np.full(m, variances)
    if variances.shape != (m,):
        raise ValueError(f"variances must be a scalar or have shape ({m},), not {variances.shape}")
    api = routines("local_api", predicted)
    width = padded_length(members)
    if m == 0:
        positive_variances("variances", given)
        return np.empty((width, 0)), values, 0.0

    whitened, innovation, norm, status = api.whiten(predicted.T, values, variances, width)
    if status == NOT_FINITE:
        positive_variances("variances", given)
        finite_array("values", values)
        reject_members("predicted", predicted, absent_allowed=False)
        raise overflow("variances")
    check(status)
    return whitened, innovation, norm
