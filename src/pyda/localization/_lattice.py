"""The nodes at which `LETKF(spacing=)` solves, and how each site blends them.

The nodes lie on a lattice that depends on the spacing and the taper, but not on the state's
locations: see src/fortran/local/lattice.f90. So every chunk of a state finds the same nodes.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pyda._base._checks import positive
from pyda._base._types import Array, Indices
from pyda.kernels._local._letkf import MOST_MEMBERS_BY_PLACE, NodeGroup, WeightRows, most_nodes
from pyda.kernels._local._neighbours import MOST_AXES, Tree, lattice_nodes
from pyda.localization._locations import SLACK, Locations
from pyda.localization._tapers import Taper

# As shares of the taper's width.
_COARSE, _TOO_COARSE = 1 / 3, 1 / 2
# Gaspari-Cohn has fallen to just above this at half its cutoff.
_SHOULDER = 0.2
_SITES_PER_GROUP = 2**16
# So many neighbouring sites are taken in the state's own order, in which memory is read fastest.
_SITES_PER_PATCH = 1024
# The exact analysis gains by summing over places if a site has so many values for each member in
# reach, and if there are enough pairs to repay finding that out.
_CROWD, _FEW_PAIRS, _SAMPLE = 16, 2**22, 16


def check_spacing(spacing: float, taper: Taper) -> float:
    """Return the spacing as a float. Warn or raise if it is too coarse for the taper."""
    spacing, width = positive("spacing", spacing), _width(taper)
    if spacing > _COARSE * width * SLACK:
        what = "cutoff" if width == taper.cutoff else "width"
        share = "half" if spacing > _TOO_COARSE * width * SLACK else "a third"
        message = (
            f"spacing is {spacing:g}, more than {share} of the taper's {what} of {width:g}, so the "
            f"nodes are too far apart to follow the observations: use about {width / 5:.3g}, or "
            "leave spacing out for the exact analysis"
        )
        if share == "half":
            raise ValueError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return spacing


def check_axes(places: Locations) -> None:
    """Raise if the places have so many axes that each would have too many nodes around it."""
    if (axes := places._table.shape[1]) > MOST_AXES:
        raise ValueError(
            f"spacing needs locations with at most {MOST_AXES} axes, but these have {axes}: "
            "leave it out"
        )


def reach(taper: Taper, spacing: float | None) -> float:
    """Return the distance beyond which an observation reaches neither a site nor its nodes."""
    return taper.cutoff + math.sqrt(MOST_AXES) * (spacing or 0.0)


def _distinct_places(taper: Taper, where: Locations) -> tuple[Locations, Indices]:
    """Return the places that the taper can tell apart, neighbours together, and each value's."""
    places, place_of_value = (where if taper.vertical else where.horizontal()).sites()
    if not len(places):
        return places, place_of_value
    order = Tree(*places._embedding()).order
    return places[order], np.argsort(order)[place_of_value]


def crowded(taper: Taper, sites: Locations, where: Locations, members: int) -> bool:
    """Return whether the sites have many values in reach, of which several share each place."""
    m = len(where)
    if m < _CROWD * members or m * len(sites) < _FEW_PAIRS or sites._table.shape[1] > MOST_AXES:
        return False
    if members > MOST_MEMBERS_BY_PLACE or not len(placed := sites._placed()):
        return False
    # A sample of each is enough, and spares a tree of all the values.
    rng = np.random.default_rng(0)
    some, values = placed[rng.integers(len(placed), size=_SAMPLE)], where
    if m > _SITES_PER_GROUP:
        values = where[rng.integers(m, size=_SITES_PER_GROUP)]
    pairs = sum(np.count_nonzero(block.data) for block in _weights(taper, some, values))
    if pairs * m < _CROWD * members * _SAMPLE * len(values):
        return False
    return m >= 2 * len((where if taper.vertical else where.horizontal()).sites()[0])


