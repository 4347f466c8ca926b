"""Locations on the Earth, with pressure, depth or height as the vertical coordinate."""

import math
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pyda._base._checks import finite_array, real_array, require
from pyda._base._labels import Labels, reordered
from pyda._base._types import Array
from pyda.localization._locations import Locations, wrap

EARTH_RADIUS = 6371.0  # km


class Spherical(Locations):
    """Locations with great-circle distances, in km on a sphere of radius 6371 km.

    Parameters
    ----------
    lat, lon : array_like, shape (n,)
        In degrees. Longitudes may follow any convention: −1 is 359.
    pressure : array_like, shape (n,), optional
        In any one unit. NaN marks an entry with no vertical position, such as a surface field,
        which vertical localization leaves alone. Any argument may be a scalar.
    depth, height : array_like, shape (n,), optional
        In metres, in place of `pressure`; a depth is a negative height. A vertical taper then
        measures metres, and not ln(pressure).

    Examples
    --------
    >>> from pyda.localization import Spherical
    >>> Spherical(lat=0, lon=[-1, 359, 1]).distance(Spherical(0, 359)).round()
    array([  0.,   0., 222.])
    """

    _space = "Spherical"
    _on_sphere = True

    def __init__(
        self,
        lat: ArrayLike,
        lon: ArrayLike,
        pressure: ArrayLike | None = None,
        *,
        depth: ArrayLike | None = None,
        height: ArrayLike | None = None,
    ) -> None:
        self._labels = Labels.of("locations", lat)
        lat, lon = finite_array("lat", lat), finite_array("lon", reordered(lon, self._labels))
        require("lat", lat, np.abs(lat) <= 90, "a latitude must lie between -90 and 90 degrees")
        verticals = {"pressure": pressure, "depth": depth, "height": height}
        given = [(name, value) for name, value in verticals.items() if value is not None]
        if len(given) > 1:
            raise ValueError(f"give {given[0][0]} or {given[1][0]}, but not both")
        name, value = given[0] if given else ("pressure", np.nan)
        level = real_array(name, reordered(value, self._labels))
        absent = np.isnan(level)
        if name == "pressure":
            valid = absent | ((level > 0) & (level < np.inf))
            require(name, level, valid, "it must be positive and finite, or NaN for none")
        else:
            require(name, level, ~np.isinf(level), "it must be finite, or NaN for none")
            self._in_metres = not absent.all()
            level = (level if name == "depth" else -level) + 0.0
        shapes = lat.shape, lon.shape, level.shape
        if len(set(shapes) - {()}) > 1 or max(map(len, shapes)) > 1:
            raise ValueError(
                f"lat, lon and {name} must be scalars or share a shape (n,), but have {shapes}"
            )
        lon = np.where(np.abs(lat) == 90, 0.0, wrap(lon, 360.0))
        columns = np.broadcast_arrays(lat + 0.0, lon, np.where(absent, np.nan, level))
        super().__init__(np.column_stack(columns))

    @property
    def lat(self) -> Array:
        """The latitudes in degrees, shape (n,)."""
        return self._table[:, 0]

    @property
    def lon(self) -> Array:
        """The longitudes in degrees, shape (n,): in [0, 360), and 0 at a pole."""
        return self._table[:, 1]

    @property
    def pressure(self) -> Array:
        """The pressures, shape (n,); NaN where there is none."""
        return np.full(len(self), np.nan) if self._in_metres else self._table[:, 2]

    @property
    def depth(self) -> Array:
        """The depths in metres, shape (n,); NaN where there is none."""
        return self._table[:, 2] if self._in_metres else np.full(len(self), np.nan)

    @property
    def height(self) -> Array:
        """The heights in metres, which are the negative depths."""
        return 0.0 - self.depth

    @property
    def log_pressure(self) -> Array:
        """What a vertical taper measures: ln(pressure), or else the depth; NaN for none."""
        return self.depth if self._in_metres else np.log(self.pressure)

    @property
    def has_pressure(self) -> bool:
        """Whether any entry has a vertical position: a pressure, a depth or a height."""
        return not np.isnan(self._table[:, 2]).all()

    def horizontal(self) -> Self:
        """Return the same locations without their vertical positions."""
        return self._flattened if self.has_pressure else self

    @cached_property
    def _flattened(self) -> Self:
        flat = self._without_levels()
        flat._in_metres = False
        return flat

    def _embedding(self) -> tuple[Array, Array]:
        self._require_places()
        lat, lon = np.radians(self.lat), np.radians(self.lon)
        ring = np.cos(lat)
        vectors = np.column_stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)])
        return vectors, np.full(3, np.inf)

    def _distance(self, other: Self) -> Array:
        a, b = self._embedding()[0], other._embedding()[0]
        half_angle: Array = np.arctan2(np.linalg.norm(a - b, axis=1), np.linalg.norm(a + b, axis=1))
        return 2 * EARTH_RADIUS * half_angle

    def _lattice(self, spacing: float, level_step: float) -> tuple[Array, Array, Array]:
        degrees = math.degrees(spacing / EARTH_RADIUS)
        # A longer step in ln(pressure) could put a node at a pressure that overflows.
        steps = np.array([degrees, degrees, level_step if self._in_metres else min(level_step, 1)])
        points = np.column_stack([self.lat, self.lon, self.log_pressure])
        return points, steps, np.full(3, np.inf)

    def _at_nodes(self, nodes: Array) -> Self:
        levels = nodes[:, 2] if self._in_metres else np.exp(nodes[:, 2])
        return self._like(np.column_stack([nodes[:, :2], levels]))

    def _to_chord(self, distance: float) -> float:
        angle = distance / EARTH_RADIUS
        return 2 * math.sin(angle / 2) if angle < math.pi else math.inf

    def _from_chords(self, chords: Array) -> Array:
        halves = chords * 0.5  # the rest is done in place, since there is one for every pair
        if halves.max(initial=0) > 1:
            np.minimum(halves, 1.0, out=halves)
        np.arcsin(halves, out=halves)
        halves *= 2 * EARTH_RADIUS
        return halves

    def __reduce__(self) -> tuple[Any, ...]:
        if self._in_metres:
            return (
                partial(type(self), depth=self.depth),
                (self.lat, self.lon),
                {"_labels": self._labels},
            )
        return type(self), (self.lat, self.lon, self.pressure), {"_labels": self._labels}
