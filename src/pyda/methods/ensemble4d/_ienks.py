"""The iterative ensemble Kalman smoother (Bocquet and Sakov 2014), in its transform variant."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar

import numpy as np
from numpy.random import Generator
from scipy.linalg import lapack

from pyda import kernels
from pyda._base import _checks, _times
from pyda._base._calls import ModelError
from pyda._base._status import Iteration, Status
from pyda._base._types import Array
from pyda.kernels._analysis import solve_independent
from pyda.methods.core._method import Estimate, Verdict, combine
from pyda.methods.core._runner import OutOfRunsError
from pyda.methods.core._splitting import at_gaps, between, by_length
from pyda.methods.core._square_root import mean_of
from pyda.methods.core._window import Window
from pyda.methods.ensemble._sampling import random_rotation
from pyda.methods.ensemble4d._method import StrongMethod, with_true_cost
from pyda.methods.variational._search import PLANNED_ITERATIONS, judged
from pyda.methods.variational._snapshots import Snapshots
from pyda.optimize import _messages
from pyda.problem import Prior
from pyda.problem._innovations import Departure

_MOST_HALVINGS = 10
_LARGEST_TRACE_TO_MULTIPLY = 1e3  # of G, by which products magnify the rounding of (I + G)^(-½)


@dataclass(frozen=True, kw_only=True)
class IEnKS(StrongMethod):
    """Gauss-Newton on the members' weights, linearised each time by the latest posterior ensemble.

    The regression over a whole ensemble smooths J, which makes this the most robust method for
    cycling a strongly nonlinear model. `mean` is the ensemble's mean at each time.

    Parameters
    ----------
    members, window, inflation, reject, max_runs
        As for `EnKS4DVar`.
    shift : float or timedelta, optional
        Slide the window by this much model time. Each value is assimilated once, when the window
        first reaches it, and corrects the state a whole `window` earlier.
    rotate : bool, default False
        As for `ETKF`.
    max_iterations : int, default 30
        The most iterations in each window.
    tolerance : float, default 1e-4
        Converged once a step would lower J by less than this for each observed value.

    Examples
    --------
    >>> import pyda
    >>> seen = [pyda.Observation(time=1.0, values=[5.0], cov=1.0)]
    >>> problem = pyda.Problem(lambda x, t0, t1: x / 2, pyda.Gaussian([8.0], 4.0), seen)
    >>> pyda.assimilate(problem, pyda.IEnKS(members=5), rng=0).mean.round(6).ravel()
    array([9. , 4.5])
    """

    shift: _times.Span | None = None
    rotate: bool = False
    tolerance: float = 1e-4

    _passes: ClassVar[int] = PLANNED_ITERATIONS

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.flag("rotate", self.rotate)
        if self.shift is None:
            return
        shift = _times.length("shift", self.shift)
        if self.window is not None and _times.is_span(self.shift) != _times.is_span(self.window):
            raise TypeError("shift and window must both be numbers, or both be time spans")
        if shift > (self._length or 0):
            raise ValueError(f"shift is {self.shift}, so window must be given, and no shorter")

    def _split(self, window: Window) -> list[Window]:
        return at_gaps(window, self._length) if self.shift else super()._split(window)

    def _slides(self, window: Window) -> list[tuple[int, int]]:
        """Return the indices of the first and the last time of each sliding window."""
        times, length = np.array(window.times), (self._length or 0) * (1 + 1e-9)
        shift = _times.length("shift", self.shift)
        ends = np.cumsum([len(part) - 1 for part in by_length(window, shift)])
        starts = np.minimum(np.searchsorted(times, times[ends] + shift - length), ends)
        return list(zip([0, *starts[:-1].tolist()], ends.tolist(), strict=True))

    def _least_runs(self, window: Window, prior: Prior, noise: float) -> float:
        intervals = len(window) - 1
        lengths = (
            [last - first for first, last in self._slides(window)] if self.shift else [intervals]
        )
        return (2 * self._members(prior) / intervals + noise / lengths[0]) * sum(lengths)

    def _solve(self, window: Window, prior: Prior, rng: Generator) -> Estimate:
        if not self.shift or len(window) == 1:
            return super()._solve(window, prior, rng)
        slides, usage = self._slides(window), window.model.usage
        later = sum(last - first for first, last in slides)  # the intervals still to be fitted
        mean = spread = np.empty(0)
        departures: list[Departure | None] = [None] * len(window)
        ensembles: list[Array | None] = [None] * (len(window) * window.context.keep_ensembles)
        verdicts, done = [], 0
        for (first, last), (start, _) in zip(slides, [*slides[1:], slides[-1]], strict=True):
            part, old = between(window, first, last), done - first + 1 if done else 0
            part.batches[:old] = [None] * old  # assimilated already
            part.context = replace(window.context, keep_ensembles=True)
            later, usage.cut_short = later - (last - first), False
            with part.model.keeping_back(part.model.runs_left * later / (later + last - first)):
                estimate = super()._solve(part, prior, rng)
            if not done:
                mean, spread = np.empty((2, len(window), estimate.mean.shape[1]))
            mean[first : last + 1], spread[first : last + 1] = estimate.mean, estimate.spread
            departures[first + old : last + 1] = estimate.departures[old:]
            if ensembles:
                ensembles[first : last + 1] = estimate.ensembles
            verdicts.append(estimate.verdict)
            prior, done = np.asarray(estimate.ensembles[start - first]), last
        verdict = combine(verdicts, "windows")
        return Estimate(
            mean=mean,
            spread=spread,
            ensemble=estimate.ensemble,
            departures=departures,
            verdict=verdict,
            ensembles=ensembles,
        )

    def _fit(self, window: Window, prior: Prior, ensemble: Array, rng: Generator) -> Estimate:
        before = window.model.runs_made
        first = Snapshots.of(window, ensemble)
        last, background, verdict = self._iterate(first, window.model.runs_made - before)
        states, keep = last.states, window.context.keep_ensembles

        mean, spread = np.empty((2, len(states), ensemble.shape[1]))
        departures: list[Departure | None] = [None] * len(states)
        misfits = []
        for i, batch in enumerate(window.batches):
            mean[i], spread[i] = kernels.moments(states[i])
            if batch:
                forecast, deviation = kernels.moments(first.predicted[i])
                fitted = batch.predict(mean[i : i + 1])[0]
                departures[i] = Departure.of(batch, forecast, deviation * deviation, fitted)
                misfits.append(batch.misfit(fitted))
        misfit = np.concatenate(misfits)
        cost = background + float(misfit.dot(misfit)) / 2
        if self.rotate:
            handed_on = states if keep else states[-1]
            random_rotation(len(ensemble), rng).apply(handed_on, out=handed_on)
        estimate = Estimate(
            mean=mean,
            spread=spread,
            ensemble=states[-1],
            departures=departures,
            verdict=judged(verdict.but(cost=cost), window),
            ensembles=list(states) if keep else [],
        )
        return with_true_cost(estimate, prior, misfit)

    def _iterate(self, snapshots: Snapshots, runs: float) -> tuple[Snapshots, float, Verdict]:
        """Return the posterior ensemble's run, its background cost, and how the iterations went.

        J depends on the ensemble's spread here, so two iterates' costs cannot be compared and the
        shared loop's acceptance test does not apply. Steps are halved once they stop shrinking.
        Each takes this many `runs`. The iterate is ``mean + weights @ anomalies``, and its
        background cost is (members − 1) |weights|² / 2.
        """
        window, origin = snapshots.window, snapshots.states[0, 0]
        offsets, misfits = snapshots.states[0] - origin, snapshots.whitened()
        members, values = misfits.shape
        average, ones = _repeated(1 / members, members), _repeated(1.0, values)
        weights, background = _repeated(0.0, members), 0.0
        misfit = average.dot(misfits)
        changes = misfits - misfit
        history: list[Iteration] = []
        fraction, previous = 1.0, math.inf
        floor = window.context.noise.tolerances(values, members - 1)[1]
        status, message = Status.MAX_ITERATIONS, _messages.out_of_iterations()
        for iteration in range(1, (self.max_iterations or 30) + 1):
            # The ETKF of the linearised problem gives both the minimum and the posterior's root.
            # Its matrix is (I + G)^(-½), with the minimum's weights added to each row.
            matrix = solve_independent(changes, weights.dot(changes) - misfit, ones).matrix
            minimum = average.dot(matrix) - average
            step = minimum - weights
            image, square = step.dot(changes), (members - 1) * float(step.dot(step))
            remaining = (square + float(image.dot(image))) / 2
            fraction, previous = fraction / 2 if remaining > previous else fraction, remaining

            try:
                for trials in range(1, _MOST_HALVINGS + 1):
                    window.model.require(runs)
                    trial = minimum if fraction == 1 else weights + fraction * step
                    mixing = matrix if fraction == 1 else matrix - minimum + trial
                    try:
                        with np.errstate(all="ignore"):
                            snapshots = Snapshots.of(window, origin + mixing.dot(offsets))
                        break
                    except ModelError:
                        if trials == _MOST_HALVINGS:
                            raise
                        fraction /= 2
            except OutOfRunsError:
                if not history:
                    raise
                window.model.usage.cut_short = True
                break
            weights, misfits = trial, snapshots.whitened()
            misfit = average.dot(misfits)

            background = (members - 1) * float(weights.dot(weights)) / 2
            cost = background + float(misfit.dot(misfit)) / 2
            length = fraction * math.sqrt(square)
            history.append(
                Iteration(iteration, cost, True, trials, 1 / fraction - 1, math.nan, length)
            )
            if window.context.on_iteration:
                window.context.on_iteration(history[-1], mean_of(snapshots.states))
            if remaining <= self.tolerance * values + floor:
                status, message = Status.CONVERGED, _messages.converged(remaining)
                break
            changes = _on_prior_axes(misfits - misfit, matrix - minimum, changes)
        return (
            snapshots,
            background,
            Verdict(status=status, message=message, history=tuple(history)),
        )


@lru_cache(maxsize=3)
def _repeated(number: float, size: int) -> Array:
    """Return a vector of equal numbers, which one window after another shares."""
    vector = np.full(size, number)
    vector.flags.writeable = False
    return vector


def _on_prior_axes(shrunk: Array, shrink: Array, changes: Array) -> Array:
    """Return shrink⁻¹ shrunk, where shrink = (I + G)^(-½) and G = changes changesᵀ / (members − 1).

    That is (I + G) shrink shrunk, which is faster than a solve while G is small enough.
    """
    degrees = len(changes) - 1
    if np.vdot(changes, changes) > degrees * _LARGEST_TRACE_TO_MULTIPLY:
        return np.asarray(lapack.dgesv(shrink, shrunk)[2])
    twice = shrink.dot(shrunk)
    return np.asarray(twice + changes.dot(changes.T / degrees).dot(twice))
