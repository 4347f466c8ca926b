"""Covariance matrices that are applied, inverted and sampled in their compact form."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pyda._base import _checks
from pyda._base._labels import Labels, best, covariance_labels, match_covariance
from pyda._base._linalg import solve_lower
from pyda._base._types import Array, Indices, Seed
from pyda.covariance._singular import (
    VARIANCE_RULE,
    SingularRoot,
    definite_factor,
    modes_of_matrix,
    split_modes,
)

_MOST_REPEATED = 1000  # entries for which a scalar covariance stores its variance each time


class Covariance(ABC):
    """A covariance matrix C = L Lᵀ of `size` entries.

    Every operation takes one vector, or a batch with a vector in each row, and returns a new
    array. The root L has `rank` columns. If C is singular, `whiten` and `solve` invert L and C on
    their range.
    """

    size: int
    _labels: Labels | None = None  # of the Series or the table that it was made from
    _singular: SingularRoot | None = None

    @property
    def rank(self) -> int:
        """The length of the vectors that `root` takes."""
        return self.size if self._singular is None else self._singular.rank

    @property
    @abstractmethod
    def variances(self) -> Array:
        """The diagonal of C, shape (size,)."""

    @abstractmethod
    def restrict(self, indices: Indices) -> "Covariance":
        """Return the covariance of the entries at `indices`."""

    def apply(self, vectors: ArrayLike) -> Array:
        """Return C v for each vector v.

        `vectors` has shape (size,), or (rows, size) with a vector in each row.
        """
        return self._root(self.root_transpose(vectors))

    def solve(self, vectors: ArrayLike) -> Array:
        """Return C⁻¹ v for each vector v.

        `vectors` has shape (size,), or (rows, size) with a vector in each row.
        """
        return self._whiten_transpose(self.whiten(vectors))

    def root(self, vectors: ArrayLike) -> Array:
        """Return L v for each vector v: white noise comes out with covariance C.

        `vectors` has shape (rank,), or (rows, rank) with a vector in each row.
        """
        return self._root(as_vectors(vectors, self.rank))

    def root_transpose(self, vectors: ArrayLike) -> Array:
        """Return Lᵀ v for each vector v.

        `vectors` has shape (size,), or (rows, size) with a vector in each row.
        """
        return self._root_transpose(as_vectors(vectors, self.size))

    def whiten(self, vectors: ArrayLike) -> Array:
        """Return L⁻¹ v for each vector v: its squared length is vᵀ C⁻¹ v.

        `vectors` has shape (size,), or (rows, size) with a vector in each row.
        """
        return self._whiten(as_vectors(vectors, self.size))

    def _cross(self, operator: Any) -> Array:
        """Return H C, as a dense array, for a sparse matrix H."""
        return self.apply(operator.toarray())

    def _in_range(self, rows: Array) -> Array:
        """Return increments without the part that C rules out, by a projection on its range."""
        return self._root(self._whiten(rows)) if self.rank < self.size else rows

    def _without_null_part(self, gradients: Array) -> Array:
        """Return gradients less a part that C maps to zero, as far as its null space is known."""
        root = self._singular
        return root.whiten_transpose(root.root_transpose(gradients)) if root else gradients

    def _use_singular(self, root: SingularRoot) -> None:
        """Take the operations of `root` in place of the class's own, which are for a definite C."""
        vars(self).update(
            _singular=root,
            _root=root.root,
            _root_transpose=root.root_transpose,
            _whiten=root.whiten,
            _whiten_transpose=root.whiten_transpose,
        )

    def sample(self, count: int, rng: Seed = None) -> Array:
        """Return independent draws from N(0, C), shape (count, size).

        `rng` is a seed or a `numpy.random.Generator`.
        """
        shape = _checks.integer("count", count, 1), self.rank
        return self._root(_checks.generator(rng).standard_normal(shape))

    @abstractmethod
    def _root(self, rows: Array) -> Array: ...

    @abstractmethod
    def _root_transpose(self, rows: Array) -> Array: ...

    @abstractmethod
    def _whiten(self, rows: Array) -> Array: ...

    @abstractmethod
    def _whiten_transpose(self, rows: Array) -> Array: ...

    def __repr__(self) -> str:
        """Name the kind and the size."""
        return f"{type(self).__name__}(size={self.size})"


CovarianceLike: TypeAlias = ArrayLike | Covariance


