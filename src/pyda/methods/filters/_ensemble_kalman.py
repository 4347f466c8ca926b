"""The ensemble Kalman filters."""

from dataclasses import dataclass
from importlib import import_module
from typing import ClassVar, Literal, cast

from numpy.random import Generator

from pyda import kernels
from pyda._base import _checks
from pyda._base._types import Array
from pyda.kernels._analysis import solve_independent
from pyda.kernels._local._letkf import most_nodes
from pyda.localization import Taper
from pyda.localization._global import Split
from pyda.localization._lattice import check_axes, check_spacing
from pyda.methods.core._method import require_independent_errors
from pyda.methods.core._placement import Placement
from pyda.methods.core._window import Window
from pyda.methods.ensemble import _room
from pyda.methods.ensemble._sampling import dealt_noise, draw_order, random_rotation
from pyda.methods.ensemble._schur import GlobalSchurUpdate, SchurGain
from pyda.methods.ensemble._sequential import AnalysisStep, Sequential
from pyda.methods.ensemble._smoothing import Update
from pyda.methods.filters._strips import Strips
from pyda.problem import Prior
from pyda.problem._observations import Batch

# Numbers that the LETKF holds beside the members': places, the search tree and statistics.
_PER_VALUE, _PER_ENTRY = 12, 4
_MATRICES_PER_THREAD = 6  # of shape (members, members)


def perturbed_transform(predicted: Array, batch: Batch, rng: Generator) -> kernels.Transform:
    """Return the EnKF's transform: each member moves by the gain times its perturbed innovation."""
    if batch.values.size > len(predicted) or not batch.independent:
        return kernels.enkf_transform(predicted, batch.values, batch.kernel_cov, rng)
    order = draw_order(predicted, batch)
    variances = batch.cov.variances[order]
    return kernels.enkf_transform(
        predicted.take(order, axis=1), batch.values[order], variances, rng
    )


def perturbed_update(
    predicted: Array,
    batch: Batch,
    localizer: Placement | None,
    rng: Generator,
    split: Split | None,
) -> Update:
    """Return the EnKF's update, localized by Schur products if there is a localizer.

    `split` is what the localizer makes of the ensemble, if anything is global.
    """
    if localizer is None:
        return perturbed_transform(predicted, batch, rng)
    anomalies = kernels.anomalies(predicted)
    dealt = dealt_noise(predicted, batch, rng)
    if split:
        innovations = split.uncorrelated(dealt) - batch.misfit(predicted)
        return GlobalSchurUpdate.of(localizer, split, anomalies, batch, innovations)
    gain = SchurGain(localizer, anomalies, batch)
    return gain.update(gain.solve(dealt - batch.misfit(predicted)))


def square_root_update(
    ensemble: Array, predicted: Array, values: Array, batch: Batch, localizer: Placement | None
) -> None:
    """Make the ETKF's analysis in place, or with a localizer the LETKF's."""
    if localizer is None:
        kernels.etkf(ensemble, predicted, values, batch.kernel_cov, out=ensemble)
    else:
        where = localizer.where(batch)
        localizer.letkf(ensemble, predicted, values, batch.cov.variances, where, out=ensemble)


@dataclass(frozen=True, kw_only=True)
class _Filter(Sequential):
    """A method whose analysis is one pass of the kernels, in the ensemble's own precision."""

    _takes_float32: ClassVar[bool] = True
    _predicts_once: ClassVar[bool] = True

    def _analyze(self, window: Window, ensemble: Array, rng: Generator) -> Array:
        step, analysis = AnalysisStep(self, window, rng), ensemble.copy()
        for batch in filter(None, window.batches):
            step.analyze(analysis, batch)
        return analysis

    def _analyze_own(self, window: Window, ensemble: Array, rng: Generator) -> Array:
        step = AnalysisStep(self, window, rng)
        for batch in filter(None, window.batches):
            if self.reject is not None or step.inflater.adaptive:
                step.analyze(ensemble, batch)
            else:  # nothing needs the departures
                step.prepare(ensemble)
                self._predict_and_update(ensemble, batch, step)
                step.finish(ensemble)
        return ensemble

    def _predict_and_update(self, ensemble: Array, batch: Batch, step: AnalysisStep) -> None:
        step.update(ensemble, batch.predict(ensemble), batch)


@dataclass(frozen=True, kw_only=True)
class EnKF(_Filter):
    """The ensemble Kalman filter with perturbed observations (Burgers et al. 1998).

    Parameters
    ----------
    members : int
        The ensemble's size; optional when the prior is an ensemble.
    inflation : float, scheme or tuple of them, default 1
        A number multiplies the forecast anomalies before each analysis. The schemes are
        `AdditiveInflation`, `RelaxToPriorSpread` and `AdaptiveInflation`.
    reject : float, optional
        Leave out, and count, values whose innovation exceeds this many of its standard deviations.
    bounds : (lower, upper), optional
        Limits that hold the members after inflation and analysis. Each is None, a number or a
        vector of n.
    localization : Taper, optional
        Multiplies the ensemble's covariances, entry by entry.

    Examples
    --------
    >>> import pyda
    >>> seen = pyda.Observation(values=[4.0], cov=1.0)
    >>> pyda.analyze([[-1.0], [0.0], [1.0]], seen, pyda.EnKF(), rng=0).mean().round(6)
    np.float64(2.0)
    """

    localization: Taper | None = None

    @property
    def _chunked_update(self) -> Literal["transform", "schur"]:
        return "schur" if self._localized else "transform"

    def _memory_needs(self, window: Window, prior: Prior) -> dict[str, int]:
        return super()._memory_needs(window, prior) | self._analysis_needs(window, prior)

    def _analysis_needs(self, window: Window, prior: Prior) -> dict[str, int]:
        """Return the part of `_memory_needs` that one analysis takes."""
        return _room.of_analysis(self, False, window, self._members(prior))

    def _update(
        self, ensemble: Array, predicted: Array, batch: Batch, step: AnalysisStep
    ) -> Update:
        localizer = step.localizer
        split = localizer.split(ensemble, predicted, localizer.where(batch)) if localizer else None
        update = perturbed_update(predicted, batch, localizer, step.rng, split)
        update.apply(ensemble, out=ensemble)
        return update


