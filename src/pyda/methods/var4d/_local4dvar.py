"""Local4DVar: 4D-Var in the whole state space, on a tangent that a few dozen runs measure."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
from numpy.random import Generator

from pyda._base import _checks
from pyda._base._types import Array
from pyda.covariance import Covariance, CovarianceLike, LowRankCovariance
from pyda.localization import GaspariCohn, Locations, Taper
from pyda.localization._stencils import nearest_entries
from pyda.methods.core._differences import Differences
from pyda.methods.core._method import Estimate
from pyda.methods.core._placement import INDEFINITE, Placement, half_way_round
from pyda.methods.core._square_root import mean_of
from pyda.methods.core._window import Window
from pyda.methods.ensemble import _room
from pyda.methods.ensemble._subspace import Subspace
from pyda.methods.var4d._method import IncrementalMethod
from pyda.methods.var4d._patch_search import PatchSearch
from pyda.methods.var4d._roots import Hybrid, NodeLocalized, Root, Sample
from pyda.methods.var4d._scales import Scales
from pyda.methods.var4d._stencil_tangent import (
    RESOLVED_SHARE,
    SMOOTH_TAU,
    LocalDerivatives,
    stencil_width,
)
from pyda.methods.variational._background import covariance_of
from pyda.methods.variational._incremental import Derivatives
from pyda.methods.variational._search import Search
from pyda.problem import Gaussian, Prior

_FEWEST_FOR_PATCHES = 8
_CUTOFF = 5.0  # of an ensemble prior's taper, in correlation lengths
# For whole Jacobians under a singular B or Q. With the shorter step, rounding in the differences
# can leave errors above 1e-9 in the answer to a linear problem.
_SINGULAR_TAU = 1e-4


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
        The distance over which one entry affects others in one interval. Giving it selects
        stencils. By default, several sizes of stencil are tried, and the one that predicts best is
        used.
    localization : Taper, optional
        For an ensemble prior, as in cycled windows, which stands for its localized covariance.
        With stencils the default is `GaspariCohn` to twice the radius that the members can resolve.
        Patches use only its cutoff, by default five correlation lengths. A vertical or global taper
        selects stencils. There is no default for members whose rank is below their number less
        one, since they span their prior.
    cov : float, array_like or Covariance, optional
        A static B for an ensemble prior, which selects patches. If it is singular, increments stay
        in its range, and so in balance. In cycled windows the default is a Gaussian prior's own.
    ensemble_weight : float, default 1
        β in the hybrid covariance (1 − β) B + β ρ∘P of an ensemble prior. A window that starts
        from a Gaussian prior uses that, and neither of these two.
    tau : float, optional
        The perturbations' size, as a fraction of the prior's spread. The default is 1e-5 (1e-4
        if B or Q is singular and the members are no fewer than the entries), or what the model's
        noise requires.
    window, inflation, reject, tolerance, max_runs
        As for `EnKS4DVar`. `tolerance` is for stencils. Both forms end once their own error hides
        any further gain.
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

    _smooth_tau: ClassVar[float] = SMOOTH_TAU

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
            window.space.require_locations()._require_places(
                "Local4DVar with patches, cov or ensemble_weight, unlike with stencils,"
            )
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

    def _memory_needs(self, window: Window, prior: Prior) -> dict[str, int]:
        members, parts = self._members(prior), self._split(window)
        needs, times = super()._memory_needs(window, prior), max(map(len, parts))
        # Either tangent holds members at each time: in float32 on patches, or for the posterior.
        needs["give a shorter window"] = (times - 1) * members // 2
        from_members = len(parts) > 1 or not isinstance(prior, Gaussian)
        places = window.space.locations
        no_patches = self._needs_stencils or times == 1 or members < _FEWEST_FOR_PATCHES
        by_pairs = from_members and places is not None and (no_patches or places._has_global)
        if by_pairs and (localizer := _room.localizer_if_large(self, window)):
            needs |= _room.covariance(localizer)
        return needs

    def _solve(self, window: Window, prior: Prior, rng: Generator) -> Estimate:
        plain = self.localization is None and self.cov is None and self.ensemble_weight == 1
        if plain and not isinstance(prior, Gaussian) and (spanned := _fully_spanned(prior)):
            return replace(self, members=len(prior))._solve(window, spanned, rng)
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
        placed = places is not None and not places._has_global
        possible = placed and len(window) > 1 and window.observed
        if chosen is None:
            possible = possible and _FEWEST_FOR_PATCHES <= members < window.space.size
        if places is None or first is None or not possible or self._needs_stencils or chosen == 0:
            return None

        if isinstance(prior, Gaussian) and not any(
            cov.rank for cov in [prior.cov, *window.model_errors] if cov
        ):
            return None  # nothing is uncertain, so there are no members to draw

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

        inflated = self._inflated(window, prior)
        mean, spread, background, sample = self._root(inflated, places, static, scales)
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
        return patches.solve(self.inner_iterations, self.inner_tolerance, sample)

    def _root(
        self, prior: Prior, places: Locations, static: Covariance | None, scales: Scales
    ) -> tuple[Array, Array, Root, Sample | None]:
        """Return the prior's mean, its spread, the root of its covariance, and any members."""
        if isinstance(prior, Gaussian):
            return prior.mean, np.sqrt(prior.cov.variances), prior.cov, None
        cutoff = self.localization.cutoff if self.localization else _CUTOFF * scales.length
        root: Root = NodeLocalized(prior, places, cutoff, static)
        weight = self.ensemble_weight
        mean = mean_of(prior)
        variances = weight * (np.square(prior - mean).sum(axis=0) / (len(prior) - 1))
        anomalies = math.sqrt(weight) * (prior - mean)
        sample = Sample(anomalies, np.arange(root.rank) % len(prior)) if weight else None
        if static and weight < 1:
            root = Hybrid([(weight, root), (1 - weight, static)])
            variances += (1 - weight) * static.variances
        return mean, np.sqrt(variances), root, sample

    def _check_localized(self, window: Window, localizer: Placement) -> None:
        # Nothing is asked of the observations: the taper acts between entries of the state.
        if not localizer.taper.definite:
            raise ValueError(INDEFINITE)

    def _ensemble_localizer(self, window: Window, members: int) -> Placement | None:
        places = window.space.locations
        if self.localization or places is None or members > window.space.size:
            return self._localizer(window)
        sample = places._placed()[:: max(len(places) // 500, 1)] or places
        radius = float(
            np.median(nearest_entries(sample, places, stencil_width(members)).distances[:, -1])
        )
        cutoff = min(2 * radius, half_way_round(places))
        return Placement(GaspariCohn(cutoff), places, grounded=True) if cutoff > 0 else None

    def _derivatives(
        self, window: Window, prior: Prior, spread: Array, rng: Generator
    ) -> Derivatives:
        members, n, step = self._members(prior), window.space.size, SMOOTH_TAU
        if members >= n:
            rank = prior.cov.rank if isinstance(prior, Gaussian) else Subspace(prior).rank
            if any(cov.rank < n for cov in window.model_errors if cov) or rank < n:
                step = _SINGULAR_TAU
        return LocalDerivatives(window, spread, members, self.reach, self.tau, rng, step)


def _fully_spanned(ensemble: Array) -> Gaussian | None:
    """Return the distribution of an ensemble that has members to spare, though fewer than entries.

    Its low rank is then the prior's own, and no lack of members that localization should mend.
    """
    members, n = ensemble.shape
    # A sample of the entries is enough to show that the rank is full, as it usually is.
    if members > n or Subspace(ensemble[:, :: max(n // (4 * members), 1)]).rank == members - 1:
        return None
    span = Subspace(ensemble)
    distinct = np.unique(ensemble[:, span.spread.argmax()]).size
    if not 0 < span.rank < distinct - 1:
        return None
    return Gaussian(span.mean, LowRankCovariance(span.basis, 0.0))
