"""The ensemble 3D-Var filters of Leng, Song, Yin and Cao (2013), whose equation numbers these are.

With A the anomalies over √(members − 1) and Y their whitened images under the operator, as rows,
C = Y Yᵀ and D = Yᵀ Y. The four methods solve for the same increment in different variables.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from pyda import kernels
from pyda._base._types import Array
from pyda.localization import Taper
from pyda.localization._global import Split
from pyda.localization._node_taper import NodeTaper
from pyda.methods.core._differences import Differences
from pyda.methods.core._method import require_independent_errors
from pyda.methods.core._placement import Placement
from pyda.methods.core._window import Window
from pyda.methods.ensemble import _room
from pyda.methods.ensemble._modulation import ENERGY, check_energy, modes_of
from pyda.methods.ensemble._nodes import at_nodes, check_setting, node_taper_for
from pyda.methods.ensemble._schur import SchurGain
from pyda.methods.ensemble._sequential import AnalysisStep
from pyda.methods.filters._ensemble_kalman import square_root_update
from pyda.methods.var3d._method import Variational3D
from pyda.methods.variational._cost import Iterate
from pyda.methods.variational._member_weights import MemberWeights, ModulatedWeights, NodeWeights
from pyda.optimize._conjugate_gradients import row_products
from pyda.problem import Prior
from pyda.problem._observations import Batch

Sensitivity: TypeAlias = Callable[[Iterate], Array]

# Central differences leave errors of about 1e-9 in Y, which must not count as directions.
_RANK_TOLERANCE = 1e-8


@dataclass(frozen=True, kw_only=True)
class _Ensemble3DVar(Variational3D):
    @property
    def _chunked_update(self) -> Literal["transform"] | None:
        return None if self._localized else "transform"

    @abstractmethod
    def _formulate(
        self, root: Array, changes: Sensitivity, batch: Batch, step: AnalysisStep
    ) -> MemberWeights:
        """Return the method's form of the cost."""

    def _update(self, ensemble: Array, predicted: Array, batch: Batch, step: AnalysisStep) -> None:
        instant = step.window.at(batch)
        mean, spread = kernels.moments(ensemble)
        differences = Differences(instant, spread, central=True)
        root = kernels.anomalies(ensemble) / np.sqrt(len(ensemble) - 1)

        def changes(iterate: Iterate) -> Array:
            state = iterate.trajectory[0]
            return batch.cov.whiten(differences.observations(batch, state, root, spread)[1])

        formulation = self._formulate(root, changes, batch, step)
        analysis = self._minimize(instant, mean, formulation, step)
        images = batch.cov.root(formulation.changes) * np.sqrt(len(ensemble) - 1)
        self._shrink(ensemble, images - images.mean(axis=0), batch, step)
        ensemble += analysis - mean

    def _shrink(self, ensemble: Array, images: Array, batch: Batch, step: AnalysisStep) -> None:
        """Multiply the anomalies by (I + C)^(-½), the inverse Hessian's root: (17) and (31)."""
        square_root_update(ensemble, images, np.zeros(images.shape[1]), batch, step.localizer)


def _spectrum(changes: Array) -> tuple[Array, Array, Array]:
    """Return U, s and V of Y = U s V, on its range."""
    left, singular, right = np.linalg.svd(changes, full_matrices=False)
    kept = singular > _RANK_TOLERANCE * min(singular[0], 1)
    return left[:, kept], singular[kept], right[kept]