class DiagonalCovariance(Covariance):
    """Independent entries, each with its own variance.

    Parameters
    ----------
    variances : array_like, shape (size,)
        Zero for an entry that is known exactly.

    Examples
    --------
    >>> from pyda import DiagonalCovariance
    >>> DiagonalCovariance([1.0, 4.0]).solve([1.0, 1.0])
    array([1.  , 0.25])
    """

    def __init__(self, variances: ArrayLike, *, _name: str = "variances") -> None:
        if labels := Labels.of(_name, variances):
            self._labels = labels
        given, definite = checked_variances(_name, variances)
        self._variances = given.copy()
        if self._variances.ndim != 1:
            raise ValueError(f"{_name} must be a vector, but has shape {self._variances.shape}")
        self._variances.flags.writeable = False
        self._deviations = np.sqrt(self._variances)
        self.size = self._variances.size
        if not definite:
            self._leave_out_zeros()

    def _leave_out_zeros(self) -> None:
        free = np.flatnonzero(self._variances)
        self._use_singular(SingularRoot.on_entries(free, self.restrict(free), self.size))

    @property
    def variances(self) -> Array:
        """The diagonal of C, shape (size,)."""
        return self._variances

    def restrict(self, indices: Indices) -> Covariance:
        """Return the covariance of the entries at `indices`."""
        return DiagonalCovariance(self._variances[indices])

    def _root(self, rows: Array) -> Array:
        return rows * self._deviations

    def _whiten(self, rows: Array) -> Array:
        return rows / self._deviations

    _root_transpose = _root
    _whiten_transpose = _whiten


class ScalarCovariance(DiagonalCovariance):
    """Independent entries that share one variance.

    Parameters
    ----------
    variance : float
    size : int

    Examples
    --------
    >>> from pyda import ScalarCovariance
    >>> ScalarCovariance(4.0, size=3).root([1.0, 0.0, -1.0])
    array([ 2.,  0., -2.])
    """

    def __init__(self, variance: ArrayLike, size: int, *, _name: str = "variance") -> None:
        value, definite = checked_variances(_name, variance)
        if value.ndim:
            raise ValueError(f"{_name} must be one number, but has shape {value.shape}")
        self.size = _checks.integer("size", size, 0)
        # A view of one number saves memory, but every kernel and concatenation must expand it.
        held = value.copy() if self.size > _MOST_REPEATED else np.full(self.size, value)
        self._variances = np.broadcast_to(held, self.size)
        self._deviations = np.sqrt(value)
        if not definite:
            self._leave_out_zeros()


class DenseCovariance(Covariance):
    """A full symmetric matrix, held as its Cholesky factor, or if singular by its eigenvectors.

    Parameters
    ----------
    matrix : array_like, shape (size, size)
        Positive semidefinite. Negative eigenvalues that rounding explains count as zero.

    Examples
    --------
    >>> from pyda import DenseCovariance
    >>> DenseCovariance([[4.0, 2.0], [2.0, 2.0]]).apply([1.0, 0.0])
    array([4., 2.])
    """

    def __init__(self, matrix: ArrayLike, *, _name: str = "matrix") -> None:
        matrix = match_covariance(_name, matrix, None)
        self._labels = covariance_labels(_name, matrix)
        array = _checks.real_array(_name, matrix)
        if (factor := definite_factor(array)) is None:
            modes, dual = modes_of_matrix(_name, array)
            factor, nothing = modes.T, np.empty(0, np.intp)
            self._use_singular(SingularRoot(modes, dual, nothing, DiagonalCovariance(nothing)))
        self._factor: Array = factor
        self.size = len(factor)

    @cached_property
    def variances(self) -> Array:
        """The diagonal of C, shape (size,)."""
        return np.asarray(np.einsum("ij,ij->i", self._factor, self._factor))

    def restrict(self, indices: Indices) -> Covariance:
        """Return the covariance of the entries at `indices`."""
        rows = self._factor[indices]
        return DenseCovariance(rows @ rows.T)

    def _root(self, rows: Array) -> Array:
        return rows @ self._factor.T

    def _root_transpose(self, rows: Array) -> Array:
        return rows @ self._factor

    def _whiten(self, rows: Array) -> Array:
        return solve_lower(self._factor, rows)

    def _whiten_transpose(self, rows: Array) -> Array:
        return solve_lower(self._factor, rows, transposed=True)


