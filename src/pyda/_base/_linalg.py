"""LAPACK without the wrappers of NumPy and SciPy, which take longer than a small problem does."""

from functools import lru_cache

import numpy as np
from scipy.linalg import blas, lapack

from pyda._base._types import Array, Mask

_BLOCK = 32  # columns; LAPACK needs room for that many to factorise in blocks


def solve_lower(factor: Array, rows: Array, *, transposed: bool = False) -> Array:
    """Return L⁻¹ v, or L⁻ᵀ v, for a lower triangular L and a vector v or each row of a matrix."""
    if rows.size == 0:
        return rows.copy()
    columns = rows.reshape(-1, len(factor)).T
    solved = blas.dtrsm(1.0, factor.T, columns, lower=False, trans_a=not transposed)
    return np.asarray(solved.T.reshape(rows.shape))


def triangular_root(rows: Array) -> Array:
    """Return the upper triangular R, no taller than wide, with ``R.T @ R = rows.T @ rows``."""
    if rows.size == 0:
        return rows[: min(rows.shape)].copy()
    return _upper(lapack.dgeqrf(rows, _BLOCK * rows.shape[1])[0])


def leading_rows_of_qr(rows: Array, count: int) -> tuple[Array, Array]:
    """Return the first `count` rows of the square Q in ``rows = Q R``, and `triangular_root`."""
    factored, scales, _, _ = lapack.dgeqrf(rows, _BLOCK * rows.shape[1])
    leading = np.eye(count, len(rows), order="F")
    if count:
        reflectors = factored[:, : len(scales)]
        leading = lapack.dormqr("R", "N", reflectors, scales, leading, _BLOCK * count)[0]
    return leading, _upper(factored)


def _upper(factored: Array) -> Array:
    top = factored[: min(factored.shape)]
    return np.where(_below_diagonal(*top.shape), 0.0, top)


@lru_cache(maxsize=4)
def _below_diagonal(rows: int, columns: int) -> Mask:
    return np.tri(rows, columns, -1, bool)
