"""Close pairs and their weights, for `pyda.localization`, which checks the arguments."""

from collections.abc import Iterator

import numpy as np

from pyda._checks import Array, Indices
from pyda.kernels._extension import check, extension
from pyda.kernels._threads import get_threads

# 4 MB of pairs stay in cache until they are used, and give many threads enough to share.
_PAIRS_PER_CHUNK = 2**18
_ROWS_PER_CHUNK = 2**14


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
    tree = api.build(others.T, api.count_nodes(m))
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


def gaspari_cohn(distances: Array, cutoff: float) -> Array:
    """Return the Gaspari-Cohn weights at a vector of finite distances, none of them negative."""
    weights = np.empty(len(distances))
    if len(distances):
        extension.neighbours_api.taper(distances, cutoff, weights)
    return weights
