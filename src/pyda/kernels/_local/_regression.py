"""A sparse Jacobian by local regression. The formulas and layout are in src/fortran/jacobian."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyda._base._checks import finite_array, integer, real_array, require
from pyda._base._types import Array
from pyda.kernels._ensemble import as_ensemble
from pyda.kernels._extension import NOT_FINITE, check, extension
from pyda.kernels._local._letkf import by_observation
from pyda.kernels._threads import get_threads

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_LANES: int = extension.regression_api.slice_length()
# White noise is singular by chance only in a stencil that leaves fewer members than this to spare.
_SPARE_MEMBERS = 4
# The share of the outputs that `Fit.worst` describes.
_TAIL = 0.01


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
        self.shape, self.counts, self.slices = (m, n), counts, -(-m // _LANES)
        # A row's unused places repeat its first column, so that they spread no NaN from others.
        first = np.where(counts > 0, indices[:, 0], 0)
        padded = np.ones((self.slices * _LANES, width), np.int32)
        padded[:m] += np.where(np.arange(width) < counts[:, None], indices, first[:, None])
        self.columns = padded.reshape(self.slices, _LANES, width).transpose(0, 2, 1).copy()
        consecutive = (np.diff(self.columns) == 1).all(axis=2)
        self.runs = np.where(consecutive, self.columns[:, :, 0], np.int32(0))


class SparseJacobian:
    """A sparse matrix of shape (m, n), for fast products with it and its transpose.

    Parameters
    ----------
    pattern : Pattern
    values : ndarray, shape (slices, size, _LANES)
        The entries in the first `size` places of the pattern, and zeros in those that are unused.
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


class Fit(NamedTuple):
    """A Jacobian, and how well it should predict the response to a fresh perturbation.

    Errors are relative. They leave out the outputs whose differences are all zero.

    Attributes
    ----------
    jacobian : SparseJacobian
    size : int
        How many entries of each stencil it uses, or all of a stencil that has fewer.
    errors : ndarray, shape (width,)
        ``errors[k - 1]`` is the root mean square over the outputs, with k entries. It is infinite
        where there are too few members to tell: from k = members − 1.
    worst : float
        The root mean square over the worst 1% of the outputs, at least one, with `size` entries.
    """

    jacobian: SparseJacobian
    size: int
    errors: Array
    worst: float


