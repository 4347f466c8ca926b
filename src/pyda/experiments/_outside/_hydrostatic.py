"""A background covariance for an atmosphere on σ levels, with geostrophic, hydrostatic errors."""

from functools import cached_property

import numpy as np

from pyda._base._types import Array, Indices
from pyda.covariance import Covariance
from pyda.models import BalancedCovariance, ShallowWater
from pyda.models._shallow_water._model import GRAVITY
from pyda.problem._fields import Fields

_HEIGHT_STD = 25.0  # m
_MODES = 5
_DEPTH = 0.7  # of the vertical correlation, in ln σ
_GAS_CONSTANT = 287.0  # J / (kg K)
_SURFACE_TEMPERATURE, _SURFACE_PRESSURE = 288.0, 1000.0  # K and hPa
# The field of the shallow-water layer from which each of the atmosphere's follows.
_SOURCES = {"u": "u", "v": "v", "T": "h", "q": "h", "ps": "h"}


class HydrostaticCovariance(Covariance):
    """Independent balanced layers, each times a vertical mode of a Gaussian correlation in ln σ.

    A height error h(σ) gives the temperature −(g / R) ∂h/∂ln σ and the surface pressure
    p g h(1) / (R T). Humidity has no error. Like `BalancedCovariance` it is singular, and `whiten`
    reads only the winds. `fields` are u, v, T and q of shape (level, lon, lat), and ps.
    """

    def __init__(self, fields: Fields, truncation: int, sigma: Array) -> None:
        self._fields, self.size = fields, fields.n
        self._layer = ShallowWater(truncation)
        self._horizontal = BalancedCovariance(self._layer, height_std=_HEIGHT_STD)

        levels = np.log(sigma) / _DEPTH
        gaps = levels[:, None] - levels
        correlation = np.exp(-(gaps**2) / 2)
        values, vectors = np.linalg.eigh(correlation)
        vectors *= np.sign(vectors[-1])  # so that a seed means the same with any LAPACK
        # A mode is a sum of the Gaussians about the levels, which gives it a slope, and a value
        # at the ground. The wind's profiles times these weights are the identity.
        self._weights = vectors[:, -_MODES:] / np.sqrt(values[-_MODES:])
        wind, slope = correlation @ self._weights, -(gaps * correlation) @ self._weights / _DEPTH
        ground = np.exp(-(levels[None] ** 2) / 2) @ self._weights
        hydrostatic = GRAVITY / _GAS_CONSTANT
        self._profiles = {
            "u": wind,
            "v": wind,
            "T": -hydrostatic * slope,
            "q": 0 * wind,
            "ps": hydrostatic * _SURFACE_PRESSURE / _SURFACE_TEMPERATURE * ground,
        }

    @property
    def rank(self) -> int:
        """The number of a layer's coefficients, for each mode."""
        return _MODES * self._horizontal.rank

    @cached_property
    def variances(self) -> Array:
        """The diagonal of C, shape (size,)."""
        squares = {name: profile**2 for name, profile in self._profiles.items()}
        return self._to_levels(np.tile(self._horizontal.variances, (_MODES, 1)), squares, ())

    def restrict(self, indices: Indices) -> Covariance:  # noqa: ARG002
        """Refuse, since balance ties every entry to the others."""
        raise ValueError("a balanced covariance covers the whole state, and cannot be restricted")

    def _root(self, rows: Array) -> Array:
        layers = self._horizontal.root(rows.reshape(-1, self._horizontal.rank))
        return self._to_levels(layers, self._profiles, rows.shape[:-1])

    def _root_transpose(self, rows: Array) -> Array:
        layers = self._to_modes(rows, self._profiles)
        return self._horizontal.root_transpose(layers).reshape(*rows.shape[:-1], self.rank)

    def _whiten(self, rows: Array) -> Array:
        layers = self._to_modes(rows, self._inverse)
        return self._horizontal.whiten(layers).reshape(*rows.shape[:-1], self.rank)

    def _whiten_transpose(self, rows: Array) -> Array:
        layers = self._horizontal._whiten_transpose(rows.reshape(-1, self._horizontal.rank))
        return self._to_levels(layers, self._inverse, rows.shape[:-1])

    @property
    def _inverse(self) -> dict[str, Array]:
        nothing = {name: 0 * profile for name, profile in self._profiles.items()}
        return nothing | {"u": self._weights, "v": self._weights}

    def _to_levels(
        self, layers: Array, profiles: dict[str, Array], leading: tuple[int, ...]
    ) -> Array:
        """Return states (*leading, n) from each one's layers, (states × modes, a layer's n)."""
        modes, fields = self._layer.unpack(layers.reshape(-1, _MODES, self._layer.n)), {}
        for name, profile in profiles.items():
            field = np.einsum("lk,mkyx->mlxy", profile, modes[_SOURCES[name]], optimize=True)
            fields[name] = field.reshape(*leading, *self._fields.shapes[name])
        return np.asarray(self._fields.pack(fields))

    def _to_modes(self, rows: Array, profiles: dict[str, Array]) -> Array:
        """Apply the transpose of `_to_levels`."""
        fields, modes = self._fields._split(rows), dict.fromkeys("uvh", np.zeros(()))
        for name, profile in profiles.items():
            field = fields[name].reshape(-1, len(profile), *self._fields.shapes["ps"])
            part = np.einsum("lk,mlxy->mkyx", profile, field, optimize=True)
            modes[_SOURCES[name]] = modes[_SOURCES[name]] + part
        return self._layer.pack(**modes).reshape(-1, self._layer.n)
