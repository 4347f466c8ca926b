"""The LETKF, and the sweep over sites with sparse weights that the Schur update shares.

The formulas are in src/fortran/local/local_analysis.f90.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyda._base._checks import (
    ensemble_shape,
    finite_array,
    real_array,
    require,
    variances as positive_variances,
)
from pyda._base._types import Array
from pyda.kernels._analysis import overflow
from pyda.kernels._arrays import States, admissible, map_members, native, reject_members, routines
from pyda.kernels._extension import NOT_FINITE, SUCCESS, check, extension
from pyda.kernels._threads import get_threads, serial_blas

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# At most a few tenths of a second, after which Python can see Ctrl-C.
_OPERATIONS_PER_THREAD_AND_CALL = 2e9
# The work is done in float64, and its terms may be far larger than the result.
_WORK_MARGIN = 1e20
# For the matrices of the nodes that are held at once.
_NODE_BYTES = 2**25
_FEW_TO_ALIGN = 500  # values, for which finding a cache line costs more than it saves
# Up to so many, `letkf_at_nodes` sums the products of observations that share a place only once.
MOST_MEMBERS_BY_PLACE = 96


@dataclass(frozen=True)
class WeightRows:
    """Consecutive rows of a sparse matrix of weights, without the cost of making a SciPy array.

    Parameters
    ----------
    data, indices, indptr, shape
        As in `scipy.sparse.csr_array`.

    Examples
    --------
    >>> import numpy as np
    >>> from pyda import kernels
    >>> kernels.WeightRows(np.array([0.5]), np.array([2]), np.array([0, 1]), (1, 3)).shape
    (1, 3)
    """

    data: Array
    indices: NDArray[np.integer[Any]]
    indptr: NDArray[np.integer[Any]]
    shape: tuple[int, int]


class TrustedRows(WeightRows):
    """Weights of pyda's own making, in the Fortran's types, which need no check."""


Block: TypeAlias = "csr_array | WeightRows"
Weights: TypeAlias = "Block | Iterable[Block]"


padded_length: Callable[[int], int] = cache(extension.local_api.padded_length)


def letkf(
    ensemble: ArrayLike,
    predicted: ArrayLike,
    values: ArrayLike,
    variances: ArrayLike,
    weights: Weights,
    sites: ArrayLike | None = None,
    out: States | None = None,
) -> States:
    """Return the analysis of the local ensemble transform Kalman filter.

    Each site gets the analysis of `etkf`, with the observations' precisions times its weights.
    An entry whose weights are all zero stays exactly as it is.

    Parameters
    ----------
    ensemble : array_like, shape (members, n) or (times, members, n)
        The forecast. Entries that are NaN in every member pass through; all others are finite.
    predicted : array_like, shape (members, m)
        What each member predicts for the observations.
    values : array_like, shape (m,)
        The observations, none of them missing.
    variances : float or array_like of shape (m,)
        The variances of their errors, which are independent.
    weights : csr_array of shape (sites, m), or iterable of its consecutive blocks of rows
        Between 0 and 1. A block is a csr_array or a `WeightRows`.
    sites : array_like of int, shape (n,), optional
        Each entry's row of `weights`. By default every entry has its own.
    out : ndarray, optional
        Where to put the result. It may be `ensemble`. Bad input leaves it unchanged, unless the
        fault is in a later block of `weights`. An interruption leaves it partly analysed.

    Returns
    -------
    ndarray
        Of the same shape as `ensemble`.

    Examples
    --------
    >>> from scipy.sparse import csr_array
    >>> from pyda import kernels
    >>> forecast = [[-1, -1], [0, 0], [1, 1]]
    >>> weights = csr_array([[1.0], [0.0]])
    >>> kernels.letkf(forecast, [[-1], [0], [1]], [2.0], 1.0, weights).round(3)
    array([[ 0.293, -1.   ],
           [ 1.   ,  0.   ],
           [ 1.707,  1.   ]])
    """
    states = as_states(ensemble)
    members = states.shape[-2]
    whitened, innovation, distance = _whiten(members, predicted, values, variances)
    growth = 4 * members * (1 + distance)
    return sweep("letkf", (whitened, innovation), growth, states, weights, sites, out)


class NodeGroup(NamedTuple):
    """Some sites, and the nodes around them. It is of pyda's own making, and is not checked."""

    sites: NDArray[np.intp]
    corners: NDArray[np.int32]  # each site's nodes, shape (sites, an even number)
    shares: Array  # of the same shape; a site's sum to one, and its zeros come last
    nodes: int
    weights: Iterable[WeightRows]  # of the observations' places, at the nodes


