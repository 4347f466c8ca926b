"""What all kinds of locations share: selection, distinct sites and the search for neighbours."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, Self, SupportsIndex, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyda._base._checks import integer, number
from pyda._base._labels import Labels
from pyda._base._types import Array, Indices
from pyda.kernels._local._neighbours import pairs_within
from pyda.localization._memo import Memo

# A distance this close to a radius is within it: 3 × 0.1 exceeds 0.3, and far from the origin
# the coordinates of a grid are rounded much more coarsely than that.
SLACK = 1 + 1e-9

_Kind = TypeVar("_Kind", bound="Locations")


class Neighbours(NamedTuple):
    """A chunk of close pairs, laid out as a compressed sparse row matrix.

    The neighbours of ``rows[i]`` are ``indices[indptr[i]:indptr[i + 1]]``, in no set order.

    Examples
    --------
    >>> from pyda.localization import Cartesian
    >>> (chunk,) = Cartesian([0, 5]).neighbours(Cartesian([4, 9]), radius=2)
    >>> chunk.indptr, chunk.indices, chunk.distances
    (array([0, 0, 1]), array([0]), array([1.]))
    """

    rows: Indices
    indptr: Indices
    indices: Indices
    distances: Array


class Locations(ABC):
    """The immutable positions of a state's entries, or of observations.

    Indexing by integers, a slice or a mask gives locations of the same kind.

    Use `Cartesian` or `Spherical`, which build the `table` of coordinates, a row for each place.

    Examples
    --------
    >>> from pyda.localization import Cartesian
    >>> ring = Cartesian(range(10), period=10)
    >>> ring[[1, 9]].distance(ring[0])
    array([1., 1.])
    """

    _space: str  # a description, which is equal for locations between which there are distances
    _labels: Labels | None = None  # of the table that the places came from
    _in_metres = False  # whether vertical positions are depths, and not pressures
    _on_sphere = False  # whether the table starts with latitudes and longitudes
    _has_global = False  # whether any entry has no place; its row of the table is then NaN

    def __init__(self, table: Array) -> None:
        # One row for each entry, in a form in which equal places have equal bits.
        table.flags.writeable = False
        self._table = table
        self._sites: tuple[Self | None, Indices] | None = None

    @cached_property
    def _memo(self) -> Memo:
        """What has been worked out between these places and those of observations."""
        return Memo()

    def _like(self, table: Array) -> Self:
        """Return locations in the same space, from rows that are already valid."""
        new = object.__new__(type(self))
        Locations.__init__(new, table)
        new._in_metres = self._in_metres
        if self._has_global:
            new._has_global = bool(new.is_global.any())
        return new

    def with_global(self, count: int = 1) -> Self:
        """Return these locations followed by `count` global ones, which have no place.

        Every observation reaches a global entry of the state, such as a parameter of the model.
        An observation whose location is global, such as a mean over the domain, reaches every
        entry.

        Examples
        --------
        >>> from pyda.localization import Cartesian
        >>> Cartesian([0, 1, 2]).with_global(2).is_global
        array([False, False, False,  True,  True])
        """
        count = integer("count", count, 0)
        return self._among_global(np.arange(len(self) + count) >= len(self))

    def _among_global(self, added: NDArray[np.bool_]) -> Self:
        """Return global locations where `added` is true, and these in the other positions."""
        table = np.full((added.size, self._table.shape[1]), np.nan)
        table[~added] = self._table
        new = self._like(table)
        new._has_global = bool(new.is_global.any())
        return new

    @property
    def is_global(self) -> NDArray[np.bool_]:
        """Whether each entry has no place, shape (n,). Its coordinates are then NaN."""
        return np.isnan(self._table[:, 0])

    def _placed(self) -> Self:
        """Return the locations that are not global."""
        return self[~self.is_global] if self._has_global else self

    def _only_global(self) -> bool:
        return self._has_global and bool(self.is_global.all())

    def _require_places(self, what: str = "a distance") -> None:
        if self._has_global:
            raise ValueError(
                f"{what} needs a place for every entry, but location "
                f"{int(self.is_global.argmax())} is global"
            )

    @abstractmethod
    def _embedding(self) -> tuple[Array, Array]:
        """Return coordinates (n, d) and their periods (d,), or raise if any entry has none."""

    @abstractmethod
    def _distance(self, other: Self) -> Array:
        """Return `distance`, for a checked argument."""

    def _lattice(self, spacing: float, level_step: float) -> tuple[Array, Array, Array]:
        """Return coordinates (n, d) for a lattice of nodes, and each axis's step and period."""
        period = self._embedding()[1]
        levels = self._table.shape[1] - len(period)  # one column, or none
        steps = np.repeat([spacing, level_step], [len(period), levels])
        return self._table, steps, np.append(period, [np.inf] * levels)

    def _at_nodes(self, nodes: Array) -> Self:
        """Return the locations at coordinates such as `_lattice` gives."""
        return self._like(nodes)

    def _to_chord(self, distance: float) -> float:
        """Return the straight-line distance in the embedding that matches a true one."""
        return distance

    def _from_chords(self, chords: Array) -> Array:
        """Invert `_to_chord`."""
        return chords

    @property
    def log_pressure(self) -> Array:
        """What a vertical taper measures: ln(pressure), or else the depth; NaN for none."""
        return np.full(len(self), np.nan)

    @property
    def has_pressure(self) -> bool:
        """Whether any entry has a vertical position."""
        return False

    def horizontal(self) -> Self:
        """Return the same locations without their vertical positions."""
        return self

    def _without_levels(self) -> Self:
        """Return `horizontal`, for a table whose last column holds the levels."""
        table = self._table.copy()
        table[:, -1] = np.nan
        return self._like(table)

    def _ground(self) -> Self:
        """Return the location whose level is nearest to the surface. Some must have a level."""
        levels = self.log_pressure
        return self[int(np.nanargmin(np.abs(levels) if self._in_metres else -levels))]

    def _with_level_of(self, ground: Self) -> Self:
        """Return the same locations, with those that have no level at that of `ground`."""
        self._require_same_vertical(ground)
        if not (absent := np.isnan(self.log_pressure) & ~self.is_global).any():
            return self
        table = self._table.copy()
        table[absent, -1] = ground._table[0, -1]
        new = self._like(table)
        new._in_metres = ground._in_metres
        return new

    def distance(self, other: Self) -> Array:
        """Return the horizontal distance from each location to its counterpart in `other`.

        The two have the same length, or one has length 1 and is broadcast. None may be global.
        """
        self._require_same_space(other)
        self._require_places()
        other._require_places()
        if len(self) != len(other) and 1 not in (len(self), len(other)):
            raise ValueError(f"cannot pair {len(self)} locations with {len(other)}")
        return self._distance(other)

    def sites(self) -> tuple[Self, Indices]:
        """Return the distinct positions, in order of appearance, and each entry's index in them."""
        if self._sites is None:
            first, inverse = _distinct_rows(self._table)
            inverse.flags.writeable = False
            self._sites = (None if len(first) == len(self) else self[first]), inverse
        distinct, inverse = self._sites
        return (self if distinct is None else distinct), inverse

    def neighbours(self, other: Self, radius: float) -> Iterator[Neighbours]:
        """Find, with a tree, the locations of `other` within `radius` of each of these.

        Parameters
        ----------
        other : Locations
            Of the same kind and period. Neither these nor those may be global.
        radius : float
            A horizontal distance, which may be infinite. It is inclusive, to one part in 10⁹.

        Returns
        -------
        iterator of Neighbours
            Chunks of consecutive rows that cover these locations in order. A chunk has a
            bounded number of pairs, or else a single row.
        """
        self._require_same_space(other)
        if radius != math.inf:
            radius = number("radius", radius, minimum=0)
        points, period = self._embedding()
        chunks = pairs_within(points, other._embedding()[0], period, self._to_chord(radius * SLACK))
        return (Neighbours(*chunk[:3], self._from_chords(chunk[3])) for chunk in chunks)

    @staticmethod
    def concatenate(parts: Iterable[_Kind]) -> _Kind:
        """Join `parts`, which are locations of one kind and period, end to end."""
        parts = list(parts)
        if not parts:
            raise ValueError("there are no locations to concatenate")
        for part in parts:
            require_locations("each part", part)
        if len(parts) == 1:
            return parts[0]
        if any(part._has_global for part in parts):
            placed = [part._placed() for part in parts if not part._only_global()]
            joined = Locations.concatenate(placed or [parts[0][:0]])
            return joined._among_global(np.concatenate([part.is_global for part in parts]))
        for part in parts:
            parts[0]._require_same_space(part)
        first, *others = [part for part in parts if part.has_pressure] or parts[:1]
        for part in others:
            first._require_same_vertical(part)
        return first._like(np.concatenate([part._table for part in parts]))

    def _require_same_vertical(self, other: "Locations") -> None:
        if self._in_metres != other._in_metres and self.has_pressure and other.has_pressure:
            raise ValueError(
                "some locations have a pressure and some a depth or height, so there is no "
                "vertical distance between them: give all of them the same kind"
            )

    def _require_same_space(self, other: "Locations") -> None:
        if other is self:
            return
        require_locations("other", other)
        if self._space != other._space and not (self._only_global() or other._only_global()):
            raise ValueError(
                f"locations must be of one kind and period, but some are {self._space} "
                f"and some are {other._space}"
            )

    def __len__(self) -> int:
        return len(self._table)

    def __getitem__(self, index: ArrayLike | slice) -> Self:
        if isinstance(index, slice):
            return self._like(np.ascontiguousarray(self._table[index]))
        chosen = np.atleast_1d(index)
        if isinstance(index, tuple) or chosen.ndim != 1:
            raise IndexError("locations take one index: integers, a slice or a mask")
        if chosen.size == 0:
            chosen = chosen.astype(np.intp)
        return self._like(self._table[chosen])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Locations):
            return NotImplemented
        alike = (self._space, self._in_metres) == (other._space, other._in_metres)
        return alike and self._table.tobytes() == other._table.tobytes()

    def __hash__(self) -> int:
        return hash((self._space, self._table.tobytes()))

    def __repr__(self) -> str:
        shared = f", {np.count_nonzero(self.is_global)} global" if self._has_global else ""
        return f"<{len(self)} locations, {self._space}{shared}>"

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        if self._has_global:  # the constructors take only places
            return _restore_global, (self._placed(), self.is_global)
        return super().__reduce_ex__(protocol)


