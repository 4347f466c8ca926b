"""Ensemble covariances times sparse weights, element by element."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from pyda._base._types import Array
from pyda.kernels._arrays import States
from pyda.kernels._extension import NOT_FINITE, check, extension
from pyda.kernels._local._letkf import (
    Block,
    Weights,
    as_states,
    by_observation,
    sparse_rows,
    sweep,
)
from pyda.kernels._threads import get_threads

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FLOAT32_SHARE = float(np.finfo(np.float32).max) / float(np.finfo(float).max)


def schur_products(anomalies: ArrayLike, weights: Block) -> "csr_array":
    """Return ``weights * (anomalies.T @ anomalies)``, computed only where there is a weight.

    Parameters
    ----------
    anomalies : array_like, shape (members, m)
        Used as given: neither centred nor scaled.
    weights : csr_array, shape (m, m)
        Between 0 and 1.

    Returns
    -------
    csr_array, shape (m, m)

    Examples
    --------
    >>> from scipy.sparse import csr_array
    >>> from pyda import kernels
    >>> kernels.schur_products([[1, 2], [-1, -2]], csr_array([[1, 0.5], [0.5, 1]])).toarray()
    array([[2., 2.],
           [2., 8.]])
    """
    from scipy.sparse import csr_array

    columns = by_observation("anomalies", anomalies)
    m = columns.shape[1]
    indptr, indices, data = sparse_rows(weights, m)
    if len(indptr) != m + 1:
        raise ValueError(f"weights must have shape ({m}, {m}), not {weights.shape}")
    if len(data) == 0:
        return csr_array((m, m))
    products = extension.local_api.schur_products(columns, indptr, indices, data, get_threads())
    if not np.isfinite(products).all():
        check(NOT_FINITE)
    return csr_array((products, indices.copy(), indptr.copy()), shape=(m, m))


def schur_update(
    ensemble: ArrayLike,
    anomalies: ArrayLike,
    coefficients: ArrayLike,
    weights: Weights,
    sites: ArrayLike | None = None,
    out: States | None = None,
) -> States:
    """Return ``ensemble + coefficients @ (weights.T * (anomalies.T @ A))``.

    A is the ensemble minus its mean. Nothing is divided by ``members - 1``.

    Parameters
    ----------
    ensemble, weights, sites, out
        As for `letkf`.
    anomalies, coefficients : array_like, shape (members, m)
        Used as given.

    Returns
    -------
    ndarray
        Of the same shape as `ensemble`.

    Examples
    --------
    >>> from scipy.sparse import csr_array
    >>> from pyda import kernels
    >>> weights = csr_array([[1.0], [0.5]])
    >>> kernels.schur_update([[0, 0], [2, 2]], [[-1], [1]], [[1], [1]], weights)
    array([[2., 1.],
           [4., 3.]])
    """
    states = as_states(ensemble)
    members = states.shape[-2]
    y = by_observation("anomalies", anomalies, members)
    u = by_observation("coefficients", coefficients, members)
    if y.shape != u.shape:
        raise ValueError(f"coefficients has {u.shape[1]} columns, but anomalies has {y.shape[1]}")
    covariance, coefficient = _largest(y) * y.size, _largest(u)
    growth = 4 * members * (1 + covariance) * (1 + coefficient)
    if states.dtype == np.float32:
        # The factors, which have the values' units and their inverse, are held in float64. Only
        # their product must fit in float32.
        growth = max(4 * members * (1 + covariance * coefficient), growth * _FLOAT32_SHARE)
    return sweep("schur_update", (y, u), growth, states, weights, sites, out)


def _largest(array: Array) -> float:
    return max(float(array.max(initial=0)), -float(array.min(initial=0)))
