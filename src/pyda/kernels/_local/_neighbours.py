"""Close pairs and their weights, for `pyda.localization`, which checks the arguments."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pyda._base._types import Array, Indices
from pyda.kernels._extension import check, extension
from pyda.kernels._threads import get_threads

# 4 MB of pairs stay in cache until they are used, and give many threads enough to share.
_PAIRS_PER_CHUNK = 2**18
_ROWS_PER_CHUNK = 2**14
MOST_AXES = 6  # of a lattice, in which each point has 2**axes nodes


def pairs_within(
    points: Array, others: Array, period: Array, radius: float
) -> Iterator[tuple[Indices, Indices, Indices, Array]]:
    """Yield the rows, row pointers, indices and distances of the close pairs, in chunks.

    Coordinates have shape (n, d) and (m, d). They are finite, and within the periods (d,).
    """
    api, n, m = extension.neighbours_api, len(points), len(others)
    if m == 0:
        if n > 0:
            yield np.arange(n), np.zeros(n + 1, np.intp), np.empty(0, np.intp), np.empty(0)
        return
    tree = api.build(others.T, api.count_nodes(m), get_threads())
    room = min(n * m, max(_PAIRS_PER_CHUNK, m))
    start = 0
    while start < n:
        centres = points[start : start + _ROWS_PER_CHUNK]
        indices, distances = np.empty(room, np.int64), np.empty(room)
        indptr, rows, status = api.search(
            *tree, period, centres.T, radius, get_threads(), indices, distances
        )
        check(status)
        indices, distances = indices[: indptr[rows]], distances[: indptr[rows]]
        if 2 * len(indices) < room:  # a view would keep the unused room alive
            indices, distances = indices.copy(), distances.copy()
        yield np.arange(start, start + rows), indptr[: rows + 1].astype(np.intp), indices, distances
        start += rows


class Tree:
    """A search tree of m points, shape (m, d), for the nearest ones. There is at least one."""

    def __init__(self, points: Array, period: Array) -> None:
        api = extension.neighbours_api
        self._sorted, self._order, self._boxes = api.build(
            points.T, api.count_nodes(len(points)), get_threads()
        )
        self._period = period

    def nearest(
        self, centres: Array, most: int, radius: float, levels: tuple[Array, Array], slack: float
    ) -> tuple[NDArray[np.int32], Array, NDArray[np.int32]]:
        """Return the indices, distances and counts of the points nearest to each centre.

        Distances within a factor `slack` tie. Ties go by the gap between `levels`, which holds the
        points' and then the centres', and then by index. Unused places hold -1 and 0.
        """
        tree = self._sorted, self._order, self._boxes, self._period
        indices, distances, counts = extension.neighbours_api.nearest_points(
            *tree, levels[0], centres.T, levels[1], radius, slack, most, get_threads()
        )
        return indices.T, distances.T, counts

    @property
    def order(self) -> Indices:
        """The points' indices in the tree's order, in which any run of them is compact."""
        return np.asarray(self._order, np.intp)

    def reaches(
        self, centres: Array, radius: float, levels: tuple[Array, Array], height: float
    ) -> NDArray[np.bool_]:
        """Return whether each centre has a point within `radius`, and within `height` of its level.

        `levels` holds the points' and then the centres'. A level of NaN is close to all others.
        """
        tree = self._sorted, self._boxes, self._period, levels[0][self._order]
        found = extension.neighbours_api.in_reach(
            *tree, centres.T, levels[1], radius, height, get_threads()
        )
        return np.asarray(found, bool)

    def most_within(self, centres: Array, radius: float) -> int:
        """Return the largest number of points within `radius` of one centre."""
        tree = self._sorted, self._boxes, self._period
        return int(extension.neighbours_api.crowd(*tree, centres.T, radius, get_threads()))


def lattice_nodes(
    points: Array, steps: Array, period: Array, most: int, *, spherical: bool
) -> tuple[Array, NDArray[np.int32], Array]:
    """Return at most `most` nodes of a lattice, which surround the first k of the points, (n, d).

    They come with each of those points' nodes and their shares, both of shape (k, 2**d).
    """
    count = 2 ** len(steps)
    nodes, corners, shares, found, covered, status = extension.neighbours_api.lattice_nodes(
        points.T, steps, period, spherical, min(most, count * len(points)), count
    )
    check(status)
    return nodes.T[:found].copy(), corners.T[:covered], shares.T[:covered]


def gaspari_cohn(distances: Array, cutoff: float) -> Array:
    """Return the Gaspari-Cohn weights at a vector of finite distances, none of them negative."""
    weights = np.empty(len(distances))
    if len(distances):
        extension.neighbours_api.taper(distances, cutoff, weights)
    return weights
