"""The ensemble Kalman smoother."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal

from pyda._base import _checks
from pyda._base._types import Array
from pyda.methods.core._placement import Placement
from pyda.methods.core._window import Window
from pyda.methods.ensemble import _room
from pyda.methods.ensemble._node_update import node_update
from pyda.methods.ensemble._nodes import check_setting, node_taper_for
from pyda.methods.ensemble._sequential import AnalysisStep
from pyda.methods.ensemble._smoothing import Analysis, Update, smooth, smooth_locally
from pyda.methods.filters._ensemble_kalman import EnKF
from pyda.problem import Prior
from pyda.problem._observations import Batch


@dataclass(frozen=True, kw_only=True)
class EnKS(EnKF):
    """The ensemble Kalman smoother: the `EnKF`, whose analyses also move the earlier states.

    This is Algorithm 3 of Mandel et al. (2013).

    Parameters
    ----------
    members, inflation, reject, bounds, localization
        As for `EnKF`.
    nodes : bool, optional
        Whether to localize on nodes, which is far cheaper for a large state. That is the default
        above 5000 entries, if the taper and the observations allow it. False gives the paper's
        form.
    lag : int, optional
        How many later observation times each state learns from; 0 is the filter. The default
        is all of them, which stores an ensemble for every time. A lag also limits the sampling
        noise that distant observations bring. With localization, the cost grows with the lag.

    Examples
    --------
    >>> import pyda
    >>> seen = [pyda.Observation(1, [4.0], 1.0)]
    >>> problem = pyda.Problem(lambda states, t0, t1: states, pyda.Gaussian([0.0], 1.0), seen)
    >>> pyda.assimilate(problem, pyda.EnKS(members=20), rng=0).mean.round(6).ravel()
    array([2., 2.])
    """

    lag: int | None = None
    nodes: bool | None = None

    _smooths: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lag is not None:
            _checks.integer("lag", self.lag, minimum=0)
        check_setting(self.nodes, self.localization)

    @property
    def _chunked_update(self) -> Literal["transform", "schur"] | None:  # type: ignore[override]
        return None if self.nodes and self._localized else super()._chunked_update

    def _check_localized(self, window: Window, localizer: Placement) -> None:
        super()._check_localized(window, localizer)
        node_taper_for(self.nodes, localizer, window)

    def _update(
        self, ensemble: Array, predicted: Array, batch: Batch, step: AnalysisStep
    ) -> Update:
        localizer = step.localizer
        if not (localizer and (node_taper := node_taper_for(self.nodes, localizer, step.window))):
            return super()._update(ensemble, predicted, batch, step)
        update = node_update(node_taper, localizer, ensemble, predicted, batch, step.rng)
        update.apply(ensemble, out=ensemble)
        return update

    def _memory_needs(self, window: Window, prior: Prior) -> dict[str, int]:
        needs, lag = super()._memory_needs(window, prior), len(window) - 1
        if not window.context.keep_ensembles:
            lag = lag if self.lag is None else min(self.lag, lag)
            needs["give a shorter lag"] = max(lag - 1, 0) * self._members(prior)
        return needs

    def _analysis_needs(self, window: Window, prior: Prior) -> dict[str, int]:
        return _room.of_analysis(self, self.nodes, window, self._members(prior))

    def _ensembles(self, analyses: Iterator[Analysis], step: AnalysisStep) -> Iterator[Array]:
        if step.localizer:
            return map(step.confine, smooth_locally(analyses, len(step.window), self.lag))
        return map(step.confine, smooth(analyses, self.lag))
