"""Localization on nodes: δx = Σₖ ψₖ ∘ (X wₖ), for En3DVar, En4DVar, EnKS and EnKS4DVar.

Each node k has its own weights wₖ on the members, with the prior cost ½ Σ |wₖ|². That is a square
root of ρ∘P, where ρ is the taper that the `NodeTaper` implies. One solve for all the weights moves
the mean, and the LETKF at nodes shrinks the anomalies. Neither forms pairs of entries.
"""

import math
import warnings
from copy import copy
from dataclasses import dataclass

import numpy as np

from pyda import kernels
from pyda._base import _checks
from pyda._base._types import Array
from pyda.kernels._arrays import States, map_members, native
from pyda.kernels._extension import SUCCESS
from pyda.kernels._local._moves import node_moves
from pyda.kernels._local._patches import Cells, Fit, Members, Weights
from pyda.localization import Localizer, Locations
from pyda.localization._global import Split
from pyda.localization._node_taper import Blend, NodeTaper, Numbers
from pyda.methods.core._placement import Placement
from pyda.methods.core._window import Window
from pyda.optimize._conjugate_gradients import Solution, conjugate_gradients, row_products
from pyda.problem._observations import Batch

LARGE = 5000  # entries, above which nodes are the default
_SOLVES_IN_CUTOFF = 3  # of the LETKF
PER_WEIGHT = 80  # bytes for one ψ: in a matrix, in its transpose, and in blocks for each
_MOST_ITERATIONS, _FOR_CONDITION = 5000, 10
# The error allowed in a solve of so many values, as a fraction of the posterior's spread. It is
# overestimated about twice, and like the sampling error of 100 members. Fewer values get less.
_ERROR, _MANY_VALUES = 0.2, 100_000
# A node's block has this for the prior's I, so that nodes with few values are left as they are.
_SHIFT, _RIDGE = 30.0, 1e-6
# The share of each variance that an ensemble prior's B leaves uncorrelated, so that J is finite.
_NUGGET = 0.01


def check_setting(nodes: object, taper: object) -> None:
    """Raise unless `nodes` is a valid setting beside this `localization`."""
    if nodes is not None and _checks.flag("nodes", nodes) and taper is None:
        raise ValueError("nodes=True needs a localization, as pyda.GaspariCohn(8)")


def node_taper_for(
    nodes: bool | None, localizer: Placement | None, window: Window
) -> NodeTaper | None:
    """Return the taper on nodes, if the setting or by default the state's size calls for it."""
    if nodes is None and window.space.size - window.space.equivalents <= LARGE:
        return None
    if localizer is None or not (nodes or nodes is None):
        return None
    if localizer._node_taper is None:
        own = localizer.locations[: -localizer.equivalents] if localizer.equivalents else None
        localizer._node_taper = NodeTaper(localizer.taper, own or localizer.locations)
    node_taper = localizer._node_taper
    obstacle = node_taper.obstacle
    for batch in filter(None, window.batches):
        if not (obstacle or batch.independent):
            obstacle = f"the observations' cov is not diagonal at time {batch.time:g}"
    if obstacle and nodes:
        raise ValueError(f"nodes=True cannot be used, because {obstacle}: leave nodes out")
    return None if obstacle else node_taper


def _laid_out(blend: Blend) -> tuple[Numbers, Weights, Cells]:
    nodes, psi, site_of_place = blend
    return nodes, Weights(psi.T.tocsr()), Cells(site_of_place, psi.shape[0])


