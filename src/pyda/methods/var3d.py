"""3D-Var with a static or hybrid background covariance."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator
from scipy.linalg import solve_triangular

from pyda import _checks, kernels
from pyda._checks import Array
from pyda.covariance import CovarianceLike
from pyda.localization import Taper
from pyda.methods._background import Background, Term, covariance_of
from pyda.methods._differences import CENTRAL_TAU, Tangent
from pyda.methods._formulations import Persistent
from pyda.methods._method import Estimate
from pyda.methods._sampling import orthonormalize, white_noise
from pyda.methods._sequential import Run
from pyda.methods._square_root import spread_of
from pyda.methods._variational3d import Variational3D
from pyda.methods._window import Window
from pyda.methods.inflation import schemes
from pyda.observations import Batch
from pyda.problem import Gaussian, Prior

# The exact spread takes an m × n array. Above this many numbers, only part of it is formed.
_MOST_FOR_SPREAD = 20_000_000
_ANOMALY_TOLERANCE = 1e-9


class _StaticRun(Run):
    static: Term


@dataclass(frozen=True, kw_only=True)
class Var3D(Variational3D):
    """3D-Var: at each time, minimise J with the same background covariance B.

    B is only ever applied to vectors. Without members, one state is cycled, and `Result.ensemble`
    has that one row. With them, each member is analysed with the same gain and perturbed
    observations, and their covariance P can join B as a hybrid, (1 − β) B + β ρ∘P.

    Parameters
    ----------
    cov : float, array_like or Covariance, optional
        B, for instance a `StaticCovariance`. The default is the prior's covariance.
    ensemble_weight : float, default 0
        β, between 0 and 1.
    localization : Taper, optional
        ρ.
    members, inflation, reject, bounds, max_iterations, tolerance
        As for `En3DVar`. Without members, `inflation` is a number that multiplies B's spread.

    Examples
    --------
    >>> import pyda
    >>> cov = pyda.StaticCovariance(pyda.Cartesian([0, 1, 2]), std=1.0, length_scale=1.0)
    >>> seen = [pyda.Observation(time=0.0, values=[2.0], cov=1.0, operator=[0])]
    >>> problem = pyda.Problem(lambda x, t0, t1: x, pyda.Gaussian([0, 0, 0], cov), seen)
    >>> pyda.assimilate(problem, pyda.Var3D()).mean.round(3)
    array([[1.   , 0.607, 0.135]])
    """

    cov: CovarianceLike | None = None
    ensemble_weight: float = 0.0
    localization: Taper | None = None

    _needs_members: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.fraction("ensemble_weight", self.ensemble_weight, zero_allowed=True)

    def _check(self, window: Window, prior: Prior) -> None:
        super()._check(window, prior)
        if self.cov is not None:
            window.covariance("cov", self.cov)
        plain = all(isinstance(scheme, float) for scheme in schemes(self.inflation))
        if self._single(prior) and (self.ensemble_weight or not plain):
            raise ValueError("ensemble_weight and the inflation schemes need members")
        from_ensemble = self.cov is None and not isinstance(prior, Gaussian)
        if self.localization and not (self.ensemble_weight or from_ensemble):
            raise ValueError("localization acts on an ensemble's covariance: set ensemble_weight")

    def _check_localized(self, window: Window, localizer: Any) -> None:
        """Ask nothing of the observations: the taper acts between entries of the state."""

    def _single(self, prior: Prior) -> bool:
        return isinstance(prior, Gaussian) and self.members is None

    def _solve(self, window: Window, prior: Prior, rng: Generator) -> Estimate:
        run = _StaticRun(self, window, rng)
        if self.cov is not None:
            run.static = window.covariance("cov", self.cov)
        else:
            run.static = (
                prior.cov if isinstance(prior, Gaussian) else covariance_of(prior, run.localizer)
            )
        if isinstance(prior, Gaussian) and self.members is None:
            return self._cycle_one(prior.mean, run)
        return self._filter(run, prior)

    def _update(self, ensemble: Array, predicted: Array, batch: Batch, run: Any) -> None:
        terms = [((1 - self.ensemble_weight) * run.inflater.factor**2, run.static)]
        if self.ensemble_weight:
            terms.append((self.ensemble_weight, covariance_of(ensemble, run.localizer)))
        mean, anomalies = ensemble.mean(axis=0), kernels.anomalies(ensemble)
        analysis, gain = self._analysis(mean, Background(terms), batch, run)
        innovations = white_noise(len(ensemble), batch.values.size, run.rng) - gain.forward(
            anomalies
        )
        ensemble += analysis - mean + gain.increment(gain.perturb(innovations, _ANOMALY_TOLERANCE))

    def _analysis(
        self, mean: Array, background: Background, batch: Batch, run: Run
    ) -> tuple[Array, Persistent]:
        instant, spread = run.window.instant(run.index, batch), background.spread
        tangent = Tangent(instant, CENTRAL_TAU, central=True)
        formulation = Persistent(
            background.apply,
            mean.size,
            lambda iterate: tangent.jacobian(0, iterate.trajectory[0], spread),
            batch.cov,
        )
        return self._minimize(instant, mean, formulation, run), formulation

    def _cycle_one(self, state: Array, run: _StaticRun) -> Estimate:
        window, background = run.window, Background([(run.inflater.factor**2, run.static)])
        mean = np.tile(state, (len(window), 1))
        spread = np.tile(np.sqrt(run.static.variances), (len(window), 1))
        tangent = Tangent(window, CENTRAL_TAU, central=True)
        for i, batch in enumerate(window.batches):
            if i:
                mean[i] = window.forecast(i, mean[i - 1 : i])
            run.index, state = i, run.confine(mean[i])
            if batch:
                variance = _observed_variance(tangent.jacobian(i, state, spread[i]), background)
                departure, accepted = run.screen(batch, batch.predict(state[None])[0], variance)
                if accepted:
                    state[:], gain = self._analysis(state.copy(), background, accepted, run)
                    spread[i] = _analysis_spread(gain, background, accepted.values.size)
                run.record(departure, batch, run.confine(state))
        return run.estimate(mean, spread, mean[-1:].copy())


def _observed_variance(jacobian: Any, background: Background) -> Array:
    """Return the diagonal of H B Hᵀ; if that is costly, a bound that is close for interpolation."""
    if np.prod(jacobian.shape) > _MOST_FOR_SPREAD or jacobian.nnz == jacobian.shape[0]:
        return np.asarray((abs(jacobian) @ background.spread) ** 2)
    rows = jacobian.toarray()
    return np.asarray((rows * background.apply(rows)).sum(axis=1))


def _analysis_spread(gain: Persistent, background: Background, count: int) -> Array:
    """Return the root of the diagonal of B − B Hᵀ (H B Hᵀ + R)⁻¹ H B.

    A large problem counts only the leading combinations of its observations, which gives an upper
    bound.
    """
    spread = background.spread
    most = max(_MOST_FOR_SPREAD // max(spread.size, count), 4)
    if count <= most:
        basis = np.eye(count)
    else:
        probes = np.random.default_rng(0).standard_normal((most, count))
        basis = orthonormalize(gain.observe(gain.transpose(probes)).T).T
    images = background.apply(gain.backward(basis))
    factor = np.linalg.cholesky(np.eye(len(basis)) + gain.forward(images) @ basis.T)
    explained = spread_of(solve_triangular(factor, images, lower=True))
    return np.sqrt(np.maximum(spread**2 - explained**2, 0))