@dataclass(frozen=True, kw_only=True)
class ETKF(_Filter):
    """The ensemble transform Kalman filter (Bishop et al. 2001), with the symmetric root.

    Parameters
    ----------
    members, inflation, reject, bounds
        As for `EnKF`.
    rotate : bool, default False
        Rotate the anomalies at random after each analysis, keeping the mean and covariance.
        On nonlinear models this stops single members from drifting away from the rest.

    Examples
    --------
    >>> import pyda
    >>> seen = pyda.Observation(values=[4.0], cov=1.0)
    >>> pyda.analyze([[-1.0], [0.0], [1.0]], seen, pyda.ETKF()).round(3).ravel()
    array([1.293, 2.   , 2.707])
    """

    rotate: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.flag("rotate", self.rotate)

    @property
    def _chunked_update(self) -> Literal["transform", "letkf"]:
        return "letkf" if self._localized else "transform"

    def _update(self, ensemble: Array, predicted: Array, batch: Batch, step: AnalysisStep) -> None:
        if step.localizer is None:
            solve = solve_independent if batch.independent else kernels.etkf_transform
            update = solve(predicted, batch.values, batch.kernel_cov)  # type: ignore[arg-type]
            # One pass over the ensemble serves both the analysis and the rotation.
            (update._rotated(step.rng) if self.rotate else update).apply(ensemble, out=ensemble)
            return
        square_root_update(ensemble, predicted, batch.values, batch, step.localizer)
        if self.rotate:
            random_rotation(len(ensemble), step.rng).apply(ensemble, out=ensemble)


@dataclass(frozen=True, kw_only=True)
class LETKF(ETKF):
    """The local ETKF (Hunt et al. 2007): an analysis at each location, of the values near it.

    Parameters
    ----------
    localization : Taper
        Multiplies each observation's precision, according to its distance.
    spacing : float, optional
        Solve only at nodes this far apart, and interpolate their weights to each location (Yang
        et al. 2009). It is in the units of the cutoff, of which a fifth is a good choice. More
        than a third gives a warning, and more than half is refused. By default every location
        has its own exact analysis.
    members, inflation, reject, bounds, rotate
        As for `ETKF`. One rotation serves all the locations.

    Examples
    --------
    >>> import pyda
    >>> forecast = [[-1.0, -1.0], [0.0, 0.0], [1.0, 1.0]]
    >>> seen = pyda.Observation(values=[4.0], cov=1.0, operator=[0])
    >>> method = pyda.LETKF(localization=pyda.GaspariCohn(cutoff=8))
    >>> pyda.analyze(forecast, seen, method, pyda.Cartesian([0, 10])).mean(axis=0).round(6)
    array([2., 0.])
    """

    localization: Taper
    spacing: float | None = None

    _tapers_covariance: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._taper is None:
            raise ValueError("LETKF needs a localization, as pyda.GaspariCohn(8); ETKF is global")
        if self.spacing is not None:
            object.__setattr__(self, "spacing", check_spacing(self.spacing, self.localization))

    def _localizer(self, window: Window) -> Placement | None:
        localizer = super()._localizer(window)
        return localizer and localizer._on_nodes(self.spacing)

    def _check_localized(self, window: Window, localizer: Placement) -> None:
        super()._check_localized(window, localizer)
        require_independent_errors(self, window)
        if self.spacing:
            check_axes(localizer.locations)

    def _memory_needs(self, window: Window, prior: Prior) -> dict[str, int]:
        needs, members = super()._memory_needs(window, prior), self._members(prior)
        n, m = window.space.size, max((b.values.size for b in window.batches if b), default=0)
        # The predictions are held as they are and whitened, and each thread has its matrices.
        values = (2 * members + _PER_VALUE) * m
        matrices = _MATRICES_PER_THREAD * kernels.get_threads()
        if self.spacing:
            matrices += min(most_nodes(members, 8), 8 * n)
        # By then the forecast has freed one of its two ensembles.
        needs["use fewer observations at a time"] = max(values // n - members, 0)
        needs["use fewer members"] += matrices * members**2 // n + _PER_ENTRY
        return needs

    def _predict_and_update(self, ensemble: Array, batch: Batch, step: AnalysisStep) -> None:
        if not (strips := step.localizer and Strips.of(step.localizer, batch, ensemble)):
            super()._predict_and_update(ensemble, batch, step)
            return
        strips.analyze(ensemble)
        if self.rotate:
            random_rotation(len(ensemble), step.rng).apply(ensemble, out=ensemble)


def __getattr__(name: str) -> type:
    """Find `EnKS` for the pickles that name this module."""
    if name != "EnKS":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return cast("type", import_module("pyda.methods.filters._enks").EnKS)
