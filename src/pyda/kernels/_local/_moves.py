"""Passes over whole ensembles that the methods on nodes would otherwise make on one thread."""

from typing import TYPE_CHECKING

import numpy as np

from pyda._base._types import Array, Indices
from pyda.kernels._arrays import States, routines
from pyda.kernels._extension import check
from pyda.kernels._threads import get_threads

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FEW_TO_SHARE = 2**17  # numbers


def copy_rows(source: States, target: States, factor: float = 1.0, skip: int = 0) -> None:
    """Put `factor` times the matrix `source` in the columns of `target` after the first `skip`."""
    if source.size > _FEW_TO_SHARE and get_threads() > 1:
        plain = source.flags.carray and target.flags.carray and source.dtype == target.dtype
        if plain and len(source) == len(target) and skip + source.shape[1] <= target.shape[1]:
            routines("local_api", target).copy(source.T, factor, skip, get_threads(), target.T)
            return
    if factor == 1:
        target[:, skip : skip + source.shape[1]] = source
    else:
        np.multiply(source, factor, out=target[:, skip : skip + source.shape[1]])


def node_moves(
    states: States,
    weights: Array,
    shared: Array,
    blend: "csr_array[np.float64]",
    sites: Indices,
    *,
    add: bool = False,
) -> Array:
    """Return the weighted sum of each entry's members, and with `add` move them by it in place.

    `states` is C-ordered, of shape (..., members, n). An entry's weights are `shared`, plus its
    site's row of `blend`, (sites, nodes), times `weights`, (nodes, members). They must sum to zero.
    The arguments are of pyda's own making, and are not checked.
    """
    members, n = states.shape[-2:]
    moves = np.empty((*states.shape[:-2], n))
    stack, rows = states.reshape(-1, members, n), (blend.indptr, blend.indices, blend.data)
    routine = routines("local_api", states).node_moves
    check(
        routine(
            weights.T, shared, *rows, sites, add, get_threads(), stack.T, moves.reshape(-1, n).T
        )
    )
    return moves
