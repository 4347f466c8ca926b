"""The global ensemble Kalman analyses. The formulas are in src/fortran/analysis/analysis.f90."""

import numpy as np
from numpy.typing import ArrayLike

from pyda._base._checks import generator
from pyda._base._types import Seed
from pyda.kernels._arrays import States, check_out, routines
from pyda.kernels._ensemble import as_ensemble
from pyda.kernels._extension import NOT_FINITE, check
from pyda.kernels._threads import get_threads, serial_blas
from pyda.kernels._transform import Transform, worth_factoring
from pyda.kernels._whitening import (
    CovarianceLike,
    independent_observations,
    overflow,
    reject_inputs,
)


def etkf(
    ensemble: ArrayLike,
    predicted: ArrayLike,
    values: ArrayLike,
    cov: CovarianceLike,
    out: States | None = None,
) -> States:
    """Return the analysis of the ensemble transform Kalman filter, with the symmetric root.

    Parameters
    ----------
    ensemble : array_like, shape (members, n)
        The forecast. Entries that are NaN in every member pass through; all others are finite.
    predicted : array_like, shape (members, m)
        What each member predicts for the observations.
    values : array_like, shape (m,)
        The observations. Those that are NaN or masked are dropped.
    cov : float, array_like of shape (m,) or (m, m), or covariance object
        The variances of the observations' errors.
    out : ndarray, shape (members, n), optional
        Where to put the result. It may be `ensemble`. An error leaves it unchanged.

    Returns
    -------
    ndarray, shape (members, n)

    Examples
    --------
    >>> from pyda import kernels
    >>> forecast = [[-1.0], [0.0], [1.0]]
    >>> kernels.etkf(forecast, forecast, values=[2.0], cov=1.0).round(3)
    array([[0.293],
           [1.   ],
           [1.707]])
    """
    return _analyse(ensemble, predicted, values, cov, None, out)


def enkf(
    ensemble: ArrayLike,
    predicted: ArrayLike,
    values: ArrayLike,
    cov: CovarianceLike,
    rng: Seed,
    out: States | None = None,
) -> States:
    """Return the analysis of the ensemble Kalman filter with perturbed observations.

    The gain uses the true `cov`, through the Sherman-Morrison-Woodbury identity. The
    perturbations are centred, so the mean is that of the ETKF.

    Parameters
    ----------
    ensemble, predicted, values, cov
        As for `etkf`.
    rng : int or numpy.random.Generator
        The source of the perturbations.
    out : ndarray, shape (members, n), optional
        Where to put the result. It may be `ensemble`. An error leaves it unchanged.

    Returns
    -------
    ndarray, shape (members, n)

    Examples
    --------
    >>> from pyda import kernels
    >>> forecast = [[-1.0], [0.0], [1.0]]
    >>> kernels.enkf(forecast, forecast, values=[2.0], cov=1.0, rng=0).mean(axis=0).round(3)
    array([1.])
    """
    return _analyse(ensemble, predicted, values, cov, generator(rng), out)


def etkf_transform(predicted: ArrayLike, values: ArrayLike, cov: CovarianceLike) -> Transform:
    """Return the transform that `etkf` applies.

    Parameters
    ----------
    predicted, values, cov
        As for `etkf`.

    Returns
    -------
    Transform

    Examples
    --------
    >>> from pyda import kernels
    >>> kernels.etkf_transform([[-1.0], [0.0], [1.0]], values=[2.0], cov=1.0)
    <Transform of 3 members, identity + rank 1>
    """
    return _solve(predicted, values, cov, None)


def enkf_transform(
    predicted: ArrayLike, values: ArrayLike, cov: CovarianceLike, rng: Seed
) -> Transform:
    """Return the transform that `enkf` applies.

    Parameters
    ----------
    predicted, values, cov, rng
        As for `enkf`. With m values present, ``members * min(m, members)`` normals are drawn.

    Returns
    -------
    Transform

    Examples
    --------
    >>> from pyda import kernels
    >>> kernels.enkf_transform([[-1.0], [0.0], [1.0]], values=[2.0], cov=1.0, rng=0)
    <Transform of 3 members, identity + rank 1>
    """
    return _solve(predicted, values, cov, generator(rng))


def _analyse(
    ensemble: ArrayLike,
    predicted: ArrayLike,
    values: ArrayLike,
    cov: CovarianceLike,
    rng: np.random.Generator | None,
    out: States | None,
) -> States:
    forecast = as_ensemble("ensemble", ensemble)
    check_out(out, forecast.shape, forecast.dtype)
    with serial_blas():
        update = _solve(predicted, values, cov, rng)
        if update.members != len(forecast):
            raise ValueError(
                f"predicted has {update.members} members, but ensemble has {len(forecast)}"
            )
        return update.apply(forecast, out)


def _solve(
    predicted: ArrayLike, values: ArrayLike, cov: CovarianceLike, rng: np.random.Generator | None
) -> Transform:
    """Return the EnKF's transform, or without `rng` the ETKF's."""
    with serial_blas():
        rows, observed, variances = independent_observations(predicted, values, cov)
        members, m = rows.shape
        if m == 0:
            return Transform.identity(members)
        rank = min(m, members)
        noise = np.empty((members, 0)) if rng is None else rng.standard_normal((members, rank))
        api, arguments = routines("analysis_api", rows), (rows.T, observed, variances, noise.T)
        if worth_factoring(rank, members):
            basis, coefficients, status = api.factored_analysis(*arguments)
            update = Transform._trusted(basis.T, coefficients.T)
        else:
            matrix, status = api.dense_analysis(*arguments, get_threads())
            update = Transform._trusted(matrix.T)
    if status == NOT_FINITE:
        reject_inputs(predicted, values, cov)
        raise overflow("cov")
    check(status)
    return update
