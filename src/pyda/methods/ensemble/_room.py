"""The memory that each form of localization needs, estimated before the model runs.

The results are parts of `Method._memory_needs`: numbers of states, under the advice that would
save them.
"""

from collections.abc import Sequence

import numpy as np

from pyda.localization import Locations, Taper
from pyda.localization._node_taper import NodeTaper
from pyda.localization._tapers import _PER_PAIR
from pyda.methods.core._method import Method
from pyda.methods.core._placement import Placement
from pyda.methods.core._window import Window
from pyda.methods.ensemble._modulation import PER_MODE, Modes
from pyda.methods.ensemble._nodes import PER_WEIGHT, node_taper_for
from pyda.methods.ensemble._schur import PER_DENSE_ENTRY, is_sparse
from pyda.problem._observations import Batch

_FEW = 1000  # entries and values, whose pairs all fit in any memory
_SAMPLE = 128
_PER_STATE_WEIGHT = 24  # bytes for one ψ of the state, while its matrix is put together


def localizer_if_large(method: Method, window: Window) -> Placement | None:
    """Return the method's localizer, unless the problem is too small for its memory to matter."""
    if not method._localized or not (batches := largest(window)):
        return None
    small = max(window.space.size, batches[0].values.size) <= _FEW
    return None if small else method._localizer(window)


def largest(window: Window) -> list[Batch]:
    """Return a list of the batch with the most values, if there is one."""
    return sorted(filter(None, window.batches), key=lambda batch: batch.values.size)[-1:]


def on_nodes(
    node_taper: NodeTaper, localizer: Placement, batches: Sequence[Batch], members: int
) -> dict[str, int]:
    """Return the needs of one solve on nodes for all the values of `batches`."""
    where = localizer.where(*batches)
    size = _of_root(node_taper, localizer.taper, where, members) + 24 * members * len(where)
    size += _PER_STATE_WEIGHT * _weights(node_taper, node_taper.sites(localizer.locations)[0])
    return _as_states(localizer, "use fewer members, or fewer observations at once", size)


def covariance_on_nodes(
    node_taper: NodeTaper, localizer: Placement, members: int
) -> dict[str, int]:
    """Return the needs of an ensemble's covariance, localized on nodes."""
    size = _of_root(node_taper, localizer.taper, localizer.locations, members)
    return _as_states(localizer, "give a Gaussian prior and one window, or use En4DVar", size)


def modulated(
    modes: Modes, localizer: Placement, batches: Sequence[Batch], members: int
) -> dict[str, int]:
    """Return the needs of the taper's modes at the values. Those at the state are held already."""
    values = sum(batch.values.size for batch in batches)
    size = (PER_MODE * modes.at_state.horizontal.shape[1] + 32 * members) * values
    return _as_states(localizer, "use nodes=True, or a longer cutoff", size)


def schur(localizer: Placement, window: Window) -> dict[str, int]:
    """Return the needs of the tapered covariance of the largest batch."""
    (batch,) = largest(window)
    where = localizer.where(batch)
    pairs, m = _pairs(localizer.taper, where), len(where)
    sparse = is_sparse(localizer, batch, pairs / m**2)
    size = _PER_PAIR * pairs if sparse else PER_DENSE_ENTRY * m**2
    return _as_states(localizer, "use a shorter cutoff, or the LETKF", size)


def of_analysis(method: Method, nodes: bool | None, window: Window, members: int) -> dict[str, int]:
    """Return the needs of one localized analysis, on nodes or by Schur product."""
    if not (localizer := localizer_if_large(method, window)):
        return {}
    if node_taper := node_taper_for(nodes, localizer, window):
        return on_nodes(node_taper, localizer, largest(window), members)
    return schur(localizer, window)


def covariance(localizer: Placement) -> dict[str, int]:
    """Return the needs of ρ∘P as a sparse matrix, with a number for each pair of entries."""
    size = _PER_PAIR * _pairs(localizer.taper, localizer.locations)
    advice = "use a shorter cutoff, or a method that localizes on nodes, as En3DVar and En4DVar do"
    return _as_states(localizer, advice, size)


def _of_root(node_taper: NodeTaper, taper: Taper, places: Locations, members: int) -> float:
    """Return the bytes of a `NodeRoot` and its work arrays."""
    sites = node_taper.sites(places)[0]
    weights = _weights(node_taper, sites)
    # A node reaches half the cutoff, and so about a quarter of the sites that a site does.
    nodes = weights / max(_pairs(taper, sites) / len(sites) / 4, 1)
    return float(PER_WEIGHT * weights + members * (4 * len(places) + 8 * len(sites) + 16 * nodes))


def _weights(node_taper: NodeTaper, sites: Locations) -> float:
    """Return about how many ψ these sites have."""
    return float(np.count_nonzero(node_taper.near(_sample(sites))[1], axis=1).mean() * len(sites))


def _pairs(taper: Taper, places: Locations) -> float:
    """Return about how many pairs of these places are in reach of each other."""
    if not (places := places._placed()):
        return 0.0
    sample = _sample(places)
    found = sum(np.count_nonzero(weights) for _, weights in taper._weighted_pairs(sample, places))
    return int(found) * len(places) / len(sample)


def _sample(places: Locations) -> Locations:
    return places[np.random.default_rng(0).integers(len(places), size=_SAMPLE)]


def _as_states(localizer: Placement, advice: str, size: float) -> dict[str, int]:
    return {advice: round(size / 8 / len(localizer.locations))}
