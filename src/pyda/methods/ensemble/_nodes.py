"""Localization on nodes: δx = Σₖ ψₖ ∘ (X wₖ), for En3DVar, En4DVar, EnKS and EnKS4DVar.

Each node k has its own weights wₖ on the members, with the prior cost ½ Σ |wₖ|². That is a square
root of ρ∘P, where ρ is the taper that the `NodeTaper` implies. One solve for all the weights moves
the mean, and the LETKF at nodes shrinks the anomalies. Neither forms pairs of entries.
"""

import math
import warnings
from copy import copy

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pyda import kernels
from pyda._base import _checks
from pyda._base._types import Array
from pyda.kernels._arrays import States, native
from pyda.kernels._local._moves import node_moves
from pyda.kernels._local._patches import Cells, Fit, Members, Weights
from pyda.localization import Locations
from pyda.localization._global import Split
from pyda.localization._node_taper import Blend, NodeTaper, Numbers
from pyda.methods.core._placement import Placement
from pyda.methods.core._window import Window
from pyda.optimize._conjugate_gradients import Solution, conjugate_gradients, row_products

LARGE = 5000  # entries, above which nodes are the default
_SOLVES_IN_CUTOFF = 3  # of the LETKF
PER_WEIGHT = 80  # bytes for one ψ: in a matrix, in its transpose, and in blocks for each
_MOST_ITERATIONS, _FOR_CONDITION = 5000, 10
_NOT_CONVERGED = (
    f"the solve on nodes did not converge in {_MOST_ITERATIONS} iterations, so the observations "
    "are fitted less closely than their errors ask. That happens when they are far more precise "
    "than the prior: use nodes=False, or thin them, or add an error of representation to their cov"
)
_MOST_DENSE = 4000  # values, whose matrix takes 128 MB
_ROWS_AT_ONCE = 4  # in a product with many rows, about so many cost as much as one alone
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
        self._factor: tuple[Array, bool] | None = None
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

    def fit(self, innovations: Array, *, roughly: bool = False) -> Array:
        """Return, for each row d, the control c that minimises ½|c|² + ½|G c − d|². G is `times`.

        Precise values need many iterations. If the values are few, the iterations end once they
        have cost as much as forming I + G Gᵀ would, and that is factored instead. `roughly`
        allows few values the same error as many, which is enough for a random draw.
        """
        m = innovations.shape[1]
        if self._factor is None:
            # A small innovation is fitted as closely, for its size, as a usual one.
            unknowns = np.minimum(min(m, self.size), row_products(innovations, innovations))
            tolerance = _ERROR * (1 if roughly else min(m / _MANY_VALUES, 1)) * np.sqrt(unknowns)
            most = _MOST_ITERATIONS if m > _MOST_DENSE else m // _ROWS_AT_ONCE + 1
            if m > self.size:
                found = self._among_weights(innovations, tolerance, most)
                controls = found.rows[:, : self.size]
            else:
                found = self._among_values(innovations, tolerance, most)
                controls = self.transpose(found.rows[:, :m])
            if found.converged:
                return controls
            if m > _MOST_DENSE:
                warnings.warn(_NOT_CONVERGED, RuntimeWarning, stacklevel=2)
                return controls
            system = self.covariance(np.eye(m))
            system.flat[:: m + 1] += 1 + m * np.finfo(float).eps * system.diagonal()  # definite
            self._factor = cho_factor(system.T, overwrite_a=True)
        return self.transpose(cho_solve(self._factor, innovations.T).T)

    def condition(self, innovation: Array) -> float:
        """Return the largest eigenvalue of the Hessian I + GᵀG, as a few iterations estimate it."""
        rounding = 1e-6 * float(np.linalg.norm(innovation))
        return self._among_values(innovation, rounding, _FOR_CONDITION).largest_eigenvalue()

    def _among_values(self, innovations: Array, tolerance: float | Array, most: int) -> Solution:
        """Run conjugate gradients on c = Gᵀ v, held as the shorter pair v and G Gᵀ v."""

        def hessian(pair: Array) -> Array:
            image = pair[:, innovations.shape[1] :]
            return pair + np.hstack([image, self.covariance(image)])

        right = np.hstack([innovations, self.covariance(innovations)])
        return conjugate_gradients(hessian, right, tolerance, most, _across, by_energy=True)

    def _among_weights(self, innovations: Array, tolerance: Array, most: int) -> Solution:
        """Run conjugate gradients on c, preconditioned by each node's own block of the Hessian."""
        if self._blocks is None:
            squares = Weights(self._weights._matrix.power(2))
            ones = np.ones(innovations.shape[1])
            self._blocks = Fit(self._members, squares, ones, _RIDGE, _SHIFT)
        blocks, explained = self._blocks, self._explained
        shared = np.linalg.inv(_SHIFT * np.eye(len(explained)) + explained @ explained.T)
        # With this factor the preconditioner exceeds I, so that a small residual bounds the error.
        factor = 2 / blocks._scales.min() + np.square(explained).sum()

        def paired(gradient: Array) -> Array:
            by_node = gradient[:, : self._local].reshape(len(gradient), -1, self._count)
            local = blocks.solve(by_node.swapaxes(0, 1)).swapaxes(0, 1).reshape(len(gradient), -1)
            step = [factor * local, factor * gradient[:, self._local :] @ shared]
            return np.hstack([*step, gradient])

        def hessian(pair: Array) -> Array:
            control = pair[:, : self.size]
            return paired(control + self.transpose(self.times(control)))

        right = paired(self.transpose(innovations))
        return conjugate_gradients(hessian, right, tolerance, most, _across, by_energy=True)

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
