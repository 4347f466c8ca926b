"""Sparse Jacobians that share one pattern. The layout is in src/fortran/jacobian/jacobian.f90."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyda._base._checks import finite_array, real_array
from pyda._base._types import Array
from pyda.kernels._extension import check, extension
from pyda.kernels._threads import get_threads

if TYPE_CHECKING:
    from scipy.sparse import csr_array

LANES: int = extension.regression_api.slice_length()


class Pattern:
    """The columns of each of m rows, cut into slices.

    Parameters
    ----------
    indices : ndarray, shape (m, width)
        Row i has the columns ``indices[i, :counts[i]]``, which are below `n`.
    counts : ndarray, shape (m,)
    n : int
    """

    def __init__(self, indices: NDArray[np.int32], counts: NDArray[np.int32], n: int) -> None:
        m, width = indices.shape
        self.shape, self.counts, self.slices = (m, n), counts, -(-m // LANES)
        # A row's unused places repeat its first column, so that they spread no NaN from others.
        first = np.where(counts > 0, indices[:, 0], 0)
        padded = np.ones((self.slices * LANES, width), np.int32)
        padded[:m] += np.where(np.arange(width) < counts[:, None], indices, first[:, None])
        self.columns = padded.reshape(self.slices, LANES, width).transpose(0, 2, 1).copy()
        consecutive = (np.diff(self.columns) == 1).all(axis=2)
        self.runs = np.where(consecutive, self.columns[:, :, 0], np.int32(0))


class SparseJacobian:
    """A sparse matrix of shape (m, n), for fast products with it and its transpose.

    Parameters
    ----------
    pattern : Pattern
    values : ndarray, shape (slices, size, LANES)
        The entries in the first `size` places of the pattern, and zeros in those that are unused.

    Attributes
    ----------
    shape : tuple of int
    """

    __slots__ = ("_matrix", "_pattern", "_values", "shape")

    def __init__(self, pattern: Pattern, values: Array) -> None:
        self.shape = pattern.shape
        self._pattern, self._values = pattern, values
        self._matrix = values.T, pattern.columns.T, pattern.runs.T

    def forward(self, rows: ArrayLike) -> Array:
        """Return the matrix times each of `rows`: from shape (k, n) to (k, m)."""
        return self._multiply(rows, self.shape[1], self.shape[0], transposed=False)

    def backward(self, rows: ArrayLike) -> Array:
        """Return the transpose times each of `rows`: from shape (k, m) to (k, n)."""
        return self._multiply(rows, self.shape[0], self.shape[1], transposed=True)

    def rescale(self, inputs: ArrayLike) -> None:
        """Multiply column j by ``inputs[j]``, in place."""
        scales = finite_array("inputs", inputs)
        if scales.shape != self.shape[1:]:
            raise ValueError(f"inputs must have shape {self.shape[1:]}, not {scales.shape}")
        self._values *= scales.take(self._columns())

    def tocsr(self) -> "csr_array":
        """Return a copy in SciPy's compressed sparse row format."""
        from scipy.sparse import csr_array

        size = self._values.shape[1]
        values, columns = (
            array.transpose(0, 2, 1).reshape(-1, size)[: self.shape[0]]
            for array in (self._values, self._columns())
        )
        used = np.arange(size) < self._pattern.counts[:, None]
        indptr = np.append(0, used.sum(axis=1).cumsum())
        matrix = csr_array((values[used], columns[used], indptr), shape=self.shape)
        matrix.sort_indices()
        return matrix

    def _columns(self) -> NDArray[np.int32]:
        """Return the column of each value, counted from 0."""
        return self._pattern.columns[:, : self._values.shape[1]] - 1

    def _multiply(self, rows: ArrayLike, inputs: int, outputs: int, *, transposed: bool) -> Array:
        source = real_array("rows", rows)
        if source.ndim != 2 or source.shape[1] != inputs:
            raise ValueError(f"rows must have shape (k, {inputs}), not {source.shape}")
        result = np.empty((len(source), outputs))
        if len(source):
            product = extension.regression_api.sparse_product
            check(product(*self._matrix, transposed, source.T, result.T, get_threads()))
        return result