def node_groups(
    taper: Taper, spacing: float, sites: Locations, where: Locations, members: int
) -> tuple[Iterable[NodeGroup], Indices]:
    """Return the `groups` and `places` of `letkf_at_nodes`. A fixed network's are kept."""

    def make(report: Callable[[int], None]) -> tuple[Iterable[NodeGroup], Indices]:
        places, place_of_value = _distinct_places(taper, where)
        size = where._table.nbytes + place_of_value.nbytes

        def counted(weights: Iterable[WeightRows]) -> Iterator[WeightRows]:
            nonlocal size
            for block in weights:
                size += block.data.nbytes + block.indices.nbytes + block.indptr.nbytes
                yield block

        def groups() -> Iterator[NodeGroup]:
            nonlocal size
            for group in _groups(taper, spacing, sites, places, members):
                size += group.sites.nbytes + group.corners.nbytes + group.shares.nbytes
                yield group._replace(weights=counted(group.weights))
            report(size)

        return groups(), place_of_value

    key = taper, spacing, where[:], members  # a copy, since the sites must not hold themselves
    return sites._memo.recall(key, make, lambda made: ([*map(_whole, made[0])], made[1]))


def _whole(group: NodeGroup) -> NodeGroup:
    """Return a group with its weights in one block."""
    blocks = list(group.weights)
    weights = WeightRows(
        np.concatenate([block.data for block in blocks]),
        np.concatenate([block.indices for block in blocks]),
        np.cumsum(np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)])),
        (group.nodes, blocks[0].shape[1]),
    )
    return group._replace(weights=[weights])


def _groups(
    taper: Taper, spacing: float, sites: Locations, where: Locations, members: int
) -> Iterator[NodeGroup]:
    """Yield compact groups of the sites in reach of the values at `where`, with their nodes."""
    check_axes(sites)
    if not len(where):
        return
    shared = sites.is_global
    chosen = np.flatnonzero(~shared)
    chosen = chosen[_in_reach(taper, sites._placed(), where)]
    if chosen.size:
        points, steps, period = sites[chosen]._lattice(spacing, _level_step(taper, spacing))
    start = 0
    while start < chosen.size:
        nodes, corners, shares = lattice_nodes(
            points[start : start + _SITES_PER_GROUP],
            steps,
            period,
            most_nodes(members, 2 ** len(steps)),
            spherical=sites._on_sphere,
        )
        weights = _weights(taper, sites._at_nodes(nodes), where)
        own = chosen[start : start + len(shares)]
        order = np.argsort(own + np.arange(len(own)) // _SITES_PER_PATCH * len(sites))
        yield NodeGroup(
            own[order], corners.take(order, 0), shares.take(order, 0), len(nodes), weights
        )
        start += len(shares)
    if shared.any():  # the site of the global entries is its own node
        corners, shares = np.zeros((1, 2), np.int32), np.array([[1.0, 0.0]])
        weights = _weights(taper, sites[shared], where)
        yield NodeGroup(np.flatnonzero(shared), corners, shares, 1, weights)


def _weights(taper: Taper, nodes: Locations, where: Locations) -> Iterator[WeightRows]:
    for (rows, indptr, indices, _), weights in taper._weighted_pairs(nodes, where):
        yield WeightRows(weights, indices, indptr, (len(rows), len(where)))


def _in_reach(taper: Taper, sites: Locations, where: Locations) -> Indices:
    """Return the sites that the exact LETKF would change, in an order that keeps neighbours close.

    The others are left alone, although an observation may reach one of their nodes.
    """
    if not len(sites):
        return np.empty(0, np.intp)
    points, period = sites._embedding()
    height = math.inf
    if taper.vertical:
        sites._require_same_vertical(where)
        height = _last_distance(taper.vertical)
    reached = Tree(where._embedding()[0], period).reaches(
        points,
        sites._to_chord(_last_distance(taper)),
        (where.log_pressure, sites.log_pressure),
        height,
    )
    chosen = np.flatnonzero(reached)
    return chosen[Tree(points[chosen], period).order] if chosen.size else chosen


def _last_distance(taper: Taper) -> float:
    """Return the greatest distance that has any weight."""
    return taper.cutoff * SLACK if taper(taper.cutoff) > 0 else taper.cutoff / SLACK


def _level_step(taper: Taper, spacing: float) -> float:
    """Return the vertical distance between nodes, or 0 to have nodes at each site's own level.

    Measured in the widths of the two tapers, it is half the horizontal distance.
    """
    if taper.vertical is None or (height := _width(taper.vertical)) == math.inf:
        return 0.0
    return height * (spacing / _width(taper)) / 2


def _width(taper: Taper) -> float:
    """Return the cutoff, or if it is less, that of a Gaspari-Cohn taper that falls as soon."""
    distances: Array = 2 ** (np.arange(-2000, 2000) / 16)
    fallen = distances[taper(distances) < _SHOULDER]
    return min(taper.cutoff, 2 * float(fallen.min(initial=math.inf)))