class LocalRegression:
    """Least-squares fits of m outputs, each to the perturbations of a few entries of the state.

    Each stencil is factorised once, and keeps a triangle of about width × (width + 4) / 2 numbers.

    Parameters
    ----------
    perturbations : array_like, shape (members, n)
        White noise. There is no intercept, so it need not be centred.
    indices : array_like of int, shape (stencils, width)
        The entries of each stencil, the likeliest to matter first. The width is at most `members`.
    counts : array_like of int, shape (stencils,)
        How many leading indices each stencil has. The others are ignored.
    sites : array_like of int, shape (m,)
        The stencil of each output.

    Raises
    ------
    ValueError
        If a stencil's perturbations are linearly dependent. A nearly square stencil, which can be
        so by chance, loses its last few entries instead.

    Examples
    --------
    >>> noise = np.random.default_rng(0).standard_normal((8, 3))
    >>> regression = LocalRegression(noise, [[0, 1], [2, 1]], counts=[2, 2], sites=[0, 1])
    >>> regression.fit(noise @ [[2, 0], [1, 3], [0, 4]]).jacobian.tocsr().toarray().round(9)
    array([[2., 1., 0.],
           [0., 3., 4.]])
    """

    def __init__(
        self, perturbations: ArrayLike, indices: ArrayLike, counts: ArrayLike, sites: ArrayLike
    ) -> None:
        noise = as_ensemble("perturbations", perturbations)
        members, n = noise.shape
        self._indices, wanted, self._sites = _stencils(indices, counts, sites, members, n)
        width = self._indices.shape[1]
        self._shape = members, len(self._sites)
        self._noise = by_observation("perturbations", noise)
        self._counts = wanted.copy()
        api = extension.regression_api
        self._factors, status = api.factor(
            self._noise, self._indices.T, self._counts, api.factor_length(width), get_threads()
        )
        check(status)
        singular = self._counts < np.minimum(wanted, max(members - _SPARE_MEMBERS, 1))
        if singular.any():
            stencil = np.argmax(singular)
            entry = self._indices[stencil, self._counts[stencil]]
            raise ValueError(
                f"stencil {stencil} is singular: the perturbations of entry {entry} are zero, or "
                "nearly a combination of those before it"
            )
        self._pattern = Pattern(self._indices[self._sites], self._counts[self._sites], n)
        self._penalties = _penalties(members, width)

    def fit(self, differences: ArrayLike, size: int | None = None) -> Fit:
        """Regress each output's differences on the perturbations of its stencil.

        Parameters
        ----------
        differences : array_like, shape (members, m)
            The response of the outputs to each perturbation.
        size : int, optional
            How many entries of each stencil to use, capped at the width. By default, the number
            that has the least error.
        """
        responses = real_array("differences", differences)
        if responses.shape != self._shape:
            raise ValueError(f"differences must have shape {self._shape}, not {responses.shape}")
        api, slices, threads = extension.regression_api, self._pattern.slices, get_threads()
        stencils = self._counts, self._factors, self._sites
        projections, norms, residuals, sums, status = api.project(
            self._noise, self._indices.T, *stencils, responses.T, self._penalties, slices, threads
        )
        if status == NOT_FINITE:
            finite_array("differences", responses)
        check(status)
        moved = norms > 0
        errors = np.sqrt(sums.sum(axis=1) / max(np.count_nonzero(moved), 1))
        size = int(errors.argmin()) + 1 if size is None else integer("size", size, 1)
        size = min(size, len(errors))

        values = np.empty((slices, size, _LANES))
        check(api.solve(*stencils, projections, norms, threads, residuals, values.T))
        penalties = self._penalties[np.minimum(self._pattern.counts[moved], size)]
        worst = _tail(np.maximum(residuals[moved], np.finfo(float).tiny) * penalties)
        return Fit(SparseJacobian(self._pattern, values), size, errors, worst)


def _penalties(members: int, width: int) -> Array:
    """Return the squared error of prediction over the relative RSS, for 0 to `width` entries.

    RSS / (members − k) estimates the variance of what k entries leave out, and the noise that it
    puts in their coefficients adds k / (members − k − 1) times as much.
    """
    spare = members - np.arange(width + 1)
    penalties = np.full(width + 1, np.inf)
    np.divide(members * (members - 1), spare * (spare - 1), out=penalties, where=spare > 1)
    return penalties


def _tail(squares: Array) -> float:
    """Return the root of the mean of the largest few `squares`."""
    if len(squares) == 0:
        return 0.0
    few = math.ceil(_TAIL * len(squares))
    return math.sqrt(np.partition(squares, -few)[-few:].mean())


def _stencils(
    indices: ArrayLike, counts: ArrayLike, sites: ArrayLike, members: int, n: int
) -> tuple[NDArray[np.int32], NDArray[np.int32], NDArray[np.int32]]:
    """Return checked int32 copies of `indices`, `counts` and `sites`: the Fortran trusts them."""
    table = _integers("indices", indices, 2)
    lengths, owners = _integers("counts", counts, 1), _integers("sites", sites, 1)
    stencils, width = table.shape
    if width > members:
        raise ValueError(f"stencils of {width} entries need as many members, not {members}")
    if len(lengths) != stencils:
        raise ValueError(f"counts must have shape ({stencils},), not {lengths.shape}")
    require("counts", lengths, (lengths >= 0) & (lengths <= width), f"it must be 0 to {width}")
    require("sites", owners, (owners >= 0) & (owners < stencils), f"there are {stencils} stencils")
    valid = (table >= 0) & (table < n) | (np.arange(width) >= lengths[:, None])
    require("indices", table, valid, f"the state has {n} entries")
    return table.astype(np.int32, order="C"), lengths.astype(np.int32), owners.astype(np.int32)


def _integers(name: str, value: ArrayLike, ndim: int) -> NDArray[np.integer]:
    array = np.asarray(value)
    if array.ndim != ndim or array.size == 0:
        raise ValueError(f"{name} must be {ndim}-D and not empty, but has shape {array.shape}")
    if array.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, not {array.dtype}")
    return array
