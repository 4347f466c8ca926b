"""The patch tangent: regression in the space of the members, on overlapping patches.

The n entries of a state lie in C cells, and weights join the cells to K nodes. With X the N
members before a model's step and Y the same members after it, the tangent takes v to

    sum over nodes k of blending[k] * (Y^T A_k X (weights[k] * entry_weights * v)),

where A_k is the regularised inverse of the members' Gram matrix on node k's patch. It is applied
in five steps: entries to cells, cells to nodes, A_k, nodes to cells, and cells to entries. Between
them an array has the shape (rows, cells or nodes, N padded to whole tiles). The layouts are in
src/fortran/jacobian.

Results have the same bits for any number of threads, and whatever the other rows are.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from pyda._base._checks import finite_array, integer, real_array, require
from pyda._base._types import Array
from pyda.kernels._extension import NOT_FINITE, check, extension
from pyda.kernels._threads import get_threads, serial_blas

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_API = extension.patches_api
_TILE, _GROUP = _API.lengths()
# Enough rows to repay reading the members, and few enough for the work arrays to stay in cache.
_ROWS_AT_ONCE = 8
_CACHE_LINE = 64


class Cells:
    """A division of n entries among cells, some of which may be empty.

    Parameters
    ----------
    cell_of_entry : array_like of int, shape (n,)
    count : int
        The number of cells, C.
    """

    def __init__(self, cell_of_entry: ArrayLike, count: int) -> None:
        self.count = integer("count", count, minimum=1)
        cells = np.asarray(cell_of_entry)
        if cells.ndim != 1 or (cells.size and cells.dtype.kind not in "iu"):
            raise ValueError("cell_of_entry must be a vector of integers")
        require("cell_of_entry", cells, (cells >= 0) & (cells < count), f"it must be below {count}")
        self.size = cells.size
        self._order = np.argsort(cells, kind="stable").astype(np.int64, copy=False)
        self._starts = np.searchsorted(cells[self._order], np.arange(count + 1)).astype(np.int64)


class _Blocks(NamedTuple):
    """A sparse matrix whose rows are in groups, each dense over the columns that it uses."""

    groups: NDArray[np.int32]
    starts: NDArray[np.int64]
    columns: NDArray[np.int32]
    values: Array


class Weights:
    """Weights between K nodes and C cells, prepared for many products.

    Parameters
    ----------
    weights : csr_array, shape (K, C)
    """

    def __init__(self, weights: "csr_array") -> None:
        from scipy.sparse import csr_array

        self._matrix = csr_array(weights).astype(np.float64)
        self._matrix.check_format()
        self._matrix.sum_duplicates()
        self._matrix.eliminate_zeros()
        finite_array("weights", self._matrix.data)
        self.shape: tuple[int, ...] = self._matrix.shape
        if len(self.shape) != 2 or 0 in self.shape:
            raise ValueError(f"weights must have a node and a cell, not the shape {self.shape}")

    @cached_property
    def _to_nodes(self) -> _Blocks:
        return _blocks(self._matrix, self._matrix.T.tocsr())

    @cached_property
    def _to_cells(self) -> _Blocks:
        return _blocks(self._matrix.T.tocsr(), self._matrix)


class Members:
    """The members X, sorted by cell. Each entry is kept in float32, with a scale of its own.

    Parameters
    ----------
    cells : Cells
    rows : array_like, shape (N, n)
    """

    def __init__(self, cells: Cells, rows: ArrayLike) -> None:
        rows = _rows("rows", rows, cells.size)
        if not len(rows):
            raise ValueError("rows must hold at least one member")
        self.cells, self.count = cells, len(rows)
        self._width: int = -(-self.count // _TILE) * _TILE
        self._x = _aligned((cells.size, self._width), np.float32)
        self._scales = np.empty(cells.size)
        if cells.size:
            status = _API.sort_members(rows.T, cells._order, self._x.T, self._scales, get_threads())
            _check(status, "rows", rows)

    def gather(self, weights: "Weights | csr_array", vectors: ArrayLike) -> Array:
        """Return each node's weighted sum of X times `vectors`: from shape (R, n) to (K, R, N)."""
        weights = self._prepared("weights", weights)
        vectors = _rows("vectors", vectors, self.cells.size)
        result = np.empty((weights.shape[0], len(vectors), self.count))
        for part, at_cells, at_nodes in _parts(len(vectors), weights, self._width):
            self._gather(self._scales, weights, vectors[part], at_cells, at_nodes)
            result[:, part] = at_nodes[..., : self.count].swapaxes(0, 1)
        return _finite(result, "vectors", vectors)

    def blend(self, weights: "Weights | csr_array", coefficients: ArrayLike) -> Array:
        """Return the transpose of `gather` times `coefficients`: from shape (K, R, N) to (R, n)."""
        weights = self._prepared("weights", weights)
        given = _coefficients("coefficients", coefficients, weights.shape[0], self.count)
        result = np.empty((given.shape[1], self.cells.size))
        for part, at_cells, at_nodes in _parts(len(result), weights, self._width):
            _pad(given[:, part], at_nodes)
            status = self._blend(self._scales, weights, at_nodes, at_cells, result[part])
            _check(status, "coefficients", given)
        return result

    def covariance(self, weights: "Weights | csr_array", vectors: ArrayLike) -> Array:
        """Return `blend` of the `gather` of `vectors`: from shape (R, n) to (R, n)."""
        weights = self._prepared("weights", weights)
        vectors = _rows("vectors", vectors, self.cells.size)
        result = np.empty(vectors.shape)
        for part, at_cells, at_nodes in _parts(len(vectors), weights, self._width):
            self._gather(self._scales, weights, vectors[part], at_cells, at_nodes)
            status = self._blend(self._scales, weights, at_nodes, at_cells, result[part])
            _check(status, "vectors", vectors)
        return result

    def _prepared(self, name: str, weights: "Weights | csr_array") -> Weights:
        weights = weights if isinstance(weights, Weights) else Weights(weights)
        if weights.shape[1] != self.cells.count:
            raise ValueError(
                f"{name} must have a column for each of {self.cells.count} cells, "
                f"not the shape {weights.shape}"
            )
        return weights

    def _gather(
        self, factors: Array, weights: Weights, vectors: Array, at_cells: Array, at_nodes: Array
    ) -> None:
        cells, threads = self.cells, get_threads()
        if not cells.size:
            at_nodes[...] = 0
            return
        members = self._x.T, factors, cells._order, cells._starts
        check(_API.sums(*members, at_cells.T, vectors.T, threads))
        _API.multiply(*weights._to_nodes, at_cells.T, at_nodes.T, threads)

    def _blend(
        self, factors: Array, weights: Weights, at_nodes: Array, at_cells: Array, vectors: Array
    ) -> int:
        cells, threads = self.cells, get_threads()
        if not cells.size:
            return 0
        _API.multiply(*weights._to_cells, at_nodes.T, at_cells.T, threads)
        members = self._x.T, factors, cells._order, cells._starts
        return int(_API.expand(*members, at_cells.T, vectors.T, threads))


