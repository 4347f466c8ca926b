"""Proper orthogonal decomposition."""

import numpy as np
from numpy.typing import ArrayLike

from pyda._base._checks import finite_array, fraction, real_array
from pyda._base._types import Array
from pyda.kernels._arrays import States, result_type
from pyda.kernels._extension import NOT_FINITE, check, extension
from pyda.kernels._threads import get_threads, serial_blas


def pod(snapshots: ArrayLike, energy: float = 1.0) -> tuple[States, Array]:
    """Return the leading modes of some snapshots, and their singular values.

    Parameters
    ----------
    snapshots : array_like, shape (k, n)
        One in each row. They are used as given: no mean is removed.
    energy : float
        Keep the fewest modes that hold this share, in (0, 1], of the sum of squared singular
        values. Values at the level of float64's rounding are never kept, so 1 gives the rank.

    Returns
    -------
    modes : ndarray, shape (r, n)
        Orthonormal rows; float32 if the snapshots are. A mode's sign makes its largest
        coefficient among the snapshots positive, or its largest entry if k > n.
    singular_values : ndarray, shape (r,)
        Positive and descending.

    Examples
    --------
    >>> from pyda import kernels
    >>> modes, singular_values = kernels.pod([[3.0, 4.0, 0.0], [0.0, 0.0, 1.0]], energy=0.9)
    >>> modes, singular_values
    (array([[0.6, 0.8, 0. ]]), array([5.]))
    """
    rows = real_array("snapshots", snapshots)
    if rows.ndim != 2 or rows.size == 0:
        raise ValueError(f"snapshots must have shape (k, n), both at least 1, not {rows.shape}")
    energy, threads = fraction("energy", energy), get_threads()
    k, n = rows.shape
    order = min(k, n)
    values, vectors = np.empty(order), np.empty((order, order))
    with serial_blas():
        factor, r, status = extension.pod_api.spectrum(rows.T, values, vectors.T, energy, threads)
        if status == NOT_FINITE:
            finite_array("snapshots", rows)
        check(status)
        values, vectors = values[:r], vectors[:r]
        modes = vectors if k > n else np.zeros((r, n))
        if k <= n and r > 0:
            check(extension.pod_api.expand(rows.T, values, vectors.T, modes.T, factor, threads))
    return modes.astype(result_type(snapshots), copy=False), values / factor
