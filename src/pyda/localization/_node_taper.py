"""A taper as a sum over nodes: ρ(p, q) ≈ Σₖ ψₖ(p) ψₖ(q), with Σₖ ψₖ² = 1 at every place.

Each ψ is the bump (1 − x²)², where x is the distance from its node over half the cutoff.
So the implied taper is zero beyond the cutoff, and close to Gaspari-Cohn's before it. The nodes lie
on a regular lattice, or on the sphere along circles of latitude. They are known by number and never
listed, so the taper is the same at coasts and edges, and for observations outside the state's grid.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from pyda._base._types import Array, Indices
from pyda.kernels._local._neighbours import gaspari_cohn
from pyda.kernels._threads import get_threads
from pyda.localization._cartesian import Cartesian
from pyda.localization._locations import Locations
from pyda.localization._spherical import EARTH_RADIUS, Spherical
from pyda.localization._tapers import GaspariCohn, Taper

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Numbers: TypeAlias = NDArray[np.int64]
# A row for each place: the numbers of the nodes that may reach it, and their ψ there.
Near: TypeAlias = tuple[Numbers, Array]
_Made = TypeVar("_Made")

_STEPS_IN_RADIUS = 2  # so a place on a plane has 13 nodes in reach
_WORST_SHAPE = 0.1  # the most by which a taper may differ from the nearest Gaspari-Cohn function
_MOST_HALF_WAY = 0.05  # the most that it may be half way round, where its two sides add up
_MOST_AXES = 3
_MOST_LEVELS, _MOST_MODES = 20_000, 100
_NEGLIGIBLE_REST = 0.03  # of a level's variance, which the modes may miss
_RADIUS_IN_HALF_WIDTHS = 1.3  # then the bumps' taper errs about as much up as down
_PER_KEPT_WEIGHT = 12  # bytes
_CHUNK = 4096  # sites at a time, so that their work arrays stay in the cache


class Blend(NamedTuple):
    """The ψ of some places."""

    nodes: Numbers  # those that reach any of the places, in order; there is at least one
    psi: "csr_array[np.float64]"  # of shape (sites, nodes)
    site_of_place: Indices


class NodeTaper:
    """The nodes of one taper, for places of the same kind as `locations`.

    Attributes
    ----------
    obstacle : str
        Why nodes cannot stand for this taper, or empty if they can.
    cutoff : float
        Where the implied horizontal taper reaches zero. It is at most the given taper's.
    """

    def __init__(self, taper: Taper, locations: Locations) -> None:
        self.vertical, self._taper, self._locations = taper.vertical, taper, locations
        self._at_state: tuple[Locations, Blend] | None = None
        self.cutoff, self._vertical_cutoff = _fitted_cutoff(taper.horizontal()), math.nan
        periods = locations.period if isinstance(locations, Cartesian) else None
        half_way = np.pi * EARTH_RADIUS if periods is None else periods.min() / 2

        self.obstacle = ""
        if locations._only_global():
            self.obstacle = "every entry is global"
        elif math.isnan(self.cutoff):
            self.obstacle = f"they cannot imitate the shape of {taper.horizontal()}"
        elif periods is not None and len(periods) > _MOST_AXES:
            self.obstacle = f"the locations have more than {_MOST_AXES} axes"
        elif half_way < self.cutoff < math.inf and taper(half_way) > _MOST_HALF_WAY:
            self.obstacle = "the taper reaches more than half way round the domain"
        elif self.vertical and self.vertical.cutoff < math.inf:
            self._vertical_cutoff = _fitted_cutoff(self.vertical)
            if math.isnan(self._vertical_cutoff):
                self.obstacle = f"they cannot imitate the shape of the vertical {self.vertical}"
        elif self.vertical:
            self._levels, self._root = _vertical_root(self.vertical, locations)
            self._rest_radius = _half_width(self.vertical) * _RADIUS_IN_HALF_WIDTHS
            if len(self._levels) > _MOST_MODES:
                self.obstacle = f"the vertical {self.vertical} is too narrow for so many levels"

    def squared(self) -> Taper:
        """Return a taper close to the square of this one. A vertical one without a cutoff stays."""
        vertical = self.vertical
        if not math.isnan(self._vertical_cutoff):
            vertical = GaspariCohn(self._vertical_cutoff / math.sqrt(2))
        return GaspariCohn(self.cutoff / math.sqrt(2), vertical=vertical)

    def sites(self, places: Locations) -> tuple[Locations, NDArray[np.intp]]:
        """Return the places that the taper tells apart, and each place's index among them."""
        return (places if self.vertical else places.horizontal()).sites()

    def blend(self, places: Locations) -> Blend:
        """Return the ψ of `places`, worked out on the kernels' number of threads."""
        from scipy.sparse import csr_array

        sites, site_of_place = self.sites(places)

        def chunk(start: int) -> tuple[Numbers, NDArray[np.int32], Array, Numbers]:
            numbers, psi = self.near(sites[start : start + _CHUNK])
            kept = psi != 0
            own, columns = np.unique(numbers[kept], return_inverse=True)
            return own, columns.astype(np.int32), psi[kept], np.count_nonzero(kept, axis=1)

        starts = range(0, len(sites), _CHUNK)
        with ThreadPoolExecutor(get_threads()) as pool:
            apply = pool.map if min(len(starts), get_threads()) > 1 else map
            own, columns, values, counts = zip(*apply(chunk, starts), strict=True)
        nodes = np.unique(np.concatenate(own))
        nodes = nodes if nodes.size else np.zeros(1, np.int64)
        for numbers, part in zip(own, columns, strict=True):
            part[:] = np.searchsorted(nodes, numbers)[part]
        ends = np.cumsum(np.concatenate([[0], *counts]))
        ends = ends.astype(np.int32) if ends[-1] < 2**31 else ends  # or SciPy widens the columns
        rows = np.concatenate(values), np.concatenate(columns), ends
        return Blend(nodes, csr_array(rows, shape=(len(sites), len(nodes))), site_of_place)

    def at_state(self, locations: Locations) -> Blend:
        """Return the `blend` of the state's locations, which is kept for the next analysis."""
        if self._at_state is None or self._at_state[0] is not locations:
            self._at_state = locations, self.recall(locations, _itself, _PER_KEPT_WEIGHT)
        return self._at_state[1]

    def recall(
        self, places: Locations, prepare: Callable[[Blend], _Made], per_weight: int
    ) -> _Made:
        """Return what `prepare` makes of the `blend` of `places`, in so many bytes for each ψ.

        It is kept with the state's locations if these places come again.
        """

        def make(report: Callable[[int], None]) -> _Made:
            blend = self.blend(places)
            report(per_weight * blend.psi.nnz + places._table.nbytes + blend.site_of_place.nbytes)
            return prepare(blend)

        return self._locations._memo.recall((self._taper, places[:], prepare), make)

    def near(self, places: Locations) -> Near:
        """Return the nodes around each place, and their ψ. That is zero at a global place."""
        found = self._horizontal(places)
        if self.vertical:
            found = _product(
                found, self._in_vertical(self.vertical, np.nan_to_num(places.log_pressure))
            )
        numbers, psi = found
        # The sum goes in order, so that spare candidates do not change its bits.
        lengths = np.sqrt(np.cumsum(np.square(psi), axis=1)[:, -1:])
        return numbers, psi * (~places.is_global[:, None] / np.where(lengths > 0, lengths, 1))

    def _horizontal(self, places: Locations) -> Near:
        if self.cutoff == math.inf or places._only_global():
            return np.zeros((len(places), 1), np.int64), np.ones((len(places), 1))
        if isinstance(places, Spherical):
            return _on_sphere(np.nan_to_num(places.lat), np.nan_to_num(places.lon), self.cutoff / 2)
        plane = cast("Cartesian", places)
        return _on_axes(np.nan_to_num(plane.points), plane.period, self.cutoff / 2)

    def _in_vertical(self, taper: Taper, levels: Array) -> Near:
        if not math.isnan(self._vertical_cutoff):
            return _on_axes(levels[:, None], np.array([np.inf]), self._vertical_cutoff / 2)
        distinct, index = np.unique(levels, return_inverse=True)
        weights = taper(np.abs(distinct[:, None] - self._levels))
        psi = np.einsum("pl,lk->pk", weights, self._root)
        numbers = np.broadcast_to(2 * np.arange(psi.shape[1]), psi.shape)
        # Away from the state's levels, the modes hold only the part that is correlated with those.
        # Bumps, which have the odd numbers, hold the rest.
        rest = 1 - np.einsum("pk,pk->p", psi, psi)[:, None]
        if (missed := rest > _NEGLIGIBLE_REST).any():
            others, bumps = _on_axes(distinct[:, None], np.array([np.inf]), self._rest_radius)
            bumps *= np.sqrt(rest * missed / np.square(bumps).sum(axis=1, keepdims=True))
            numbers, psi = np.hstack([numbers, 2 * others + 1]), np.hstack([psi, bumps])
        return numbers[index], psi[index]


