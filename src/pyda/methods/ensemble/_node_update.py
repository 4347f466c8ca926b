"""One time's analysis on nodes, for EnKS and EnKS4DVar, which also moves earlier ensembles.

One solve moves the mean, and the LETKF shrinks the anomalies. But at each place the LETKF has only
members − 1 directions, and precise values can take the spread out of them all, while ρ∘P keeps
some. Then each member is moved by a solve of its own, with perturbed values.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pyda import kernels
from pyda._base._types import Array
from pyda.kernels._arrays import States, map_members, native
from pyda.kernels._extension import SUCCESS
from pyda.localization import Localizer, Locations, Taper
from pyda.localization._node_taper import NodeTaper
from pyda.methods.core._placement import Placement
from pyda.methods.ensemble._nodes import NodeRoot, at_nodes
from pyda.methods.ensemble._sampling import dealt_noise
from pyda.methods.ensemble._smoothing import Update
from pyda.problem._observations import Batch

# The share of the directions that the values may determine. On smooth random fields, the LETKF's
# spread is then 0.75 to 0.95 of that from perturbed values; at a share of 0.99 it is a third.
_MOST_DETERMINED = 0.65
_SAMPLE = 16  # places at which the share is measured; their upper quartile counts
_MEMBERS_AT_ONCE = 8


def node_update(
    node_taper: NodeTaper,
    localizer: Placement,
    ensemble: Array,
    predicted: Array,
    batch: Batch,
    rng: Generator,
) -> Update:
    """Return the analysis of a batch, given the members and the values that they predict."""
    where, misfits = localizer.where(batch), batch.misfit(predicted)
    images, scale = kernels.anomalies(misfits), 1 / math.sqrt(len(predicted) - 1)
    split, changes = localizer.split(ensemble, predicted, where), scale * images
    root = NodeRoot(node_taper, where, len(images), localizer.locations._has_global)
    root.use(changes, split)
    mean = root.fit(-misfits.mean(axis=0, keepdims=True))

    narrower, local = (
        at_nodes(localizer, node_taper),
        split.remainder(changes) if split else changes,
    )
    if _determined(narrower.taper, where, local) <= _MOST_DETERMINED:
        return _SquareRoot(narrower, where, images, root, scale * mean[0])

    noise = dealt_noise(predicted, batch, rng)
    innovations = (split.uncorrelated(noise) if split else noise) - images
    controls = np.empty((len(images), root.size))
    for start in range(0, len(images), _MEMBERS_AT_ONCE):
        some = slice(start, start + _MEMBERS_AT_ONCE)
        controls[some] = root.fit(innovations[some], roughly=True)
    controls += mean - controls.mean(axis=0)
    controls *= scale
    return _Perturbed(localizer.locations, root, controls)


def _determined(taper: Taper, where: Locations, changes: Array) -> float:
    """Return the LETKF's degrees of freedom for signal, as a share of members − 1.

    It is measured at the places of some of the values, so dense clusters are seldom missed.
    """
    if taper.is_global or not (placed := where._placed()):
        return 0.0  # the LETKF is exact
    sample, signals = placed[np.random.default_rng(0).integers(len(placed), size=_SAMPLE)], []
    weights = (taper if placed.has_pressure else taper.horizontal()).weights(placed, sample).tocsc()
    columns = np.flatnonzero(~where.is_global)
    for start, end in zip(weights.indptr[:-1], weights.indptr[1:], strict=True):
        near = changes[:, columns[weights.indices[start:end]]] * np.sqrt(weights.data[start:end])
        squares = np.maximum(np.linalg.eigvalsh(near @ near.T), 0)
        signals.append(np.sum(squares / (1 + squares)))
    return float(np.quantile(signals, 0.75)) / (len(changes) - 1)


@dataclass(frozen=True)
class _SquareRoot:
    """All members move by one control, and the LETKF shrinks their anomalies."""

    localizer: Localizer
    where: Locations
    images: Array  # the whitened anomalies of the predicted values
    root: NodeRoot
    control: Array

    def apply(self, ensemble: Array, out: Array | None = None) -> Array:
        def move(source: States, target: States) -> int:
            target[...] = source  # at no cost if they are the same
            self.root.increments(self.control, self.localizer.locations, target, add=True)
            return SUCCESS

        moved = map_members(move, native("ensemble", ensemble), out)
        zeros = np.zeros(len(self.where))
        return self.localizer.letkf(moved, self.images, zeros, zeros + 1, self.where, moved)


@dataclass(frozen=True)
class _Perturbed:
    """Each member moves by its own control."""

    locations: Locations
    root: NodeRoot
    controls: Array

    def apply(self, ensemble: Array, out: Array | None = None) -> Array:
        def move(source: States, target: States) -> int:
            for time in np.ndindex(source.shape[:-2]):
                before = source[time].copy()
                for member, control in enumerate(self.controls):
                    moves = self.root.increments(control, self.locations, before)
                    target[time][member] = before[member] + moves
            return SUCCESS

        return map_members(move, native("ensemble", ensemble), out)