def most_nodes(members: int, corners: int) -> int:
    """Return how many nodes a `NodeGroup` may have, if each site has so many `corners`."""
    return max(_NODE_BYTES // (8 * padded_length(members) ** 2), 4 * corners)


def letkf_at_nodes(
    ensemble: ArrayLike,
    predicted: ArrayLike,
    values: ArrayLike,
    variances: ArrayLike,
    groups: Iterable[NodeGroup],
    sites: ArrayLike | None,
    places: ArrayLike,
    out: States | None,
) -> States:
    """Do as `letkf`, but solve at nodes, and give each site a blend of their matrices.

    `places` gives each observation's column in the groups' weights.
    A site that is in none of the groups keeps its bits.
    """
    states = as_states(ensemble)
    members, n = states.shape[-2:]
    whitened, innovation, distance = _whiten(members, predicted, values, variances)
    api, width, growth = routines("local_api", states), len(whitened), 4 * members * (1 + distance)
    by_site, by_place = (
        _group(sites, n),
        _group(places if len(innovation) else None, len(innovation)),
    )

    room = np.empty((0, width, width))  # for every group's matrices, since new memory is slow

    def solve(group: NodeGroup) -> Array:
        nonlocal room
        if len(room) < group.nodes:
            room = _aligned((group.nodes, width, width))
        changes, done = room[: group.nodes], 0
        for block in group.weights:
            own = changes[done : done + block.shape[0]]
            if len(block.data):
                rows = block.indptr, block.indices, block.data, *by_place
                check(api.node_changes(whitened, innovation, *rows, members, get_threads(), own.T))
            else:
                own[...] = 0
            done += len(own)
        return changes

    def kernel(source: Array, target: Array) -> int:
        if not admissible(source, growth * (_WORK_MARGIN if source.itemsize == 8 else 1)):
            return NOT_FINITE
        if target is not source:
            target[...] = source
        for group in groups if source.size else ():
            blend = group.sites, group.corners.T, group.shares.T
            check(api.blend_nodes(solve(group).T, *blend, *by_site, get_threads(), target.T))
        return SUCCESS

    with serial_blas():
        return map_members(kernel, states, out)


def _aligned(shape: tuple[int, ...]) -> Array:
    """Return an empty array that starts on a cache line."""
    size = math.prod(shape)
    room = np.empty(size + 8)
    skip = -room.ctypes.data % 64 // 8
    return room[skip : skip + size].reshape(shape)


def _whiten(
    members: int, predicted: ArrayLike, values: ArrayLike, variances: ArrayLike
) -> tuple[Array, Array, float]:
    """Return the whitened anomalies, of shape (padded members, m), the innovation and its norm."""
    predicted, values = native("predicted", predicted), real_array("values", values)
    given = variances = real_array("variances", variances)
    if values.ndim != 1:
        raise ValueError(f"values must be a vector, but has shape {values.shape}")
    m = len(values)
    if predicted.shape != (members, m):
        raise ValueError(
            f"predicted must have shape ({members}, {m}) to match ensemble and values, "
            f"not {predicted.shape}"
        )
    if variances.ndim == 0:
        variances = np.full(m, variances)
    if variances.shape != (m,):
        raise ValueError(f"variances must be a scalar or have shape ({m},), not {variances.shape}")
    api = routines("local_api", predicted)
    width = padded_length(members)
    if m == 0:
        positive_variances("variances", given)
        return np.empty((width, 0)), values, 0.0

    whitened = (_aligned if m > _FEW_TO_ALIGN else np.empty)((m, width)).T
    innovation, norm, status = api.whiten(predicted.T, values, variances, get_threads(), whitened)
    if status == NOT_FINITE:
        positive_variances("variances", given)
        finite_array("values", values)
        reject_members("predicted", predicted, absent_allowed=False)
        raise overflow("variances")
    check(status)
    return whitened, innovation, norm


def as_states(ensemble: ArrayLike) -> States:
    """Return an ensemble or a trajectory, in its own precision."""
    states = native("ensemble", ensemble)
    ensemble_shape("ensemble", states.shape[1:] if states.ndim == 3 else states.shape)
    return states


def by_observation(name: str, value: ArrayLike, members: int | None = None) -> Array:
    """Return a copy of shape (padded members, m) in which each column is contiguous."""
    rows = finite_array(name, value)
    if rows.ndim != 2 or len(rows) == 0 or members not in (None, len(rows)):
        raise ValueError(f"{name} must have shape ({members or 'members'}, m), not {rows.shape}")
    columns = np.zeros((padded_length(len(rows)), rows.shape[1]), order="F")
    columns[: len(rows)] = rows
    return columns


def sparse_rows(block: Block, m: int) -> tuple[NDArray[np.int64], NDArray[np.int64], Array]:
    """Return the checked indptr, indices and data of weights for m observations."""
    if type(block) is TrustedRows and block.shape[1] == m:
        return block.indptr, block.indices, block.data  # type: ignore[return-value]
    if not isinstance(block, WeightRows) and getattr(block, "format", None) != "csr":
        raise TypeError(f"weights must be a scipy.sparse.csr_array, not {type(block).__name__}")
    if block.shape[1:] != (m,):
        raise ValueError(f"weights must have shape (sites, {m}), not {block.shape}")
    indptr, indices = _int64("indptr", block.indptr), _int64("indices", block.indices)
    data = real_array("weights", block.data)
    if indptr.shape == (block.shape[0] + 1,) and data.shape == indices.shape:
        if len(data) == 0 and not indptr.any():
            return indptr, indices, data
        if len(data) > 0 and extension.local_api.check_weights(indptr, indices, data, m):
            return indptr, indices, data
    require("weights.data", data, (data >= 0) & (data <= 1), "a weight must lie in [0, 1]")
    raise ValueError("weights is malformed: its indptr or its indices are out of range")


def sweep(
    name: str,
    observations: tuple[Array, Array],
    growth: float,
    states: States,
    weights: Weights,
    sites: ArrayLike | None,
    out: States | None,
) -> States:
    """Run a routine of local_api over all sites, a short run at a time.

    The routine's first arguments are `observations`. It magnifies the states by at most `growth`,
    which lets overflow be ruled out before anything is written.
    """
    members, n = states.shape[-2:]
    m = observations[0].shape[1]
    routine = getattr(routines("local_api", states), name)
    starts, entries = _group(sites, n)
    blocks: Iterable[Any] = [weights] if hasattr(weights, "shape") else weights

    def kernel(source: Array, target: Array) -> int:
        threads = get_threads()
        if not admissible(source, growth * (_WORK_MARGIN if source.itemsize == 8 else 1)):
            return NOT_FINITE
        pending, done = target is not source, 0
        for block in blocks:
            indptr, indices, data = sparse_rows(block, m)
            count = len(indptr) - 1
            if done + count >= len(starts) or (block is weights and count != len(starts) - 1):
                raise _wrong_rows(done + count, len(starts) - 1)
            if pending:
                target[...], pending = source, False
            if len(data) and source.size:
                rows = (starts[done + count] - starts[done]) * (source.size // (members * n))
                operations = members**2 * (20.0 * members * count + len(data) + rows)
                run = threads * max(4, int(count * _OPERATIONS_PER_THREAD_AND_CALL / operations))
                for first in range(0, count, run):
                    stop = min(first + run, count) + 1
                    pairs = indptr[first:stop], indices, data
                    groups = starts[done + first : done + stop], entries
                    check(routine(*observations, *pairs, *groups, threads, target.T))
            done += count
        if done != len(starts) - 1:
            raise _wrong_rows(done, len(starts) - 1)
        return SUCCESS

    with serial_blas():
        return map_members(kernel, states, out)


def _group(sites: ArrayLike | None, n: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return where each site's entries start, and the entries in order of site."""
    if sites is None:
        starts = np.arange(n + 1, dtype=np.int64)
        return starts, starts[:n]
    sites = _int64("sites", sites)
    if sites.shape != (n,):
        raise ValueError(f"sites must have shape ({n},) to match ensemble, not {sites.shape}")
    starts, entries, valid = extension.local_api.group(sites, max(int(sites.max()), 0) + 2)
    if not valid:
        require("sites", sites, sites >= 0, "it must be a row of weights")
    return starts, entries


def _int64(name: str, value: ArrayLike) -> NDArray[np.int64]:
    array = np.asarray(value)
    if array.dtype.kind not in "iu" or array.ndim != 1:
        raise TypeError(f"{name} must be a vector of integers")
    return np.ascontiguousarray(array, dtype=np.int64)


def _wrong_rows(rows: int, sites: int) -> ValueError:
    return ValueError(f"weights has {rows} rows, but the entries are at {sites} sites")