def _itself(blend: Blend) -> Blend:
    return blend


def _fitted_cutoff(taper: Taper) -> float:
    """Return the cutoff of the Gaspari-Cohn function most like `taper`, or NaN if none is close."""
    if taper.cutoff == math.inf:
        return math.inf if taper.is_global else math.nan
    distances = taper.cutoff * np.linspace(0, 1, 201) ** 2
    wanted, cutoffs = taper(distances), taper.cutoff * 0.95 ** np.arange(60)
    errors = [np.abs(gaspari_cohn(distances, cutoff) - wanted).max() for cutoff in cutoffs]
    return float(cutoffs[np.argmin(errors)]) if min(errors) <= _WORST_SHAPE else math.nan


def some_levels(levels: Array, most: int) -> Array:
    """Return the distinct levels in order, or if they are many, an even sample of them."""
    levels = np.unique(levels)
    count = min(len(levels), most)
    return np.take(levels, np.rint(np.linspace(0, len(levels) - 1, count)).astype(np.intp))


def _half_width(taper: Taper) -> float:
    """Return about the distance at which a taper has fallen to a half."""
    distances = np.geomspace(1e-9, 1e9, 2000)
    return float(distances[np.argmin(np.abs(taper(distances) - 0.5))])


def _vertical_root(taper: Taper, locations: Locations) -> tuple[Array, Array]:
    """Return some levels, and the matrix that turns a place's weights to them into its ψ.

    A taper without a cutoff has no compact bumps, but a few modes hold it on the state's levels.
    They are a Cholesky factor, whose next pivot is always the level that is worst represented.
    """
    levels = some_levels(locations._placed().log_pressure, _MOST_LEVELS)
    modes, rest, pivots = np.empty((0, len(levels))), np.ones(len(levels)), list[int]()
    while rest.max() > _NEGLIGIBLE_REST and len(pivots) <= _MOST_MODES:
        pivots.append(k := int(rest.argmax()))
        mode = taper(np.abs(levels - levels[k])) - np.einsum("k,kl->l", modes[:, k], modes)
        modes = np.vstack([modes, mode / math.sqrt(rest[k])])
        rest -= np.square(modes[-1])
    return levels[pivots], np.asarray(np.linalg.inv(np.triu(modes[:, pivots])), dtype=float)


