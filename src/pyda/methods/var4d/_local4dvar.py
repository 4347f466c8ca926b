"""Local4DVar: 4D-Var in the whole state space, on Jacobians that a few dozen runs measure."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pyda._base import _checks
from pyda.localization import GaspariCohn, Taper
from pyda.localization._stencils import nearest_entries
from pyda.methods.core._placement import INDEFINITE, Placement, half_way_round
from pyda.methods.core._window import Window
from pyda.methods.var4d._local_jacobians import RESOLVED_SHARE, LocalDerivatives, stencil_width
from pyda.methods.var4d._method import IncrementalMethod
from pyda.methods.variational._incremental import Derivatives
from pyda.problem import Prior


@dataclass(frozen=True, kw_only=True)
class Local4DVar(IncrementalMethod):
    """4D-Var of adjoint quality, for a model in which each entry depends on few neighbours.

    Over each interval, every entry's response to small random perturbations is regressed on its
    neighbours' perturbations. That gives a sparse Jacobian, whose transpose is an adjoint, from
    `members` runs however large the state is. The rest is incremental 4D-Var, weak-constraint if
    the problem has model error. J never rises, and `message` says if the model is not local enough
    for the members.

    Parameters
    ----------
    members : int
        The number of perturbed runs, and the size of the posterior ensemble. It should be about
        1.4 times the number of entries that influence one entry over an interval.
    reach : float, optional
        The distance that influence travels in one interval. By default, the neighbourhood that
        predicts best is chosen among those that the members can resolve.
    localization : Taper, optional
        For an ensemble prior, as in cycled windows, which stands for its localized covariance.
        The default is `GaspariCohn` to twice the radius that the members can resolve.
    tau : float, default 1e-5
        The perturbations' size, as a fraction of the prior's spread.
    window, inflation, tolerance
        As for `EnKS4DVar`.
    max_iterations, inner_iterations, inner_tolerance
        As for `Var4D`.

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
    tau: float = 1e-5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reach is not None:
            _checks.number("reach", self.reach, minimum=0)
        _checks.positive("tau", self.tau)

    def _check(self, window: Window, prior: Prior) -> None:
        super()._check(window, prior)
        members = self._members(prior)
        if members >= window.size or len(window) == 1:
            return
        if window.locations is None:
            raise ValueError(
                f"with fewer members than the state's {window.size} entries, Local4DVar needs "
                "their locations: give locations=, for instance pyda.Cartesian(points)"
            )
        if self.reach is not None:
            needed = nearest_entries(window.locations, window.locations, 1, self.reach).needed
            if needed > members:
                raise ValueError(
                    f"reach={self.reach:g} takes in up to {needed} entries, which {members} "
                    f"members cannot resolve: use about {math.ceil(needed / RESOLVED_SHARE)}"
                )

    def _check_localized(self, window: Window, localizer: Placement) -> None:
        # Nothing is asked of the observations: the taper acts between entries of the state.
        if not localizer.taper.definite:
            raise ValueError(INDEFINITE)

    def _ensemble_localizer(self, window: Window, members: int) -> Placement | None:
        places = window.locations
        if self.localization or places is None or members > window.size:
            return self._localizer(window)
        sample = places[:: max(len(places) // 500, 1)]
        radius = float(
            np.median(nearest_entries(sample, places, stencil_width(members)).distances[:, -1])
        )
        cutoff = min(2 * radius, half_way_round(places))
        return Placement(GaspariCohn(cutoff), places, grounded=True) if cutoff > 0 else None

    def _derivatives(self, window: Window, prior: Prior, rng: Generator) -> Derivatives:
        return LocalDerivatives(window, self._members(prior), self.reach, self.tau, rng)