@dataclass(frozen=True, kw_only=True)
class En3DVar(_Ensemble3DVar):
    """3D-Var on the members' weights, by conjugate gradients: the cost (10), of Hessian I + C.

    A nonlinear operator is linearised again at each iterate. `Result.condition_numbers` holds the
    Hessian's condition number at each time.

    Parameters
    ----------
    members, inflation, reject, bounds
        As for `EnKF`.
    localization : Taper, optional
        Modulates the members by the taper's leading eigenvectors, or weights them on nodes. The
        LETKF updates the anomalies.
    nodes : bool, optional
        Whether to localize on nodes, which is far cheaper for a large state. That is the default
        above 5000 entries, if the taper and the observations allow it. False gives the paper's
        form.
    energy : float, default 0.9
        The share of the taper's trace that those eigenvectors hold. Any other value implies
        ``nodes=False``.
    max_iterations : int, default 100
        For each analysis.
    tolerance : float, default 1e-11
        Converged once a step would lower J by less than this for each observed value.

    Examples
    --------
    >>> import pyda
    >>> seen = pyda.Observation(values=[4.0], cov=1.0)
    >>> pyda.analyze([[-1.0], [0.0], [1.0]], seen, pyda.En3DVar()).round(3).ravel()
    array([1.293, 2.   , 2.707])
    """

    localization: Taper | None = None
    nodes: bool | None = None
    energy: float = ENERGY

    def __post_init__(self) -> None:
        super().__post_init__()
        check_setting(self.nodes, self.localization)
        check_energy(self.energy, self.nodes)

    def _check_localized(self, window: Window, localizer: Placement) -> None:
        super()._check_localized(window, localizer)
        require_independent_errors(self, window)
        if not self._node_taper(window, localizer):
            modes_of(localizer, self.energy)

    def _memory_needs(self, window: Window, prior: Prior) -> dict[str, int]:
        needs, members = super()._memory_needs(window, prior), self._members(prior)
        if not (localizer := _room.localizer_if_large(self, window)):
            return needs
        batches = _room.largest(window)
        if node_taper := self._node_taper(window, localizer):
            return needs | _room.on_nodes(node_taper, localizer, batches, members)
        return needs | _room.modulated(
            modes_of(localizer, self.energy), localizer, batches, members
        )

    def _node_taper(self, window: Window, localizer: Placement | None) -> NodeTaper | None:
        return node_taper_for(self.nodes, localizer, window) if self.energy == ENERGY else None

    def _formulate(
        self, root: Array, changes: Sensitivity, batch: Batch, step: AnalysisStep
    ) -> MemberWeights:
        if step.localizer is None:
            return _Weights(root, changes)
        where = step.localizer.where(batch)
        if node_taper := self._node_taper(step.window, step.localizer):
            return NodeWeights(root, changes, step.localizer, where, node_taper)
        return ModulatedWeights(root, changes, step.localizer, where, self.energy)

    def _shrink(self, ensemble: Array, images: Array, batch: Batch, step: AnalysisStep) -> None:
        if step.localizer and (node_taper := self._node_taper(step.window, step.localizer)):
            zeros = np.zeros(images.shape[1])
            square_root_update(ensemble, images, zeros, batch, at_nodes(step.localizer, node_taper))
        else:
            super()._shrink(ensemble, images, batch, step)


class _Weights(MemberWeights):
    def descend(self, control: Array, misfit: Array) -> Array:
        self._first_gradient = 0.0  # the system is small: refine at every step
        step = super().descend(control, misfit)
        self.condition = 1 + float(np.linalg.norm(self.changes, 2)) ** 2
        return step


@dataclass(frozen=True, kw_only=True)
class MLEF(_Ensemble3DVar):
    """The maximum likelihood ensemble filter (Zupanski 2005): the nonlinear cost (19).

    Its variable is preconditioned by (I + C)^(-½) at the background, so the Hessian is the
    identity there, and everywhere if the operator is linear.

    Parameters
    ----------
    members, inflation, reject, bounds, max_iterations, tolerance
        As for `En3DVar`.

    Examples
    --------
    >>> import numpy as np
    >>> import pyda
    >>> winds = np.array([3.0, 4.0]) + pyda.Gaussian([0, 0], 1.0).sample(20, rng=0)
    >>> speed = pyda.Observation(values=[7.0], cov=1e-4, operator=lambda x: np.hypot(*x.T))
    >>> np.hypot(*pyda.analyze(winds, speed, pyda.MLEF()).mean(axis=0)).round(2)
    np.float64(7.0)
    """

    def _formulate(
        self, root: Array, changes: Sensitivity, batch: Batch, step: AnalysisStep
    ) -> MemberWeights:
        return _HessianPreconditioned(root, changes)


