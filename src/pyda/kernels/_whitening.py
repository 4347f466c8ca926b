"""Reduce observations to the form that the Fortran takes: all present, with independent errors."""

import math
from typing import Protocol, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from pyda._base._checks import cholesky_factor, observed_values, real_array, variances
from pyda._base._linalg import solve_lower
from pyda._base._types import Array, Indices
from pyda.kernels._arrays import native, reject_members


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


def independent_observations(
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


def reject_inputs(predicted: ArrayLike, values: ArrayLike, cov: CovarianceLike) -> None:
    """Raise ValueError for a bad variance, or a bad prediction of a value that is present."""
    rows, observed, _ = _checked(predicted, values)
    _errors(cov, len(observed), np.arange(len(observed)))
    reject_members("predicted", np.where(np.isnan(observed), 0.0, rows), absent_allowed=False)


def overflow(errors: str) -> ValueError:
    """Return the error for sound inputs that overflow, given the name of the variances."""
    return ValueError(
        "the analysis overflows: the spread of predicted, or its distance from values, is too "
        f"large beside the errors that {errors} allows"
    )


def _checked(predicted: ArrayLike, values: ArrayLike) -> tuple[Array, Array, Indices | None]:
    """Return predictions (members, m), values (m,), and which are present unless all are."""
    rows, observed, kept = native("predicted", predicted), real_array("values", values), None
    if observed.ndim != 1 or np.count_nonzero(np.isfinite(observed)) < len(observed):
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
    if hasattr(cov, "whiten"):
        whitener = cast("Whitener", cov)
        if whitener.size != m:
            raise ValueError(f"cov has size {whitener.size}, but there are {m} values")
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
    if array.shape == (m,) and kept is None:
        return array  # the kernel reports a bad variance, and `reject_inputs` names it
    array = variances("cov", array)
    if array.ndim == 0:
        return np.full(count, array)
    return array[kept]
