"""En4D-Var (Liu, Xiao and Wang 2008), whose equation numbers these are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pyda import kernels
from pyda._base import _checks
from pyda._base._types import Array
from pyda.covariance import CovarianceLike
from pyda.kernels._local._moves import copy_rows
from pyda.localization import Taper
from pyda.localization._node_taper import NodeTaper
from pyda.methods.core._method import Estimate, require_independent_errors
from pyda.methods.core._placement import Placement
from pyda.methods.core._square_root import mean_of
from pyda.methods.core._window import Window
from pyda.methods.ensemble import _room
from pyda.methods.ensemble._modulation import ENERGY, check_energy, modes_of
from pyda.methods.ensemble._nodes import at_nodes, check_setting, node_taper_for
from pyda.methods.ensemble4d._method import StrongMethod, with_true_cost
from pyda.methods.variational._background import Background
from pyda.methods.variational._control import ControlSolver, Formulation
from pyda.methods.variational._cost import Cost, Iterate
from pyda.methods.variational._incremental import Incremental, Persistence
from pyda.methods.variational._member_weights import MemberWeights, ModulatedWeights, NodeWeights
from pyda.methods.variational._snapshots import Snapshots, posterior_of_members
from pyda.problem import Prior


@dataclass(frozen=True, kw_only=True)
class En4DVar(StrongMethod):
    """Incremental 4D-Var in which one run of the ensemble replaces the tangent and adjoint models.

    The ETKF, or with localization the LETKF, updates the anomalies, so that windows can be cycled.

    Parameters
    ----------
    members, window, inflation, reject, tolerance, max_runs
        As for `EnKS4DVar`.
    localization : Taper, optional
        Localizes the ensemble's covariance: on nodes, or by multiplying the members by the taper's
        leading eigenvectors. With one iteration, the increment is then added at every time. A model
        run from a localized increment would be unbalanced, and radiate waves.
    nodes : bool, optional
        Whether to localize on nodes, which is far cheaper for a large state. That is the default
        above 5000 entries, if the taper and the observations allow it. False gives the paper's
        form.
    energy : float, default 0.9
        The share of the taper's trace that those eigenvectors hold. Any other value implies
        ``nodes=False``.
    cov : float, array_like or Covariance, optional
        The static part B of a hybrid covariance (1 − β) B + β ρ∘P. Its increment is not carried
        by the model within the window.
    ensemble_weight : float, default 1
        β, between 0 and 1.
    max_iterations : int, default 1
        Each further iteration runs the model from the analysis, and corrects that run. The members
        are not run again.

    Examples
    --------
    >>> import pyda
    >>> seen = [pyda.Observation(time=1.0, values=[5.0], cov=1.0)]
    >>> problem = pyda.Problem(lambda x, t0, t1: x / 2, pyda.Gaussian([8.0], 4.0), seen)
    >>> pyda.assimilate(problem, pyda.En4DVar(members=5), rng=0).mean.round(6).ravel()
    array([9. , 4.5])
    """

    localization: Taper | None = None
    nodes: bool | None = None
    energy: float = ENERGY
    cov: CovarianceLike | None = None
    ensemble_weight: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_setting(self.nodes, self.localization)
        check_energy(self.energy, self.nodes)
        hybrid = _checks.fraction("ensemble_weight", self.ensemble_weight, zero_allowed=True) < 1
        if hybrid != (self.cov is not None):
            raise ValueError("a hybrid needs both cov and an ensemble_weight below 1")

    def _check(self, window: Window, prior: Prior) -> None:
        super()._check(window, prior)
        if self.cov is not None:
            window.space.covariance("cov", self.cov)

    def _check_localized(self, window: Window, localizer: Placement) -> None:
        super()._check_localized(window, localizer)
        require_independent_errors(self, window)
        if not self._node_taper(window, localizer):
            modes_of(localizer, self.energy)

    def _node_taper(self, window: Window, localizer: Placement | None) -> NodeTaper | None:
        return node_taper_for(self.nodes, localizer, window) if self.energy == ENERGY else None

    def _memory_needs(self, window: Window, prior: Prior) -> dict[str, int]:
        members, parts = self._members(prior), self._split(window)
        needs, held = super()._memory_needs(window, prior), max(map(len, parts)) * members
        if not (localizer := _room.localizer_if_large(self, window)):
            return needs | {"give a shorter window": held}
        batches = [*filter(None, max(parts, key=lambda part: part.observed).batches)]
        if node_taper := self._node_taper(window, localizer):
            needs |= _room.on_nodes(node_taper, localizer, batches, members)
            return needs | {"give a shorter window": held}
        needs |= _room.modulated(modes_of(localizer, self.energy), localizer, batches, members)
        return needs | {"give a shorter window": 2 * held}

    def _uncertain(self, ensemble: Array) -> bool:
        return self.cov is not None or super()._uncertain(ensemble)

    def _fit(self, window: Window, prior: Prior, ensemble: Array, rng: Generator) -> Estimate:
        snapshots, localizer = Snapshots.of(window, ensemble), self._localizer(window)
        mean, scale = mean_of(ensemble), np.sqrt(self.ensemble_weight) / snapshots.root_count
        root = kernels.anomalies(ensemble, out=ensemble)  # the snapshots have a copy
        root *= scale  # (1)
        images = snapshots.whitened()
        changes = np.empty_like(images)
        copy_rows(kernels.anomalies(images, out=images), changes, scale)  # (5)

        formulation: Formulation = MemberWeights(root, lambda _: changes)
        local: ModulatedWeights | NodeWeights | None = None
        node_taper = self._node_taper(window, localizer)
        if localizer:
            where = localizer.where(*filter(None, window.batches))
            if node_taper:
                local = NodeWeights(root, lambda _: changes, localizer, where, node_taper)
            else:  # (8)
                local = ModulatedWeights(root, lambda _: changes, localizer, where, self.energy)
            formulation = local
        if self.cov is not None:
            static = Background(
                [(1 - self.ensemble_weight, window.space.covariance("cov", self.cov))]
            )
            formulation = _Sum(
                [formulation, Incremental(window, static, Persistence(window, static.spread))]
            )
        formulation.approximate = True

        cost = Cost(window, mean)
        solver = ControlSolver(cost, formulation)
        first = solver.at()
        if local and (self.max_iterations or 1) == 1:
            weights = local

            def at_every_time(control: Array) -> Iterate:
                moves = weights.at_times(control[0], snapshots.states, scale)
                static = 0 if formulation is weights else formulation.increment(control) - moves[0]
                return cost.along(first.trajectory + moves + static)

            solver = ControlSolver(cost, formulation, at_every_time)
        search = self._outer_loops(window, solver, first)  # (4), (6) and (7)
        departures = cost.departures(first, search.point, snapshots.variances())
        if localizer and node_taper:  # in place, since the members are most of the memory
            states, zeros = snapshots.states, np.zeros(len(where))
            at_nodes(localizer, node_taper).letkf(states, images, zeros, zeros + 1, where, states)
            posterior = posterior_of_members(states)
        else:
            posterior = snapshots.posterior(localizer)
        estimate = search.estimate(posterior, departures)
        hybrid = self.cov is not None
        return estimate if hybrid else with_true_cost(estimate, prior, search.point.residual)


class _Sum(Formulation):
    """Independent increments added together, whose covariances therefore add."""

    def __init__(self, parts: Sequence[Formulation]) -> None:
        self._parts = parts
        *self._edges, self.size = np.cumsum([part.size for part in parts]).tolist()
        self.approximate = any(part.approximate for part in parts)

    def dot(self, a: Array, b: Array) -> Array:
        pairs = zip(self._split(a), self._split(b), strict=True)
        return np.asarray(sum(part.dot(x, y) for (part, x), (_, y) in pairs))

    def increment(self, controls: Array) -> Array:
        return np.asarray(sum(part.increment(c) for part, c in self._split(controls)))

    def linearize(self, iterate: Iterate) -> None:
        for part in self._parts:
            part.linearize(iterate)

    def observe(self, controls: Array) -> Array:
        return np.asarray(sum(part.observe(c) for part, c in self._split(controls)))

    def transpose(self, misfits: Array) -> Array:
        return np.hstack([part.transpose(misfits) for part in self._parts])

    def _split(self, controls: Array) -> list[tuple[Formulation, Array]]:
        return list(zip(self._parts, np.split(controls, self._edges, axis=1), strict=True))