class NodeRoot:
    """The map from a control, which holds the weights of the nodes near `places`, to δx there.

    If anything is global, the nodes weight only the remainder of the members' `Split`. One more
    weight for each member acts, everywhere alike, on the part that is explained.
    """

    def __init__(
        self, node_taper: NodeTaper, places: Locations, members: int, has_global: bool
    ) -> None:
        self._node_taper, self._count = node_taper, members
        self._nodes, self._weights, self._cells = node_taper.recall(places, _laid_out, PER_WEIGHT)
        self._local = len(self._nodes) * self._count
        self.size = self._local + members * (has_global or places._has_global)

    def use(self, rows: Array, split: Split | None) -> None:
        """Take X, of shape (members, places). This comes before any product."""
        self._split = split
        self._blocks: Fit | None = None
        self._members = Members(self._cells, split.remainder(rows) if split else rows)
        self._explained = split.explained(rows) if split else rows[:0]

    def times(self, controls: Array) -> Array:
        """Return δx for each control: from shape (R, size) to (R, places)."""
        local, shared = np.split(controls, [self._local], axis=1)
        by_node = local.reshape(len(controls), -1, self._count).swapaxes(0, 1)
        result = self._members.blend(self._weights, by_node)
        return result + shared @ self._explained if self._split else result

    def transpose(self, vectors: Array) -> Array:
        """Return the transpose of `times`: from shape (R, places) to (R, size)."""
        local = self._members.gather(self._weights, vectors).swapaxes(0, 1)
        return np.hstack([local.reshape(len(vectors), -1), vectors @ self._explained.T])

    def covariance(self, vectors: Array) -> Array:
        """Return ρ∘(XᵀX) times each row, which is `times` after `transpose`."""
        result = self._members.covariance(self._weights, vectors)
        return result + vectors @ self._explained.T @ self._explained if self._split else result

    def fit(self, innovation: Array) -> Array:
        """Return the control c that minimises ½|c|² + ½|G c − innovation|², where G is `times`."""
        m = innovation.shape[1]
        # A small innovation is fitted as closely, for its size, as a usual one.
        unknowns = min(m, self.size, float(row_products(innovation, innovation)[0]))
        tolerance = _ERROR * min(m / _MANY_VALUES, 1) * math.sqrt(unknowns)
        if m > self.size:
            found = self._among_weights(innovation, tolerance)
            control = found.rows[:, : self.size]
        else:
            found = self._among_values(innovation, tolerance, _MOST_ITERATIONS)
            control = self.transpose(found.rows[:, :m])
        if not found.converged:
            warnings.warn(
                f"the solve on nodes did not converge in {_MOST_ITERATIONS} iterations, so the "
                "observations are fitted less closely than their errors ask. That happens when "
                "they are far more precise than the prior: use the LETKF, or nodes=False",
                RuntimeWarning,
                stacklevel=2,
            )
        return control

    def condition(self, innovation: Array) -> float:
        """Return the largest eigenvalue of the Hessian I + GᵀG, as a few iterations estimate it."""
        rounding = 1e-6 * float(np.linalg.norm(innovation))
        return self._among_values(innovation, rounding, _FOR_CONDITION).largest_eigenvalue()

    def _among_values(self, innovation: Array, tolerance: float, iterations: int) -> Solution:
        """Run conjugate gradients on c = Gᵀ v, held as the shorter pair v and G Gᵀ v."""

        def hessian(pair: Array) -> Array:
            image = pair[:, innovation.size :]
            return pair + np.hstack([image, self.covariance(image)])

        right = np.hstack([innovation, self.covariance(innovation)])
        return conjugate_gradients(hessian, right, tolerance, iterations, _across, by_energy=True)

    def _among_weights(self, innovation: Array, tolerance: float) -> Solution:
        """Run conjugate gradients on c, preconditioned by each node's own block of the Hessian."""
        if self._blocks is None:
            squares = Weights(self._weights._matrix.power(2))
            self._blocks = Fit(self._members, squares, np.ones(innovation.size), _RIDGE, _SHIFT)
        blocks, explained = self._blocks, self._explained
        shared = np.linalg.inv(_SHIFT * np.eye(len(explained)) + explained @ explained.T)
        # With this factor the preconditioner exceeds I, so that a small residual bounds the error.
        factor = 2 / blocks._scales.min() + np.square(explained).sum()

        def paired(gradient: Array) -> Array:
            local = blocks.solve(gradient[:, : self._local].reshape(-1, 1, self._count))
            step = [factor * local.reshape(1, -1), factor * gradient[:, self._local :] @ shared]
            return np.hstack([*step, gradient])

        def hessian(pair: Array) -> Array:
            control = pair[:, : self.size]
            return paired(control + self.transpose(self.times(control)))

        right = paired(self.transpose(innovation))
        return conjugate_gradients(
            hessian, right, tolerance, _MOST_ITERATIONS, _across, by_energy=True
        )

    def increments(
        self, control: Array, locations: Locations, ensembles: States, *, add: bool = False
    ) -> Array:
        """Return δx at the state's locations, where X is the anomalies of `ensembles`.

        Their shape is (..., members, n). With `add` they are C-ordered, and are moved in place.
        """
        by_node, shared = control[: self._local].reshape(-1, self._count), np.zeros(self._count)
        if split := self._split:
            by_node = np.ascontiguousarray(split.remainder(by_node.T).T)
            shared = split.explained(control[self._local : self.size])
        nodes, psi, site_of_entry = self._node_taper.at_state(locations)
        _, theirs, ours = np.intersect1d(nodes, self._nodes, True, return_indices=True)
        weights = np.zeros((len(nodes), self._count))
        weights[theirs] = (by_node - by_node.mean(axis=1, keepdims=True))[ours]
        states = native("ensemble", ensembles)
        return node_moves(states, weights, shared, psi, site_of_entry, add=add)