def _restore_global(placed: _Kind, added: NDArray[np.bool_]) -> _Kind:
    """Open a pickle of locations of which some are global. Pickles hold this function's name."""
    return placed._among_global(added)


def require_locations(name: str, value: object) -> None:
    """Raise TypeError unless `value` is a `Locations`."""
    if Locations not in type(value).__mro__:  # isinstance is slow with an abstract class
        raise TypeError(
            f"{name} must be pyda.Cartesian or pyda.Spherical, not {type(value).__name__}"
        )


def wrap(values: Array, period: Array | float) -> Array:
    """Return `values` in [0, period), and never a negative zero."""
    wrapped = np.mod(values, period)
    return np.where(wrapped < period, wrapped, 0.0)  # a tiny negative value rounds up to period


def _distinct_rows(table: Array) -> tuple[Indices, Indices]:
    """Return where each distinct row first appears, ascending, and each row's place in that."""
    bits = table.view(np.int64)  # so that NaN equals NaN
    order = np.lexsort(bits.T)
    ordered = bits.take(order, axis=0)
    leads = np.ones(len(table), dtype=bool)
    leads[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    leader = np.empty_like(order)
    leader[order] = order[leads][np.cumsum(leads) - 1]
    is_first = leader == np.arange(len(table))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[leader]
