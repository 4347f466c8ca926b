"""EnKS-4DVAR (Mandel, Bergou and Gratton 2013): 4D-Var with the EnKS as its linear solver."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from pyda import kernels
from pyda._base import _checks
from pyda._base._calls import ModelError
from pyda._base._types import EPSILON, Array
from pyda.covariance._sparse import LocalizedCovariance
from pyda.localization import Taper
from pyda.localization._node_taper import NodeTaper
from pyda.methods.core._differences import Differences
from pyda.methods.core._method import Estimate
from pyda.methods.core._placement import Placement
from pyda.methods.core._window import Window
from pyda.methods.enks4dvar._exact import StrongSolver, WeakSolver, error_ranks
from pyda.methods.enks4dvar._sampled import LocalizedSolver, PublishedSolver, SpanSolver
from pyda.methods.ensemble import _room
from pyda.methods.ensemble._nodes import NodeCovariance, check_setting, node_taper_for
from pyda.methods.ensemble._sampling import draw_ensemble
from pyda.methods.ensemble._subspace import Subspace
from pyda.methods.filters._enks import EnKS
from pyda.methods.variational._cost import Cost
from pyda.methods.variational._iterative import IterativeMethod
from pyda.methods.variational._search import EnsembleSolver, Search
from pyda.optimize import FixedDamping, LevenbergMarquardt, Rule
from pyda.problem import Gaussian, Prior

_MOST_GROWTH = 100


class _LocalizedSpace:
    """What a `Subspace` offers, for localized increments. These need no basis of the members."""

    def __init__(
        self, prior: Prior, ensemble: Array, localizer: Placement, node_taper: NodeTaper | None
    ) -> None:
        self.localizer, self.node_taper = localizer, node_taper
        self.mean, self.spread = kernels.moments(ensemble)
        # The entries that differ between members by more than rounding.
        self.rank = int(np.count_nonzero(self.spread > 4 * EPSILON * np.abs(self.mean)))
        self.confine: Callable[[Array], Array] = lambda increments: increments
        self.whiten: Callable[[Array], Array]
        if isinstance(prior, Gaussian):
            self.whiten, self.confine = prior.cov.whiten, prior.cov._in_range
        elif node_taper:
            self.whiten = NodeCovariance(node_taper, localizer, ensemble).whiten
        else:
            self.whiten = LocalizedCovariance(kernels.anomalies(ensemble), localizer).whiten
            self.whiten(self.mean)  # a root that is too large is refused before the model runs


@dataclass(frozen=True, kw_only=True)
class EnKS4DVar(IterativeMethod):
    """4D-Var without an adjoint, by Levenberg-Marquardt steps that an ensemble smoother solves.

    The constraint is weak if the problem has model error, and strong if not. With more members
    than the state has entries, or than a singular B and Q leave unknowns, the result is a minimum
    of J, free of sampling error. With fewer, it is the best that their span holds.

    Parameters
    ----------
    members : int
        The ensemble's size; optional when the prior is an ensemble.
    tau : float, optional
        The step of the finite differences, as a fraction of the spread. The default is 1e-4, or
        what the noise of the model and operators requires.
    damping : float, optional
        A fixed γ, with which every finite step is taken; 0 is Gauss-Newton. By default γ adapts,
        and J never rises.
    window : float, optional
        The length of a window: in model time, or a timedelta if the times are dates. Each window
        starts from the last ensemble of the one before. By default one window holds all the
        observations.
    max_iterations : int, optional
        For each window, the first pass included. The default is 50, and more under a fixed
        damping, whose steps are shorter.
    max_runs : int, optional
        The most model runs to make. The remaining runs are shared equally among the remaining
        windows. A window that runs out gives its best iterate and a posterior, with the status
        ``max_iterations``. Too few runs for one iteration raise ValueError.
    tolerance : float, default 1e-6
        Converged once an undamped step would lower J by less than this for each observed value.
    reject : float, optional
        Leave out, and count, a value that lies more than this many standard deviations from the fit
        to the other values, and stands out from them. The window is then solved again without it.
    inflation : float, default 1
        Multiplies the spread of the prior that a window starts from.
    localization : Taper, optional
        Localizes the smoother, for states larger than the ensemble. An ensemble prior then stands
        for its localized covariance. Keep the window shorter than the time that errors take to
        travel the cutoff.
    nodes : bool, optional
        Whether to localize on nodes, which is far cheaper for a large state. That is the default
        above 5000 entries, if the taper and the observations allow it. False gives the paper's
        form.
    first_pass : bool, default True
        Make the first iteration with τ = 1, which is the nonlinear `EnKS`. This avoids most
        local minima. If False, or if that pass overflows, start from the prior's mean.
    sampled : bool, default False
        Step to the mean of the stochastic EnKS, sampling error and all. With
        ``first_pass=False`` and a fixed `damping`, this is the published algorithm.

    Examples
    --------
    Gauss-Newton cycles for ever on this problem:

    >>> import pyda
    >>> seen = pyda.Observation(1.0, [3.0], cov=1.0, operator=lambda x: -(x**3))
    >>> problem = pyda.Problem(lambda x, t0, t1: x, pyda.Gaussian([2.0], 1.0), [seen])
    >>> pyda.assimilate(problem, pyda.EnKS4DVar(members=20, damping=0), rng=0).success
    False
    >>> pyda.assimilate(problem, pyda.EnKS4DVar(members=20), rng=0).mean[0].round(2)
    array([0.41])
    """

    tau: float | None = None
    damping: float | None = None
    localization: Taper | None = None
    nodes: bool | None = None
    first_pass: bool = True
    sampled: bool = False

    _smooth_tau: ClassVar[float] = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tau is not None:
            _checks.positive("tau", self.tau)
        if self.damping is not None:
            _checks.number("damping", self.damping, minimum=0)
        _checks.flag("first_pass", self.first_pass)
        if _checks.flag("sampled", self.sampled) and self.localization:
            raise ValueError("sampled=True is the published algorithm, which has no localization")
        check_setting(self.nodes, self.localization)

    def _check_localized(self, window: Window, localizer: Placement) -> None:
        super()._check_localized(window, localizer)
        node_taper_for(self.nodes, localizer, window)

    def _solve(self, window: Window, prior: Prior, rng: Generator) -> Estimate:
        prior = self._inflated(window, prior)
        ensemble = draw_ensemble(prior, self._members(prior), rng, window.space.locations)
        span: Subspace | _LocalizedSpace
        if localizer := self._localizer(window):
            node_taper = node_taper_for(self.nodes, localizer, window)
            span = _LocalizedSpace(prior, ensemble, localizer, node_taper)
        else:
            span = Subspace.of(prior, ensemble)
        cost = Cost(window, span.mean, span.whiten)
        unknowns = span.rank + sum(error_ranks(window))
        if not window.observed or not unknowns:
            return self._forecast(cost, ensemble, rng)

        search = Search(window, self._iterations(), self.tolerance)
        first = self._first_pass(cost, prior, ensemble, rng) if self.first_pass else None
        if first and localizer and isinstance(prior, Gaussian) and prior.cov.rank < prior.cov.size:
            first.mean[0] = span.mean + span.confine(first.mean[0] - span.mean)
        start = cost.at(first.mean) if first else None
        if start is None or not math.isfinite(start.cost):
            start = cost.from_initial(span.mean)
        (search.jump if first else search.begin)(start)

        members, direction = len(ensemble), ensemble[0] - span.mean
        unused = [] if self.first_pass else [ensemble]
        del ensemble  # each linearisation draws its own, and needs the memory

        def draw() -> Array:
            places = window.space.locations
            return unused.pop() if unused else draw_ensemble(prior, members, rng, places)

        differences = Differences(
            window, span.spread, tau=self.tau, smooth_tau=self._smooth_tau, direction=direction
        )
        solver = self._solver(cost, span, differences, first.spread if first else None, draw, rng)
        by_default = self.first_pass and self.damping is None
        solver.least_runs, solver.trial_runs, kept = self._runs(window, members, span.rank)
        complete = span.rank == (
            prior.cov.rank if isinstance(prior, Gaussian) else np.count_nonzero(span.spread)
        )
        with window.model.keeping_back(kept):
            if isinstance(solver, StrongSolver) and by_default and complete and not window.weak:
                search.descend_or_restart(solver, solver.quasi_static)
            else:
                search.descend(solver, self._rule())

        departures = first.departures if first else cost.departures(start, search.point)
        if first and not search.linearized:
            return replace(
                first, mean=search.point.trajectory, verdict=search.verdict(), analyses=None
            )
        return search.estimate(solver.posterior(), departures)

    def _first_pass(
        self, cost: Cost, prior: Prior, ensemble: Array, rng: Generator
    ) -> Estimate | None:
        """Return the nonlinear EnKS's estimate, or None if its members overflow."""
        try:
            with np.errstate(all="ignore"):
                smoother = EnKS(localization=self.localization, nodes=self.nodes)
                first = smoother._solve(cost.window, ensemble, rng)
        except ValueError:  # from the kernels; any other cause will show again
            return None
        except ModelError as error:
            # Members that the user gave, or allows to be dropped, are blamed as in any method.
            overflow = error._not_finite or isinstance(error.__cause__, ArithmeticError)
            if (
                overflow
                and isinstance(prior, Gaussian)
                and not cost.window.context.failures.may_drop
            ):
                return None
            raise
        # An analysis that rounding has taken over leaves the members far wider than they began.
        grown = first.spread[0] > _MOST_GROWTH * kernels.moments(ensemble)[1] + EPSILON * abs(
            first.mean[0]
        )
        return None if grown.any() or not np.isfinite(first.spread).all() else first

    def _memory_needs(self, window: Window, prior: Prior) -> dict[str, int]:
        members, parts = self._members(prior), self._split(window)
        needs, times = super()._memory_needs(window, prior), max(map(len, parts))
        if not (localizer := _room.localizer_if_large(self, window)):
            return needs | {"give a shorter window": (times - 1) * members}
        # The members' increments and their differences come on top of the stack.
        needs["use fewer members"] += 3 * members
        needs["give a shorter window"] = times * (1 + window.weak) * members
        needs |= _room.of_analysis(self, self.nodes, window, members)
        if isinstance(prior, Gaussian) and len(parts) == 1:
            return needs
        if node_taper := node_taper_for(self.nodes, localizer, window):
            return needs | _room.covariance_on_nodes(node_taper, localizer, members)
        return needs | _room.covariance(localizer)

    def _runs(self, window: Window, members: int, rank: int) -> tuple[int, int, int]:
        """Return the runs of a linearisation, of a trial and of the posterior, as `_solver` has."""
        trial = 3 if window.weak else 1
        if self._localized:
            return members + 3 + window.weak, trial, 0
        if self.sampled:  # the posterior needs a pass without damping
            return members + 1, 1, members + 1 if self.damping else 0
        unknowns = rank + sum(error_ranks(window))
        if members > unknowns and not (window.weak and members > window.space.size):
            return unknowns + 1, 1, 0
        return min(members, window.space.size) + 1, trial, 0

    def _least_runs(self, window: Window, prior: Prior, noise: float) -> float:
        members = self._members(prior)
        if self.first_pass:
            return members + 1
        rank = prior.cov.rank if isinstance(prior, Gaussian) else members
        return (
            1 + noise + sum(self._runs(window, members, min(rank, members - 1, window.space.size)))
        )

    def _iterations(self) -> int:
        # A fixed γ shortens each step by up to 1 + γ.
        return self.max_iterations or min(50 + math.ceil(5 * (self.damping or 0)), 2000)

    def _rule(self) -> Rule:
        return LevenbergMarquardt() if self.damping is None else FixedDamping(self.damping)

    def _solver(
        self,
        cost: Cost,
        span: Subspace | _LocalizedSpace,
        differences: Differences,
        spread: Array | None,
        draw: Callable[[], Array],
        rng: Generator,
    ) -> EnsembleSolver:
        if isinstance(span, _LocalizedSpace):
            local = span.localizer, span.confine, span.node_taper
            return LocalizedSolver(cost, draw, span.spread, differences, rng, *local)
        if self.sampled:
            return PublishedSolver(cost, draw, span.spread, differences, rng, self.damping)
        window, members = cost.window, len(span.members)
        if window.weak and members > span.mean.size:
            return WeakSolver(cost, span, differences, rng, spread)
        if members > span.rank + sum(error_ranks(window)):
            return StrongSolver(cost, span, differences, None if spread is None else spread[0])
        return SpanSolver(cost, draw, span.spread, differences, rng)
