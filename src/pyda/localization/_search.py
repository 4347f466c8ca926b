"""Searches among rows of coordinates: for repeats, and for close pairs."""

from collections.abc import Iterator

import numpy as np

from pyda._checks import Array, Indices

_PAIRS_PER_CHUNK = 2**18


def distinct_rows(table: Array) -> tuple[Indices, Indices]:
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


def pairs_within(
    points: Array, others: Array, period: Array, radius: float
) -> Iterator[tuple[Indices, Indices, Indices, Array]]:
    """Yield the rows, row pointers, indices and distances of the close pairs, in chunks."""
    from scipy.spatial import KDTree

    box = np.where(period < np.inf, period, 0.0)
    tree = KDTree(others, boxsize=box)
    ends = np.cumsum(tree.query_ball_point(points, radius, return_length=True))
    start = 0
    while start < len(points):
        limit = _PAIRS_PER_CHUNK + (ends[start - 1] if start else 0)
        stop = max(start + 1, int(np.searchsorted(ends, limit, side="right")))
        pairs = KDTree(points[start:stop], boxsize=box).sparse_distance_matrix(
            tree, radius, output_type="ndarray"
        )
        pairs = pairs[np.argsort(pairs["i"], kind="stable")]
        indptr = np.searchsorted(pairs["i"], np.arange(stop - start + 1))
        yield np.arange(start, stop), indptr, pairs["j"].copy(), pairs["v"].copy()
        start = stop