class _HessianPreconditioned(MemberWeights):
    """w = ζ (I + C₀)^(-½), as in (18)."""

    _preconditioner: Array | None = None

    def descend(self, control: Array, misfit: Array) -> Array:
        if self._preconditioner is None:
            left, singular, _ = _spectrum(self.changes)
            change = 1 / np.hypot(1, singular) - 1
            self._preconditioner = np.eye(self.size) + left * change @ left.T
        root = self._preconditioner
        image = root @ self.changes
        hessian, gradient = root @ root + image @ image.T, control @ root + misfit @ image.T  # (20)
        eigenvalues, vectors = np.linalg.eigh(hessian)
        self.condition = float(eigenvalues[-1] / eigenvalues[0])
        return np.asarray(-(gradient @ vectors / eigenvalues) @ vectors.T @ root)


@dataclass(frozen=True, kw_only=True)
class En3DPOS(_Ensemble3DVar):
    """Ensemble 3D-Var in observation space: the cost (26) in u, where δx = P Hᵀ u.

    Its Hessian D + D² is singular for most sizes, so it is solved, and its condition number
    reported, on its range. That number is far larger than the other methods'.

    Parameters
    ----------
    members, inflation, reject, bounds, max_iterations, tolerance
        As for `En3DVar`.

    Examples
    --------
    >>> import pyda
    >>> seen = pyda.Observation(values=[4.0], cov=1.0)
    >>> pyda.analyze([[-1.0], [0.0], [1.0]], seen, pyda.En3DPOS()).round(3).ravel()
    array([1.293, 2.   , 2.707])
    """

    def _formulate(
        self, root: Array, changes: Sensitivity, batch: Batch, step: AnalysisStep
    ) -> MemberWeights:
        return _ObservationSpace(root, changes)


class _ObservationSpace(MemberWeights):
    def descend(self, control: Array, misfit: Array) -> Array:
        left, singular, right = _spectrum(self.changes)
        # In the eigenvectors of D, the gradient (27) is (D + D²) u − D d.
        hessian, innovation = singular**2 + singular**4, (self.observe(control) - misfit) @ right.T
        u = singular**2 * innovation / hessian
        if singular.size:
            self.condition = float(hessian[0] / hessian[-1])
        return np.asarray((u * singular) @ left.T - control)


@dataclass(frozen=True, kw_only=True)
class EnPSAS(_Ensemble3DVar):
    """The ensemble physical-space analysis: the dual cost (36), whose Hessian is the identity.

    Parameters
    ----------
    localization : Taper, optional
        Multiplies the ensemble's covariances, entry by entry.
    members, inflation, reject, bounds, max_iterations, tolerance
        As for `En3DVar`.

    Examples
    --------
    >>> import pyda
    >>> seen = pyda.Observation(values=[4.0], cov=1.0)
    >>> pyda.analyze([[-1.0], [0.0], [1.0]], seen, pyda.EnPSAS()).round(3).ravel()
    array([1.293, 2.   , 2.707])
    """

    localization: Taper | None = None

    def _memory_needs(self, window: Window, prior: Prior) -> dict[str, int]:
        needs, localizer = (
            super()._memory_needs(window, prior),
            _room.localizer_if_large(self, window),
        )
        return needs | _room.schur(localizer, window) if localizer else needs

    def _formulate(
        self, root: Array, changes: Sensitivity, batch: Batch, step: AnalysisStep
    ) -> MemberWeights:
        if step.localizer is None:
            return _Dual(root, changes)
        return _LocalizedDual(root, changes, batch, step.localizer)

    def _shrink(self, ensemble: Array, images: Array, batch: Batch, step: AnalysisStep) -> None:
        """Subtract the square-root gain times the anomalies' images, in place of (39)."""
        if step.localizer:
            split = step.localizer.split(ensemble, images, step.localizer.where(batch))
            gain = SchurGain(step.localizer, images, batch, split)
            solved = gain.function(_root_gain, batch.cov.whiten(images))
            gain.update(-solved).apply(ensemble, out=ensemble)
        else:
            left, singular, _ = _spectrum(batch.cov.whiten(images) / np.sqrt(len(images) - 1))
            loss = singular**2 * _root_gain(singular**2)
            ensemble -= (left * loss) @ (left.T @ kernels.anomalies(ensemble))