class Fit:
    """Each node's A = (G + ridge trace(G) / N I)^-1, or zero if the trace is zero.

    G is the sum of X[:, p] X[:, p]^T over the entries p, times the weights of p and of its cell,
    plus `shift` times I.

    Parameters
    ----------
    inputs : Members
    weights : Weights, shape (K, C)
        Not negative.
    entry_weights : array_like, shape (n,)
        Not negative.
    ridge : float
        Positive.
    shift : float, default 0
    """

    def __init__(
        self,
        inputs: Members,
        weights: "Weights | csr_array",
        entry_weights: ArrayLike,
        ridge: float,
        shift: float = 0.0,
    ) -> None:
        self.inputs, self.weights = inputs, inputs._prepared("weights", weights)
        cells, width, nodes = inputs.cells, inputs._width, self.weights.shape[0]
        given = finite_array("entry_weights", entry_weights)
        if given.shape != (cells.size,):
            raise ValueError(f"entry_weights must have shape {(cells.size,)}, not {given.shape}")
        require("entry_weights", given, given >= 0, "it must not be negative")
        if (self.weights._matrix.data < 0).any():
            raise ValueError("weights must not be negative")
        if not 0 < ridge < math.inf:
            raise ValueError(f"ridge must be positive and finite, not {ridge}")
        with np.errstate(over="ignore", under="ignore"):
            self._factors = given[cells._order] * inputs._scales
            squares = self._factors * inputs._scales
        if self._factors.any() and not squares.any():
            raise ValueError("the fit underflows: the weighted members are too small")

        # One panel of columns at a time, so that no cell's whole Gram matrix is ever held.
        threads, length = get_threads(), width * (width + _TILE) // 2
        grams, work = _aligned((nodes * length,)), _aligned((_TILE * cells.count * width,))
        start = 0
        for height in range(_TILE, width + 1, _TILE):
            at_cells = work[: _TILE * cells.count * height].reshape(_TILE, -1, height)
            at_nodes = grams[start : start + _TILE * nodes * height].reshape(_TILE, -1, height)
            start += at_nodes.size
            if cells.size:
                check(_API.gram(inputs._x.T, squares, cells._starts, at_cells.T, threads))
            else:
                at_cells[...] = 0
            _API.multiply(*self.weights._to_nodes, at_cells.T, at_nodes.T, threads)
            if shift:
                at_nodes[np.arange(_TILE), :, np.arange(height - _TILE, height)] += shift
        self._triangles, self._scales = _aligned((nodes, length), np.float32), np.empty(nodes)
        with serial_blas():
            check(_API.factor(inputs.count, grams, ridge, self._triangles.T, self._scales, threads))

    def solve(self, g: ArrayLike) -> Array:
        """Return each node's A times its rows of `g`, which has shape (K, R, N)."""
        count = self.inputs.count
        g = _coefficients("g", g, self.weights.shape[0], count)
        result = np.empty(g.shape)
        for part, _, at_nodes in _parts(g.shape[1], self.weights, self.inputs._width):
            _pad(g[:, part], at_nodes)
            self._solve(at_nodes)
            result[:, part] = at_nodes[..., :count].swapaxes(0, 1)
        return _finite(result, "g", g)

    def _solve(self, at_nodes: Array) -> None:
        check(_API.solve(self._triangles.T, self._scales, at_nodes.T, get_threads()))


