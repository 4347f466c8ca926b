"""The global ensemble Kalman analyses. The formulas are in src/fortran/analysis/analysis.f90."""

import math
from typing import Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from pyda._base._checks import (
    all_true,
    cholesky_factor,
    generator,
    observed_values,
    real_array,
    variances,
)
from pyda._base._linalg import solve_lower
from pyda._base._types import Array, Indices, Seed
from pyda.kernels._arrays import States, check_out, native, reject_members, routines
from pyda.kernels._ensemble import as_ensemble
from pyda.kernels._extension import NOT_FINITE, failure
from pyda.kernels._threads import get_threads, serial_blas
from pyda.kernels._transform import Transform, worth_factoring


class Whitener(Protocol):
    """What the kernels need of a covariance object."""

    @property
    def size(self) -> int:
        """The number of entries, m."""

    def whiten(self, rows: Array, /) -> Array:
        """Map rows of shape (k, m) or (m,) that have this covariance to unit covariance."""

    def restrict(self, indices: Indices, /) -> "Whitener":
        """Return the covariance of the given entries."""


CovarianceLike: TypeAlias = ArrayLike | Whitener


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
    ensemble, predicted, values, cov, out
        As for `etkf`.
    rng : int or numpy.random.Generator
        The source of the perturbations.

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
        rows, observed, variances = _independent_observations(predicted, values, cov)
        if not len(observed):
            return Transform.identity(len(rows))
        try:
            return solve_independent(rows, observed, variances, rng)
        except ValueError as error:
            overflowed = error
    # Name a bad variance, or a bad prediction of a value that is present, if there is one.
    rows, observed, _ = _checked(predicted, values)
    _errors(cov, len(observed), np.arange(len(observed)))
    reject_members("predicted", np.where(np.isnan(observed), 0.0, rows), absent_allowed=False)
    raise overflowed


def solve_independent(
    predicted: States, values: Array, variances: Array, rng: np.random.Generator | None = None
) -> Transform:
    """Do as `_solve`, given arrays of the right shapes for one value or more, with none missing.

    The caller is within `serial_blas`. Any number that is not finite is reported as an overflow.
    """
    members, m = predicted.shape
    rank, api = min(m, members), routines("analysis_api", predicted)
    noise = np.empty((0, members)) if rng is None else rng.standard_normal((members, rank)).T
    if worth_factoring(rank, members):
        basis, coefficients, status = api.factored_analysis(predicted.T, values, variances, noise)
        update = Transform._trusted(basis.T, coefficients.T)
    else:
        matrix, status = api.dense_analysis(predicted.T, values, variances, noise, get_threads())
        update = Transform._trusted(matrix.T)
    if status:
        raise overflow("cov") if status == NOT_FINITE else failure(status)
    return update


def _independent_observations(
    predicted: ArrayLike, values: ArrayLike, cov: CovarianceLike
) -> tuple[Array, Array, Array]:
    """Return predictions, values and variances that give the same analysis, with a diagonal R."""
    predicted, values, kept = _checked(predicted, values)
    errors = _errors(cov, len(values), kept)
    if kept is not None:
        predicted, values = predicted.take(kept, axis=1), values[kept]
    if isinstance(errors, np.ndarray) and errors.ndim == 1:
        return predicted, values, errors
    if len(values) == 0:
        return predicted, values, values

    # Whitening mixes entries, so a large common part is taken out before it can cause rounding.
    with np.errstate(over="ignore", invalid="ignore"):
        rows = np.vstack([predicted, values])
        rows -= predicted[0]
        if not np.isfinite(rows).all():
            return predicted, values, np.full(len(values), np.nan)  # the kernel reports it
        white = solve_lower(errors, rows) if isinstance(errors, np.ndarray) else errors.whiten(rows)
    white = real_array("the result of cov.whiten", white)
    if white.shape != rows.shape:
        raise ValueError(f"cov.whiten returned shape {white.shape} for rows of shape {rows.shape}")
    return white[:-1], white[-1], np.ones(len(values))


def overflow(errors: str) -> ValueError:
    """Return the error for valid inputs that overflow. `errors` names the variances' argument."""
    return ValueError(
        "the analysis overflows: the spread of predicted, or its distance from values, is too "
        f"large beside the errors that {errors} allows"
    )


def _checked(predicted: ArrayLike, values: ArrayLike) -> tuple[Array, Array, Indices | None]:
    """Return predictions (members, m), values (m,), and which are present unless all are."""
    rows, observed, kept = native("predicted", predicted), real_array("values", values), None
    if observed.ndim != 1 or not all_true(np.isfinite(observed)):
        observed = observed_values("values", observed)
        kept = np.flatnonzero(~np.isnan(observed))
    if rows.ndim != 2 or rows.shape[1] != len(observed):
        raise ValueError(
            f"predicted must have shape (members, {len(observed)}) to match values, "
            f"not {rows.shape}"
        )
    if len(rows) < 2:
        raise ValueError(f"predicted needs at least 2 members, but has {len(rows)}")
    return rows, observed, kept


def _errors(cov: CovarianceLike, m: int, kept: Indices | None) -> Array | Whitener:
    """Return the kept observations' variances, their Cholesky factor, or their own object."""
    count = m if kept is None else len(kept)
    if type(cov) is float and 0 < cov < math.inf:
        return np.full(count, cov)
    if type(cov) is np.ndarray and cov.shape == (m,) and kept is None:
        return real_array("cov", cov)  # the kernel reports a bad variance, and `_solve` names it
    if hasattr(cov, "whiten"):
        whitener = cast("Whitener", cov)
        if whitener.size != m:
            raise ValueError(f"cov has size {whitener.size}, but there are {m} values")
        if getattr(whitener, "rank", m) < m:
            raise ValueError("cov is not positive definite, as an observation's must be")
        return whitener if kept is None or count == 0 else whitener.restrict(kept)

    array = real_array("cov", cov)
    if array.shape not in ((), (m,), (m, m)):
        raise ValueError(
            f"cov must be a scalar or have shape ({m},) or ({m}, {m}), not {array.shape}"
        )
    if array.ndim == 2 and m > 0:
        factor = cholesky_factor("cov", array)
        if kept is None or count == 0:
            return factor
        return cholesky_factor("cov", array[np.ix_(kept, kept)])
    array = variances("cov", array)
    if array.ndim == 0:
        return np.full(count, array)
    return array if kept is None else array[kept]