def _bump(squares: Array) -> Array:
    """Return ψ, not yet normalised, at these squared distances in units of its radius."""
    return np.asarray(np.square(np.maximum(1 - squares, 0)))


def _joined(first: Numbers, second: Numbers) -> Numbers:
    """Return a number for every pair of one place's nodes in two directions.

    Numbers repeat after a million nodes along an axis, which is further than any grid reaches.
    """
    return (first[:, :, None] * 1_000_003 + second[:, None, :]).reshape(len(first), -1)


def _product(first: Near, second: Near) -> Near:
    numbers = _joined(first[0], second[0])
    return numbers, (first[1][:, :, None] * second[1][:, None, :]).reshape(numbers.shape)


def _on_axes(points: Array, periods: Array, radius: float) -> Near:
    numbers, squares = np.zeros((len(points), 1), np.int64), np.zeros((len(points), 1))
    for x, period in zip(points.T / radius, periods / radius, strict=True):
        count = round(period * _STEPS_IN_RADIUS) if period < math.inf else 0
        steps = count / period if count else _STEPS_IN_RADIUS  # in one radius
        index = np.floor((x - 1) * steps)[:, None] + np.arange(1, math.ceil(2 * steps) + 1)
        along = np.square(index / steps - x[:, None])
        numbers = _joined(numbers, (index % count if count else index).astype(np.int64))
        squares = (squares[:, :, None] + along[:, None, :]).reshape(numbers.shape)
    return numbers, _bump(squares)


def _on_sphere(lat: Array, lon: Array, radius: float) -> Near:
    reach = radius / EARTH_RADIUS
    rings = round(np.pi * _STEPS_IN_RADIUS / reach)
    step, from_pole = np.pi / rings, np.radians(90 - lat)[:, None]
    ring = np.floor((from_pole - reach) / step + 0.5) + np.arange(math.ceil(2 * reach / step))
    angle = (ring + 0.5) * step
    counts = np.maximum(np.rint(2 * rings * np.sin(angle)), 1)[:, :, None]

    # Near a pole a circle bends round a place, so that more of its nodes are in reach.
    polar = np.minimum(from_pole, np.pi - from_pole).min() < 3 * reach
    shifts = np.array([0, 1, -1, 2, -2, 3, -3, 4, -4][: 9 if polar else 5])
    position = lon[:, None, None] / 360 * counts
    index = np.rint(position) + shifts
    exists = ((ring >= 0) & (ring < rings))[:, :, None] & (np.arange(len(shifts)) < counts)

    across = np.square(np.sin((angle - from_pole) / 2))[:, :, None]  # haversines
    along = np.square(np.sin((index - position) * (np.pi / counts)))
    along *= (np.sin(angle) * np.sin(from_pole))[:, :, None]
    psi = _bump(np.where(exists, across + along, 1) / np.sin(reach / 2) ** 2)
    numbers = ring.astype(np.int64)[:, :, None] * (2 * rings) + (index % counts).astype(np.int64)
    return numbers.reshape(len(lat), -1), psi.reshape(len(lat), -1)