class PatchMap:
    """The linear map, of shape (m, n), that takes a fit's members to `outputs` on each patch.

    Parameters
    ----------
    fit : Fit
    outputs : Members
        The same N members, with m entries in the same C cells.
    blending : Weights, shape (K, C)
    """

    def __init__(self, fit: Fit, outputs: Members, blending: "Weights | csr_array") -> None:
        blending = outputs._prepared("blending", blending)
        if blending.shape != fit.weights.shape:
            raise ValueError(f"blending must have shape {fit.weights.shape}, not {blending.shape}")
        if outputs.count != fit.inputs.count:
            raise ValueError(f"outputs must have {fit.inputs.count} members, not {outputs.count}")
        self.shape = outputs.cells.size, fit.inputs.cells.size
        self._fit = fit
        self._inputs = _Side(fit.inputs, fit._factors, fit.weights)
        self._outputs = _Side(outputs, outputs._scales, blending)

    def forward(self, rows: ArrayLike) -> Array:
        """Return the map times each of `rows`: from shape (R, n) to (R, m)."""
        return self._apply(rows, self._inputs, self._outputs)

    def backward(self, rows: ArrayLike) -> Array:
        """Return the transpose times each of `rows`: from shape (R, m) to (R, n)."""
        return self._apply(rows, self._outputs, self._inputs)

    def _apply(self, rows: ArrayLike, source: "_Side", target: "_Side") -> Array:
        rows = _rows("rows", rows, source.members.cells.size)
        result = np.empty((len(rows), target.members.cells.size))
        for part, at_cells, at_nodes in _parts(len(rows), source.weights, source.members._width):
            source.members._gather(source.factors, source.weights, rows[part], at_cells, at_nodes)
            self._fit._solve(at_nodes)
            status = target.members._blend(
                target.factors, target.weights, at_nodes, at_cells, result[part]
            )
            _check(status, "rows", rows)
        return result