class LowRankCovariance(Covariance):
    """The matrix ``factor.T @ factor + diag(diagonal)``, in memory proportional to `factor`.

    Parameters
    ----------
    factor : array_like, shape (modes, size)
        One mode in each row, like the members of an ensemble.
    diagonal : float or array_like, shape (size,)
        Variances, which may be zero.

    Examples
    --------
    >>> from pyda import LowRankCovariance
    >>> LowRankCovariance([[1.0, 2.0, 0.0]], diagonal=0.5).variances
    array([1.5, 4.5, 0.5])
    """

    def __init__(self, factor: ArrayLike, diagonal: ArrayLike) -> None:
        self._factor = _checks.finite_array("factor", factor).copy()
        if self._factor.ndim != 2 or self._factor.size == 0:
            raise ValueError(f"factor must have shape (modes, size), not {self._factor.shape}")
        self.size, columns = self._factor.shape[1], Labels.of("factor's columns", factor)
        ordered = match_covariance("diagonal", diagonal, columns)
        if labels := best(columns, covariance_labels("diagonal", ordered)):
            self._labels = labels
        self._diagonal = as_covariance("diagonal", ordered, self.size)
        if not isinstance(self._diagonal, DiagonalCovariance):
            raise ValueError("diagonal must be one variance or a vector of them")
        if known := self._diagonal._singular:
            modes, dual, rest = split_modes(self._factor, known.free)
            definite = known.definite
            if rest.size:
                definite = LowRankCovariance(rest, definite.variances)
            self._use_singular(SingularRoot(modes, dual, known.free, definite))
            return
        # With F D^(-½) = U s V, the root is D^½ (I + Vᵀ s² V)^½ = D^½ (I + Vᵀ stretch V).
        scaled = self._diagonal.whiten(self._factor)
        _, singular, self._modes = np.linalg.svd(scaled, full_matrices=False)
        self._stretch = np.hypot(1, singular) - 1
        self._shrink = 1 / np.hypot(1, singular) - 1

    @cached_property
    def variances(self) -> Array:
        """The diagonal of C, shape (size,)."""
        return np.asarray(self._diagonal.variances + np.square(self._factor).sum(axis=0))

    def restrict(self, indices: Indices) -> Covariance:
        """Return the covariance of the entries at `indices`."""
        return LowRankCovariance(self._factor[:, indices], self._diagonal.variances[indices])

    def _along_modes(self, rows: Array, change: Array) -> Array:
        return np.asarray(rows + (rows @ self._modes.T * change) @ self._modes)

    def _root(self, rows: Array) -> Array:
        return self._diagonal.root(self._along_modes(rows, self._stretch))

    def _root_transpose(self, rows: Array) -> Array:
        return self._along_modes(self._diagonal.root(rows), self._stretch)

    def _whiten(self, rows: Array) -> Array:
        return self._along_modes(self._diagonal.whiten(rows), self._shrink)

    def _whiten_transpose(self, rows: Array) -> Array:
        return self._diagonal.whiten(self._along_modes(rows, self._shrink))


def as_covariance(name: str, cov: CovarianceLike, size: int) -> Covariance:
    """Return the covariance of `size` entries that the argument `name` stands for."""
    if not isinstance(cov, Covariance):
        array = _checks.real_array(name, match_covariance(name, cov, None))
        if array.ndim == 0:
            return ScalarCovariance(array, size, _name=name)
        if array.shape == (size,):
            return DiagonalCovariance(array, _name=name)
        if array.shape == (size, size):
            variances = array.diagonal()
            if np.count_nonzero(array) == np.count_nonzero(variances) and (variances >= 0).all():
                return DiagonalCovariance(variances, _name=name)
            return DenseCovariance(array, _name=name)
        raise ValueError(
            f"{name} has shape {array.shape}, but must be one variance or have shape "
            f"({size},) or ({size}, {size})"
        )
    if cov.size != size:
        raise ValueError(f"{name} covers {cov.size} entries, but there are {size}")
    return cov


def as_definite_covariance(name: str, cov: CovarianceLike, size: int) -> Covariance:
    """Return the covariance of observations' errors, which must be positive definite."""
    found = as_covariance(name, cov, size)
    rule = "a variance must be positive for an observation"
    if isinstance(cov, Covariance):
        variances = np.asarray(cov.variances)
        _checks.require(f"{name}.variances", variances, variances > 0, rule)
    elif found._singular:
        given = _checks.real_array(name, cov)
        beside = ~np.eye(size, dtype=bool) if given.ndim == 2 else False
        _checks.require(name, given, (given > 0) | beside, rule)
    if found.rank < size:
        raise ValueError(
            f"{name} is not positive definite, as an observation's must be: its rank is "
            f"{found.rank}, for {size} values"
        )
    return found


def checked_variances(name: str, value: ArrayLike) -> tuple[Array, bool]:
    """Return `value` as checked variances, and whether all of them are above zero."""
    array = _checks.real_array(name, value)
    if _checks.all_true((array > 0) & (array < np.inf)):
        return array, True
    _checks.require(name, array, (array >= 0) & (array < np.inf), VARIANCE_RULE)
    return array, False


def as_vectors(vectors: ArrayLike, length: int) -> Array:
    """Return one vector of `length`, or rows of them, as an array."""
    rows = _checks.real_array("vectors", vectors)
    if rows.ndim not in (1, 2) or rows.shape[-1] != length:
        raise ValueError(f"vectors must have shape ({length},) or (k, {length}), not {rows.shape}")
    return rows
