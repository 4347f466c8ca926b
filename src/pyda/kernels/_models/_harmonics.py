"""Spherical-harmonic transforms on a Gaussian grid."""

import math
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyda._base._checks import integer, real_array, require
from pyda._base._types import Array
from pyda.kernels._extension import NOT_FINITE, check, extension
from pyda.kernels._threads import get_threads

Coefficients: TypeAlias = NDArray[np.complex128]

# The tables grow as the cube of the truncation, and take 26 GB here.
_MAX_TRUNCATION = 2047


class SphericalHarmonics:
    """Transforms between spherical harmonics and the Gaussian grid of a triangular truncation.

    The harmonics Y(n, m) are orthonormal on the unit sphere and have the Condon-Shortley phase.
    A real field is the sum of a(n, 0) Y(n, 0) and, for m > 0, 2 Re a(n, m) Y(n, m). The grid is
    fine enough for the product of two fields to be transformed without aliasing.

    Each method takes any leading axes, works in double precision, and is fastest on batches.

    Parameters
    ----------
    truncation : int
        The highest degree T, from 1 to 2047. The tables take 3 T³ bytes: 15 MB at T170.

    Attributes
    ----------
    truncation : int
    lat : ndarray, shape (nlat,)
        Degrees, from south to north.
    lon : ndarray, shape (nlon,)
        Degrees, from 0.
    weights : ndarray, shape (nlat,)
        The Gaussian weights, which sum to 2.
    degrees, orders : ndarray, shape (K,)
        n and m of the K = (T + 1)(T + 2) / 2 coefficients, sorted by m and then by n.

    Examples
    --------
    >>> import numpy as np
    >>> from pyda import kernels
    >>> sphere = kernels.SphericalHarmonics(42)
    >>> coefficients = sphere.to_spectral(np.ones((64, 128)))
    >>> float(np.round(coefficients[0].real ** 2 / np.pi, 12))
    4.0
    >>> np.allclose(sphere.to_grid(coefficients), 1)
    True

    A solid rotation has the vorticity 2 sin(latitude):

    >>> lat = np.radians(sphere.lat)[:, None] + np.zeros(128)
    >>> vorticity, divergence = sphere.from_winds(np.cos(lat), 0 * lat)
    >>> np.allclose(sphere.to_grid(vorticity), 2 * np.sin(lat))
    True
    >>> u, v = sphere.to_winds(vorticity, divergence)
    >>> np.allclose(u, np.cos(lat))
    True
    """

    def __init__(self, truncation: int) -> None:
        self.truncation = integer("truncation", truncation, 1)
        if self.truncation > _MAX_TRUNCATION:
            raise ValueError(f"truncation must be at most {_MAX_TRUNCATION}, not {truncation}")
        self._tables, nlat = _tables(self.truncation)
        sine, cosine, weights = extension.harmonics_api.describe(
            self.truncation, self._tables, nlat
        )
        self.lat: Array = np.degrees(np.arctan2(sine, cosine))
        self.lon: Array = np.arange(2 * nlat) * 180.0 / nlat
        self.weights: Array = weights
        self.orders, self.degrees = np.triu_indices(self.truncation + 1)
        for array in (self.lat, self.lon, self.weights, self.orders, self.degrees):
            array.flags.writeable = False

    def __repr__(self) -> str:
        return f"SphericalHarmonics(truncation={self.truncation})"

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return type(self), (self.truncation,)

    def to_grid(self, coefficients: ArrayLike) -> Array:
        """Evaluate series on the grid.

        Parameters
        ----------
        coefficients : array_like, shape (..., K)
            Complex. Imaginary parts of order 0 are ignored.

        Returns
        -------
        ndarray, shape (..., nlat, nlon)
        """
        (fields,) = self._transform(synthesis=True, coefficients=coefficients)
        return fields

    def to_spectral(self, fields: ArrayLike) -> Coefficients:
        """Project fields on the harmonics: the inverse of `to_grid`.

        Parameters
        ----------
        fields : array_like, shape (..., nlat, nlon)

        Returns
        -------
        ndarray, shape (..., K)
        """
        (coefficients,) = self._transform(synthesis=False, fields=fields)
        return coefficients

    def to_winds(self, vorticity: ArrayLike, divergence: ArrayLike) -> tuple[Array, Array]:
        """Return the wind with this vorticity and divergence on the unit sphere.

        Parameters
        ----------
        vorticity, divergence : array_like, shape (..., K)
            Complex. Degree 0 is ignored, since no wind has it.

        Returns
        -------
        u, v : ndarray, shape (..., nlat, nlon)
            Eastward and northward. On another sphere, multiply them by its radius.
        """
        u, v = self._transform(synthesis=True, vorticity=vorticity, divergence=divergence)
        return u, v

    def from_winds(self, u: ArrayLike, v: ArrayLike) -> tuple[Coefficients, Coefficients]:
        """Return the curl and divergence of a wind on the unit sphere: the inverse of `to_winds`.

        Parameters
        ----------
        u, v : array_like, shape (..., nlat, nlon)
            Eastward and northward.

        Returns
        -------
        vorticity, divergence : ndarray, shape (..., K)
            On another sphere, divide them by its radius.
        """
        vorticity, divergence = self._transform(synthesis=False, u=u, v=v)
        return vorticity, divergence

    def _transform(self, *, synthesis: bool, **arguments: ArrayLike) -> list[NDArray[Any]]:
        """Transform one argument as scalars, or two as winds."""
        spectral, grid = self.degrees.shape, self.lat.shape + self.lon.shape
        before, after = (spectral, grid) if synthesis else (grid, spectral)
        convert, dtype = (_complex128, np.float64) if synthesis else (real_array, np.complex128)
        sources = {name: convert(name, value) for name, value in arguments.items()}
        batch = self._batch_shape(sources, before)
        results: list[NDArray[Any]] = [np.empty(batch + after, dtype) for _ in sources]
        if fields := math.prod(batch):
            api = extension.harmonics_api
            kernel = api.scalars if len(sources) == 1 else api.winds
            columns = (a.reshape(fields, -1).view(float).T for a in (*sources.values(), *results))
            status = kernel(self.truncation, self._tables, synthesis, get_threads(), *columns)
            if status == NOT_FINITE:
                for name, source in sources.items():
                    require(name, source, np.isfinite(source), "it must be finite")
            check(status)
        return results

    def _batch_shape(
        self, arrays: dict[str, NDArray[Any]], field: tuple[int, ...]
    ) -> tuple[int, ...]:
        """Return the leading axes, which the arrays must share."""
        for name, array in arrays.items():
            if array.shape[-len(field) :] != field:
                raise ValueError(
                    f"{name} must have shape (..., {', '.join(map(str, field))}) "
                    f"at T{self.truncation}, not {array.shape}"
                )
        first, *others = (array.shape for array in arrays.values())
        if others and others[0] != first:
            raise ValueError(
                f"{' and '.join(arrays)} must have one shape, not {first} and {others[0]}"
            )
        return first[: -len(field)]


@lru_cache(maxsize=8)
def _tables(truncation: int) -> tuple[Array, int]:
    """Return the tables that the Fortran reads, and the number of latitudes."""
    length, nlat = extension.harmonics_api.measure(truncation)
    tables = np.empty(length)
    check(extension.harmonics_api.fill(truncation, tables))
    tables.flags.writeable = False
    return tables, nlat


def _complex128(name: str, value: ArrayLike) -> Coefficients:
    """Return `value` as a C-ordered complex array, with NaN for masked entries."""
    if not np.iscomplexobj(value):
        return real_array(name, value).astype(np.complex128)
    return np.asarray(np.ma.filled(value, np.nan), np.complex128, order="C")