class _Side(NamedTuple):
    """The inputs or the outputs of a map. `factors` multiply the entries, sorted by cell."""

    members: Members
    factors: Array
    weights: Weights


def _blocks(matrix: "csr_array", transpose: "csr_array") -> _Blocks:
    """Group the rows of `matrix`. The arrays are transposed, as the Fortran takes them."""

    def parts(m: "csr_array") -> tuple[NDArray[Any], NDArray[Any], Array]:
        # f2py refuses an empty array.
        return (m.indptr, m.indices, m.data) if m.nnz else (m.indptr, np.zeros(1, int), np.zeros(1))

    groups, threads = np.empty((-(-matrix.shape[0] // _GROUP), _GROUP), np.int32).T, get_threads()
    check(_API.make_groups(*parts(matrix)[:2], *parts(transpose)[:2], threads, groups))
    starts = np.zeros(groups.shape[1] + 1, np.int64)
    for fill in (False, True):  # the first pass finds the size, to which a spare place is added
        columns, values = np.zeros(starts[-1] + 1, np.int32), np.zeros((_GROUP, starts[-1] + 1)).T
        _API.make_blocks(*parts(matrix), groups, fill, threads, starts, columns, values)
    return _Blocks(groups, starts, columns, values)


def _aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Return an empty array that starts on a cache line."""
    size = math.prod(shape)
    room = np.empty(size + _CACHE_LINE, dtype)
    skip = -room.ctypes.data % _CACHE_LINE // room.itemsize
    return room[skip : skip + size].reshape(shape)


def _parts(rows: int, weights: Weights, width: int) -> list[tuple[slice, Array, Array]]:
    """Cut the rows into parts, which share their work arrays at the cells and at the nodes."""
    (nodes, cells), most = weights.shape, min(rows, _ROWS_AT_ONCE)
    work = _aligned((most * (cells + nodes), width))
    at_cells = work[: most * cells].reshape(most, cells, width)
    at_nodes = work[most * cells :].reshape(most, nodes, width)
    return [
        (slice(start, start + most), at_cells[: rows - start], at_nodes[: rows - start])
        for start in range(0, rows, _ROWS_AT_ONCE)
    ]


def _pad(coefficients: Array, at_nodes: Array) -> None:
    count = coefficients.shape[2]
    at_nodes[..., :count], at_nodes[..., count:] = coefficients.swapaxes(0, 1), 0


def _rows(name: str, value: ArrayLike, size: int) -> Array:
    rows = real_array(name, value)
    if rows.ndim != 2 or rows.shape[1] != size:
        raise ValueError(f"{name} must have shape (rows, {size}), not {rows.shape}")
    return rows


def _coefficients(name: str, value: ArrayLike, nodes: int, members: int) -> Array:
    array = real_array(name, value)
    if array.ndim != 3 or array.shape[::2] != (nodes, members):
        raise ValueError(f"{name} must have shape ({nodes}, rows, {members}), not {array.shape}")
    return array


def _check(status: int, name: str, argument: Array) -> None:
    """Raise for a status, and blame `argument` if that is not finite."""
    if status == NOT_FINITE:
        finite_array(name, argument)
    check(status)


def _finite(result: Array, name: str, argument: Array) -> Array:
    if not np.isfinite(result).all():
        _check(NOT_FINITE, name, argument)
    return result