def _root_gain(eigenvalue: Array) -> Array:
    return np.asarray(1 / (1 + eigenvalue + np.sqrt(1 + eigenvalue)))


class _Dual(MemberWeights):
    condition = 1.0  # by (36)

    def descend(self, control: Array, misfit: Array) -> Array:
        left, singular, right = _spectrum(self.changes)
        theta = (self.observe(control) - misfit) @ right.T / np.hypot(1, singular)  # (37)
        return np.asarray((theta / np.hypot(1, singular) * singular) @ left.T - control)  # (35)


class _LocalizedDual(MemberWeights):
    """The control holds the products uⱼ Yₗⱼ, which the taper spreads into local member weights."""

    condition = 1.0  # by (36)
    approximate = True

    def __init__(
        self, root: Array, sensitivity: Sensitivity, batch: Batch, localizer: Placement
    ) -> None:
        super().__init__(root, sensitivity)
        self._batch, self._localizer = batch, localizer
        self._where = localizer.where(batch)
        self._taper = localizer.taper.weights(self._where, self._where)
        self.size = len(root) * len(self._where)
        self._split: Split | None = None

    def dot(self, a: Array, b: Array) -> Array:
        return row_products(a, self._spread(b).reshape(1, -1))

    def increment(self, controls: Array) -> Array:
        products, shared = self._parts(controls)
        total = shared @ self.root
        localizer = self._localizer
        for rows, weights in localizer.taper.weight_chunks(localizer.locations, self._where):
            total[rows] += row_products(weights @ products, self.root[:, rows].T)
        return total[None]

    def linearize(self, iterate: Iterate) -> None:
        super().linearize(iterate)
        self._images = self._batch.cov.root(self.changes)
        if self._split is None:  # only once, so that a control keeps its meaning
            self._split = self._localizer.split(self.root, self._images, self._where)

    def observe(self, controls: Array) -> Array:
        return self._batch.cov.whiten(row_products(self._spread(controls), self._images.T)[None])

    def transpose(self, misfits: Array) -> Array:
        return (self._images * self._batch.cov._whiten_transpose(misfits)).T.reshape(1, -1)

    def descend(self, control: Array, misfit: Array) -> Array:
        anomalies = self._images * np.sqrt(len(self.root) - 1)
        gain = SchurGain(self._localizer, anomalies, self._batch, self._split)
        return self.transpose(gain.solve(self.observe(control) - misfit)) - control  # (38)

    def _spread(self, controls: Array) -> Array:
        products, shared = self._parts(controls)
        spread = np.asarray(self._taper @ products)
        return spread * ~self._where.is_global[:, None] + shared if self._split else spread

    def _parts(self, controls: Array) -> tuple[Array, Array]:
        """Return the products that the taper spreads, and the weights that act everywhere."""
        products = controls.reshape(-1, len(self.root))
        if self._split is None:
            return products, np.zeros(len(self.root))
        local = self._split.remainder(products.T) * ~self._where.is_global
        return local.T, self._split.explained(products.sum(axis=0))