def at_nodes(localizer: Placement, node_taper: NodeTaper) -> Placement:
    """Return the localizer whose LETKF updates the anomalies, by solves at nodes.

    Under ρ∘P a value lowers a distant variance in proportion to ρ², and in the LETKF to its taper.
    So that taper is ρ². With ρ itself the spread would be too small for the mean beside it.
    """
    narrower = copy(localizer)
    narrower.taper = node_taper.squared()
    spacing = narrower.taper.cutoff / _SOLVES_IN_CUTOFF
    return narrower._on_nodes(spacing if spacing < math.inf else None)


@dataclass(frozen=True)
class NodeUpdate:
    """One time's analysis on nodes, which can also move an earlier ensemble or a stack of them."""

    localizer: Localizer
    where: Locations
    images: Array  # the whitened anomalies of the predicted values
    root: NodeRoot
    control: Array

    @classmethod
    def of(
        cls,
        node_taper: NodeTaper,
        localizer: Placement,
        ensemble: Array,
        predicted: Array,
        batch: Batch,
    ) -> "NodeUpdate":
        """Return the analysis of a batch, given the members and the values that they predict."""
        where, misfits = localizer.where(batch), batch.misfit(predicted)
        images, scale = kernels.anomalies(misfits), 1 / math.sqrt(len(predicted) - 1)
        root = NodeRoot(node_taper, where, len(images), localizer.locations._has_global)
        root.use(scale * images, localizer.split(ensemble, predicted, where))
        control = root.fit(-misfits.mean(axis=0, keepdims=True))
        return cls(at_nodes(localizer, node_taper), where, images, root, scale * control[0])

    def apply(self, ensemble: Array, out: Array | None = None) -> Array:
        def move(source: States, target: States) -> int:
            target[...] = source  # at no cost if they are the same
            self.root.increments(self.control, self.localizer.locations, target, add=True)
            return SUCCESS

        moved, zeros = (
            map_members(move, native("ensemble", ensemble), out),
            np.zeros(len(self.where)),
        )
        return self.localizer.letkf(moved, self.images, zeros, zeros + 1, self.where, moved)


class NodeCovariance:
    """The B that an ensemble prior stands for: ρ∘P, with 1% of each variance made uncorrelated."""

    def __init__(self, node_taper: NodeTaper, localizer: Placement, ensemble: Array) -> None:
        rows = kernels.anomalies(ensemble)
        spread = kernels.moments(ensemble)[1]
        self._scale = np.divide(
            1 / math.sqrt(_NUGGET), spread, out=np.zeros_like(spread), where=spread > 0
        )
        rows *= self._scale * math.sqrt((1 - _NUGGET) / (len(rows) - 1))
        split = localizer.split(ensemble, ensemble[:, :0], localizer.locations[:0])
        self._root = NodeRoot(node_taper, localizer.locations, len(rows), bool(split))
        self._root.use(rows, split)

    def whiten(self, increments: Array) -> Array:
        """Return vectors whose squared lengths are twice the increments' background cost.

        Each holds the nodes' weights and the uncorrelated rest that make up its increment at the
        least cost.
        """
        whitened = []
        for row in np.atleast_2d(increments)[:, None] * self._scale:
            control = self._root.fit(row)
            whitened.append(np.append(control, row - self._root.times(control)))
        return np.reshape(whitened, (*increments.shape[:-1], -1))


def _across(a: Array, b: Array) -> Array:
    """Return the inner product of pairs, each of a vector and its image under the metric."""
    half = a.shape[1] // 2
    return row_products(a[:, :half], b[:, half:])
