"""Local4DVar: 4D-Var in the whole state space, on a tangent that a few dozen runs measure."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
from numpy.random import Generator

from pyda._base import _checks
from pyda._base._types import Array
from pyda.covariance import Covariance, CovarianceLike
from pyda.kernels._local._regression import Fit, LocalRegression
from pyda.localization import GaspariCohn, Locations, Taper
from pyda.localization._stencils import nearest_entries
from pyda.methods.core._differences import Differences
from pyda.methods.core._method import Estimate
from pyda.methods.core._noise import ratio
from pyda.methods.core._placement import INDEFINITE, Placement, half_way_round
from pyda.methods.core._window import Window
from pyda.methods.var4d._method import IncrementalMethod
from pyda.methods.var4d._patch_search import PatchSearch
from pyda.methods.var4d._roots import Hybrid, NodeLocalized, Root
from pyda.methods.var4d._scales import Scales
from pyda.methods.variational._background import covariance_of
from pyda.methods.variational._incremental import Derivatives, LinearMap
from pyda.methods.variational._search import Search
from pyda.problem import Gaussian, Prior
from pyda.problem._observations import Batch

# A stencil holds at most this many entries for each member. The spare members measure the fit,
# and keep what the stencil leaves out from being much amplified.
RESOLVED_SHARE = 0.72
# A Jacobian with a larger relative error slows the iterations, and moves their end off the minimum.
_POOR_FIT = 0.1
_NOTABLE_FIT = 0.01
# An operator is cheap to difference entry by entry, so its regression must be good to be used.
_GOOD_FIT = 1e-3
_FEWEST_FOR_PATCHES = 8
_CUTOFF = 5.0  # of an ensemble prior's taper, in correlation lengths


@dataclass(frozen=True, kw_only=True)
class Local4DVar(IncrementalMethod):
    """4D-Var of adjoint quality for spatial models, from a few dozen runs whatever their size.

    It measures the model's tangent by local regression on the members' runs, and takes its
    transpose for the adjoint. The rest is incremental 4D-Var, weak-constraint if the problem has
    model error. J never rises, and `message` says if the tangent is too poor to be trusted.

    Parameters
    ----------
    members : int
        The number of perturbed runs in a batch, and the size of the posterior ensemble. Stencils
        need about 1.4 times the number of entries that influence one entry over an interval.
        Patches do well with 40.
    tangent : {"auto", "stencils", "patches"}
        Stencils suit a model in which each entry depends on few neighbours. Patches suit any
        spatial model, spectral and elliptic ones too, if the prior's errors are smooth. By default
        members that are left out of the fits decide, and `Result.tangent` tells which.
    reach : float, optional
        For stencils, which it selects: the distance that influence travels in one interval. By
        default, the neighbourhood that predicts best among those that the members can resolve.
    localization : Taper, optional
        For an ensemble prior, as in cycled windows, which stands for its localized covariance.
        With stencils the default is `GaspariCohn` to twice the radius that the members can resolve.
        Patches use only its cutoff, by default five correlation lengths. A vertical or global taper
        selects stencils.
    cov : float, array_like or Covariance, optional
        A static B for an ensemble prior, which selects patches. If it is singular, increments stay
        in its range, and so in balance. In cycled windows the default is a Gaussian prior's own.
    ensemble_weight : float, default 1
        β in the hybrid covariance (1 − β) B + β ρ∘P of an ensemble prior. A window that starts
        from a Gaussian prior uses that, and neither of these two.
    tau : float, optional
        The perturbations' size, as a fraction of the prior's spread. The default is 1e-5, or
        what the model's noise requires.
    window, inflation, tolerance, max_runs
        As for `EnKS4DVar`. `tolerance` is for stencils; patches end at their own error.
    max_iterations, inner_iterations, inner_tolerance
        As for `Var4D`. Patches take up to 50 outer loops, and solve each only roughly.

    Examples
    --------
    >>> import numpy as np
    >>> import pyda
    >>> model = pyda.models.Lorenz96(n=400)
    >>> start = model(np.random.default_rng(0).normal(size=400), 0.0, 5.0)
    >>> case = pyda.experiments.twin(
    ...     model, start, [0.05, 0.1, 0.15], prior_cov=1.0, observation_cov=0.01, rng=0
    ... )
    >>> case.rmse(pyda.assimilate(case.problem, pyda.Local4DVar(members=24), rng=0)) < 0.07
    True
    """

    reach: float | None = None
    localization: Taper | None = None
    tau: float | None = None
    tangent: Literal["auto", "stencils", "patches"] = "auto"
    cov: CovarianceLike | None = None
    ensemble_weight: float = 1.0

    _smooth_tau: ClassVar[float] = 1e-5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reach is not None:
            _checks.number("reach", self.reach, minimum=0)
        if self.tau is not None:
            _checks.positive("tau", self.tau)
        if self.tangent not in {"auto", "stencils", "patches"}:
            raise ValueError(
                f"tangent must be 'auto', 'stencils' or 'patches', not {self.tangent!r}"
            )
        _checks.fraction("ensemble_weight", self.ensemble_weight, zero_allowed=True)
        if self._needs_stencils and self._needs_patches:
            raise ValueError(
                "patches, cov and ensemble_weight go with neither tangent='stencils', nor reach, "
                "nor a localization that is global or vertical"
            )

    @property
    def _needs_stencils(self) -> bool:
        taper = self.localization
        unsuited = taper is not None and (taper.is_global or taper.vertical is not None)
        return self.tangent == "stencils" or self.reach is not None or unsuited

    @property
    def _needs_patches(self) -> bool:
        return self.tangent == "patches" or self.cov is not None or self.ensemble_weight < 1

    def _check(self, window: Window, prior: Prior) -> None:
        super()._check(window, prior)
        members = self._members(prior)
        if self._needs_patches:
            window.space.require_locations()
            if len(window) == 1 and (self.cov is not None or self.ensemble_weight < 1):
                raise ValueError(
                    "cov and ensemble_weight need a model's run: at one time, use Var3D"
                )
            if members < _FEWEST_FOR_PATCHES:
                raise ValueError(f"patches need at least {_FEWEST_FOR_PATCHES} members")
        if self.cov is not None:
            window.space.covariance("cov", self.cov)
        elif self.ensemble_weight < 1 and not isinstance(prior, Gaussian):
            raise ValueError("with an ensemble prior, an ensemble_weight below 1 needs cov")
        if members >= window.space.size or len(window) == 1:
            return
        if window.space.locations is None:
            raise ValueError(
                f"with fewer members than the state's {window.space.size} entries, Local4DVar "
                "needs their locations: give locations=, for instance pyda.Cartesian(points)"
            )
        if self.reach is not None:
            needed = nearest_entries(
                window.space.locations, window.space.locations, 1, self.reach
            ).needed
            if needed > members:
                raise ValueError(
                    f"reach={self.reach:g} takes in up to {needed} entries, which {members} "
                    f"members cannot resolve: use about {math.ceil(needed / RESOLVED_SHARE)}"
                )

    def _solve(self, window: Window, prior: Prior, rng: Generator) -> Estimate:
        estimate, name = self._on_patches(window, prior, rng), "patches"
        if estimate is None:
            estimate, name = super()._solve(window, prior, rng), "stencils"
        if len(window) == 1 or not window.observed:
            return estimate
        if not self._needs_patches and self._members(prior) < window.space.size:
            window.context.memory["patches"] = np.array(name == "patches")
        verdict = replace(estimate.verdict, tangent=name)
        if name == "stencils" and self._members(prior) < window.space.size:
            verdict = replace(verdict, message=f"{verdict.message} The tangent came from stencils.")
        return replace(estimate, verdict=verdict)

    def _on_patches(self, window: Window, prior: Prior, rng: Generator) -> Estimate | None:
        """Solve the window on patches, unless the settings or the members' runs favour stencils."""
        members, places = self._members(prior), window.space.locations
        first = window.context.first_prior
        chosen = True if self._needs_patches else window.context.memory.get("patches")
        possible = places is not None and len(window) > 1 and window.observed
        if chosen is None:
            possible = possible and _FEWEST_FOR_PATCHES <= members < window.space.size
        if places is None or first is None or not possible or self._needs_stencils or chosen == 0:
            return None

        static = first.cov if isinstance(first, Gaussian) else None
        if self.cov is not None:
            static = window.space.covariance("cov", self.cov)
        own = (
            prior.cov
            if isinstance(prior, Gaussian)
            else static or covariance_of(np.asarray(first), None)
        )
        scales = Scales.of(own, places)
        if not scales.length:  # errors that are not smooth have no patches
            if not chosen:
                return None
            sites = places.horizontal().sites()[0]
            gaps = nearest_entries(sites[:: max(len(sites) // 500, 1)], sites, 2).distances[:, -1]
            scales = replace(scales, length=float(np.median(gaps)) or 1.0)

        mean, spread, background = self._root(self._inflated(window, prior), places, static, scales)
        draw = background.root(np.random.default_rng(0).standard_normal((1, background.rank)))[0]
        stencils = LocalDerivatives(window, spread, members, None, self.tau, rng)
        differences = Differences(
            window, spread, tau=self.tau, smooth_tau=self._smooth_tau, direction=draw
        )
        differences.model_noise(1, mean)

        # Each form is tried on the first interval, if the budget has room for both.
        room = window.model.runs_left > (members + 1) * (1 + 1 / (len(window) - 1)) + 3
        if chosen is None and room:
            stencils.model(1, mean, spread)
            window.context.noise.fault = ""  # white noise is not what patches would difference
            if not stencils.faulty:
                return None
        search = Search(window, self.max_iterations or 50, self.tolerance)
        patches = PatchSearch(search, mean, background, scales, stencils, differences, members, rng)
        if stencils.error < patches.error and window.model.runs_left > 2 * members:
            return None
        return patches.solve(self.inner_iterations, self.inner_tolerance)

    def _root(
        self, prior: Prior, places: Locations, static: Covariance | None, scales: Scales
    ) -> tuple[Array, Array, Root]:
        """Return the prior's mean, its spread, and the root of its covariance for patches."""
        if isinstance(prior, Gaussian):
            return prior.mean, np.sqrt(prior.cov.variances), prior.cov
        cutoff = self.localization.cutoff if self.localization else _CUTOFF * scales.length
        root: Root = NodeLocalized(prior, places, cutoff, static)
        weight = self.ensemble_weight
        variances = weight * prior.var(axis=0, ddof=1)
        if static and weight < 1:
            root = Hybrid([(weight, root), (1 - weight, static)])
            variances += (1 - weight) * static.variances
        return prior.mean(axis=0), np.sqrt(variances), root

    def _check_localized(self, window: Window, localizer: Placement) -> None:
        # Nothing is asked of the observations: the taper acts between entries of the state.
        if not localizer.taper.definite:
            raise ValueError(INDEFINITE)

    def _ensemble_localizer(self, window: Window, members: int) -> Placement | None:
        places = window.space.locations
        if self.localization or places is None or members > window.space.size:
            return self._localizer(window)
        sample = places[:: max(len(places) // 500, 1)]
        radius = float(
            np.median(nearest_entries(sample, places, stencil_width(members)).distances[:, -1])
        )
        cutoff = min(2 * radius, half_way_round(places))
        return Placement(GaspariCohn(cutoff), places, grounded=True) if cutoff > 0 else None

    def _derivatives(
        self, window: Window, prior: Prior, spread: Array, rng: Generator
    ) -> Derivatives:
        return LocalDerivatives(window, spread, self._members(prior), self.reach, self.tau, rng)


def stencil_width(members: int) -> int:
    """Return the most entries on which this many members should regress."""
    return max(int(RESOLVED_SHARE * members), 1)


class LocalDerivatives(Derivatives):
    """Sparse Jacobians of the model and operators, by local regression on finite differences.

    Every interval restarts the same perturbations, so each stencil is factorised once.
    """

    def __init__(
        self,
        window: Window,
        spread: Array,
        members: int,
        reach: float | None,
        tau: float | None,
        rng: Generator,
    ) -> None:
        super().__init__(window, spread)
        self._members, self._reach = members, reach
        self._resolved = members >= window.space.size  # then no regression is needed
        shape = members, window.space.size
        self._draws = np.empty(0) if self._resolved else rng.standard_normal(shape)
        self.differences = self._differences = Differences(
            window, spread, tau=tau, smooth_tau=Local4DVar._smooth_tau
        )
        self._fits: dict[int, tuple[float, float, Array, int]] = {}
        self._regressions: dict[tuple[Locations, float | None], LocalRegression] = {}

    def model(self, i: int, state: Array, spread: Array) -> LinearMap:
        if self._resolved:
            matrix = self._differences.model(i, state, np.eye(state.size), spread)[1]
            return LinearMap(lambda rows: rows @ matrix, lambda rows: rows @ matrix.T)
        changes = self._differences.model(i, state, self._draws * spread, spread)[1]
        regression = self._regression(self._window.space.require_locations(), self._reach)
        fit = regression.fit(changes, None if self._reach is None else self._members)
        self._fits[i] = fit.errors[fit.size - 1], fit.worst, fit.errors, fit.size
        self.error = max(error for error, *_ in self._fits.values())
        return _linear_map(fit, spread)

    def operator(self, batch: Batch, state: Array, spread: Array) -> LinearMap:
        if (
            batch.needs_differences
            and batch.placed
            and self._window.space.locations
            and not self._resolved
        ):
            changes = self._differences.observations(batch, state, self._draws * spread, spread)[1]
            fit = self._regression(batch.locations(self._window.space.locations), None).fit(changes)
            if fit.worst < _GOOD_FIT:
                return _linear_map(fit, spread)
        return super().operator(batch, state, spread)

    @property
    def faulty(self) -> bool:
        return any(max(error, worst / 5) > _POOR_FIT for error, worst, *_ in self._fits.values())

    def caution(self, *, failed: bool) -> str:
        if not self._fits:
            return ""
        error, worst, errors, size = max(self._fits.values(), key=lambda fit: fit[1])
        if not (self.faulty or (failed and worst > _NOTABLE_FIT)):
            note = f"The measured Jacobian is off by {error:.0%}, in places by {worst:.0%}."
            return note if error > _NOTABLE_FIT or worst > _POOR_FIT else ""
        amount = (
            f"is off by {error:.0%}, in places by {worst:.0%}"
            if math.isfinite(error)
            else "cannot be checked"
        )
        remedy = f"About {self._members_needed(errors)} members would do"
        if self._reach is not None and size < stencil_width(self._members):
            remedy = "Raise reach, or leave it to be chosen"
        return (
            f"The model is not local enough for {self._members} members: its Jacobian {amount}, so "
            f"this need not be the minimum of J. {remedy}, or observe at shorter intervals."
        )

    def _members_needed(self, errors: Array) -> int:
        """Return the members for a good fit, from how the misfit falls as the stencil grows."""
        members, sizes = self._members, np.arange(1, len(errors) + 1)
        spare = members - sizes - 1
        usable = np.isfinite(errors) & (errors > 0) & (spare > 0) & (sizes > len(errors) / 3)
        everything = self._window.space.size
        if np.count_nonzero(usable) < 3:
            return min(max(3 * members, 24), everything)
        # Take out the error that estimating the coefficients adds, to leave what lies outside.
        outside = np.log(errors[usable] / np.sqrt(1 + sizes[usable] / spare[usable]))
        slope, offset = np.polyfit(sizes[usable], outside, 1)
        if slope * len(errors) > -0.1:
            return everything
        width = (math.log(_POOR_FIT / 4) - offset) / slope
        return min(max(math.ceil(width / RESOLVED_SHARE), members + members // 2), everything)

    def _regression(self, outputs: Locations, reach: float | None) -> LocalRegression:
        if (outputs, reach) not in self._regressions:
            most = stencil_width(self._members) if reach is None else self._members
            stencils = nearest_entries(
                outputs,
                self._window.space.require_locations(),
                most,
                math.inf if reach is None else reach,
            )
            self._regressions[outputs, reach] = LocalRegression(
                self._draws, stencils.indices, stencils.counts, stencils.sites
            )
        return self._regressions[outputs, reach]


def _linear_map(fit: Fit, spread: Array) -> LinearMap:
    """Return the Jacobian in the state's units, from that for perturbations of unit spread."""
    fit.jacobian.rescale(ratio(np.ones_like(spread), spread))
    return LinearMap(fit.jacobian.forward, fit.jacobian.backward)
