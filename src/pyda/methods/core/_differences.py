"""Finite differences, which stand in for the derivatives of the model and of the operators."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from pyda._base._calls import ModelError
from pyda._base._types import EPSILON, Array
from pyda.covariance import Covariance
from pyda.methods.core._noise import SMALL, Line, Noise, random_direction, ratio, typical
from pyda.methods.core._square_root import spread_of
from pyda.methods.core._window import Window
from pyda.problem._observations import Batch

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_IN_BATCH = 2_000_000  # numbers, when a Jacobian is taken entry by entry
# The most relative error in the derivatives of a small and of a large state, over a whole window.
_TRUSTED_SMALL, _TRUSTED_LARGE = 0.05, 0.5
_OUTLYING = 30  # the most steps by which any entry of a large state is moved
_SMOOTH = Noise()


class Differences:
    """Derivatives along any directions, with a step that suits each function's noise.

    Each direction is scaled until some entry has moved by τ of its spread. τ is `smooth_tau`, or
    more where rounding or noise requires it. A `tau` that the user has given is always kept.
    An entry whose spread is zero is known, and no probe of the noise moves it.

    Parameters
    ----------
    scale : ndarray, shape (n,)
        The prior's spread.
    direction : ndarray, shape (n,), optional
        A draw of the prior's error, along which the noise of a large model is measured.
    central : bool
        Always take central differences. Otherwise only noise brings them in.
    """

    def __init__(
        self,
        window: Window,
        scale: Array,
        *,
        tau: float | None = None,
        smooth_tau: float = 1e-4,
        direction: Array | None = None,
        central: bool = False,
    ) -> None:
        self._window, self._allowance = window, window.context.noise
        self.scale = self._initial_scale = scale
        if len(window) > 1 and (error := window.model_errors[1]):
            self.scale = np.hypot(scale, np.sqrt(error.variances))
            self._initial_scale = self.scale * (scale > 0)
        self._allowance.scale = self._initial_scale
        self._given, self._tau = tau is not None, tau or smooth_tau
        self._direction, self._central = direction, central
        self._least = {"model": 0.0, "operator": 0.0}  # the τ that double precision calls for

    def model(self, i: int, state: Array, directions: Array, spread: Array) -> tuple[Array, Array]:
        """Return the forecast of `state` to time i, and its derivatives along `directions`."""
        forecast, noise = (
            partial(self._window.model.forecast, i),
            self.model_noise(i, state, spread),
        )
        values, derivatives, doubtful = self._take(
            "model", forecast, noise, state, directions, spread, spread, initial=i == 1
        )
        if doubtful and self.found_rough(i, state):
            return self.model(i, state, directions, spread)
        return values, derivatives

    def observations(
        self, batch: Batch | None, state: Array, directions: Array, spread: Array
    ) -> tuple[Array, Array]:
        """Return the values that `state` would give, and their derivatives along `directions`."""
        if batch is None:
            return np.empty(0), np.empty((len(directions), 0))
        if batch.linear:
            return batch.predict(state[None])[0], batch.predict(directions)
        noise, unit = self.operator_noise(batch, state, spread), batch.deviations
        initial = batch is self._window.batches[0]
        return self._take(
            "operator", batch.predict, noise, state, directions, spread, unit, initial=initial
        )[:2]

    def of_members(self, where: int | Batch, state: Array, increments: Array) -> Array:
        """Return [f(x + τ z) − f(x)] / τ for each increment z, as Mandel et al. (2013) do.

        f is the model over the interval `where`, or the operator of that batch.
        """
        if isinstance(where, Batch):
            function, noise = where.predict, self.operator_noise(where, state, self.scale)
        else:
            function = partial(self._window.model.forecast, where)
            noise = self.model_noise(where, state)
        tau: Array | float = self._tau
        if noise.rough and not self._given:
            sizes = np.abs(ratio(increments, noise.scale)).max(axis=1, keepdims=True)
            tau = np.maximum(tau, ratio(np.full_like(sizes, noise.forward), sizes))
        self._judge(noise, self._tau if self._given else max(self._tau, noise.forward), False)
        with np.errstate(over="ignore", invalid="ignore"):  # what overflows is named just after
            rows = np.empty((1 + len(increments), state.size))
            np.multiply(tau, increments, out=rows[1:])
            rows[0] = state
            rows[1:] += state
            values = function(rows)
        del rows  # these arrays are most of a large run's memory
        differences = values[1:] - values[0]
        differences /= tau
        return np.asarray(differences)

    def jacobian(self, batch: Batch, state: Array, spread: Array) -> "csr_array[np.float64]":
        """Return the Jacobian of the batch's operators, shape (m, n).

        A function without a `jacobian` of its own is differenced along every entry.
        """
        from scipy import sparse

        known, n = [operator.jacobian(state) for operator in batch.operators], state.size
        if all(block is not None for block in known):
            matrix = sparse.csr_array(known[0] if len(known) == 1 else sparse.vstack(known))
            if not batch.linear:
                self._test_jacobian(batch, matrix, state, spread)
            return matrix
        count = max(_MOST_IN_BATCH // max(n, batch.values.size), 1)
        axes = (np.eye(min(count, n - first), n, first) for first in range(0, n, count))
        blocks = [sparse.csr_array(self.observations(batch, state, x, spread)[1]) for x in axes]
        return sparse.csr_array(sparse.vstack(blocks).T)

    def model_noise(self, i: int, state: Array, spread: Array | None = None) -> Noise:
        """Return the model's noise. If it is not yet known, measure it on interval i."""
        return self._allowance.model or self._measure_model(i, state, spread)

    def found_rough(self, i: int, state: Array) -> bool:
        """Measure again a model that seemed smooth elsewhere, and say whether it is rough here."""
        return self._allowance.may_measure_again and self._measure_model(i, state).rough

    def operator_noise(self, batch: Batch, state: Array, spread: Array) -> Noise:
        """Return the noise of the batch's operators. If it is not yet known, measure it here."""
        if batch.linear:
            return _SMOOTH
        if known := self._allowance.operators.get(batch.functions):
            return known
        scale = self._probe_scale(batch is self._window.batches[0], spread)
        if not scale.any():
            return _SMOOTH
        line = Line(batch.observe, state, scale, batch.deviations, self._direction)
        return self._allowance.measure(line, batch.functions)

    def _probe_scale(self, initial: bool, spread: Array | None) -> Array:
        """Return the entries' units in a probe of the noise, at the window's start or later."""
        if initial:
            return self._initial_scale
        return self.scale if spread is None else np.where(self.scale > 0, self.scale, spread)

    def _measure_model(self, i: int, state: Array, spread: Array | None = None) -> Noise:
        run, scale = partial(self._window.model.advance, i), self._probe_scale(i == 1, spread)
        if not scale.any():  # all is known so far, so the measurement waits for a later interval
            return _SMOOTH
        unit = np.maximum(scale, self.scale)
        line = Line(run, state, scale, unit, self._direction)
        if line.error and Line(run, state, scale, unit, self._direction).error is None:
            # A crash that owes nothing to the state counts as the failure of that row's member.
            self._window.model.usage.last_batch = 2
            raise line.error
        return self._allowance.measure(line)

    def _take(
        self,
        kind: str,
        function: Callable[[Array], Array],
        noise: Noise,
        state: Array,
        directions: Array,
        spread: Array,
        unit: Array,
        *,
        initial: bool,
    ) -> tuple[Array, Array, bool]:
        """Return the value, the derivatives, and whether they cast doubt on a smooth function.

        Changes of the outputs by less than `unit` matter little.
        """
        adapt = noise.rough and not self._given
        central = self._central or (adapt and (state.size <= SMALL or self._allowance.copies > 2))
        shortened = 1.0
        while True:
            tau = self._tau if self._given else max(self._tau, self._least[kind])
            steps = tau * spread
            if adapt:
                # A new length each time rounds anew, so that the iterations show the error.
                jitter = shortened * self._allowance.rng.uniform(0.8, 1.0)
                tau = jitter * (noise.central if central else noise.forward)
                steps = np.maximum(steps, tau * np.where(noise.scale > 0, noise.scale, spread))
                steps *= spread > 0
            lengths = np.abs(ratio(directions, steps)).max(axis=1, keepdims=True)
            if adapt and state.size > SMALL:
                lengths = np.maximum(_bulk_length(directions, steps, noise), lengths / _OUTLYING)
            moves = ratio(directions, lengths)
            # The state is in the batch, so that a model with adaptive time steps takes the same.
            states = state + np.vstack([0 * state, moves, *([-moves] if central else [])])
            # A long step needs less averaging than a forecast. Iterations mend the errors of
            # derivatives, but the methods that always take central differences may have none.
            share = max(1 / len(states), 1 / 8 if self._central and state.size <= SMALL else 0)
            try:
                values = self._allowance.average(
                    noise, function, states, share if adapt else 0, initial=initial
                )
            except ModelError:
                if not adapt or shortened < 0.02:
                    raise
                shortened /= 4  # the long step may have left the function's range
                continue
            ahead, behind = values[1 : len(moves) + 1], values[len(moves) + 1 :]
            changes = (ahead - behind) / 2 if central else ahead - values[0]
            derivatives, bend = changes * lengths, 0.0
            if central:
                reach = np.maximum(np.abs(changes).max(axis=0, initial=0), tau * unit)
                bend = typical(ratio(abs(ahead + behind - 2 * values[0]) / 2, reach), state.size)
            if adapt:
                # The function may curve more here than where the step was chosen.
                if bend < 0.05 or bend**2 * tau < 10 * noise.relative or tau < 10 * self._tau:
                    break
                noise.central *= max((noise.relative / tau / bend**2) ** (1 / 3), 0.1)
                self._allowance.save()
            elif self._given or not self._swamped(
                kind, state, spread, values[0], unit, derivatives
            ):
                break
        if self._given and noise.rough:  # in the units of the noise
            tau *= min(ratio(spread, noise.scale).max(), 1.0) or 1.0
        self._judge(noise, max(tau, self._tau * adapt), central)
        silent = (values == values[0]).all(axis=0)
        if kind == "model" and not noise.rough and (silent := silent & ~noise.flat).any():
            silent &= np.abs(moves).max(axis=0, initial=0) > 0.01 * steps
            return values[0], derivatives, bool(silent.any() or bend > 0.01)
        return values[0], derivatives, bend > 0.01

    def _swamped(
        self, kind: str, state: Array, spread: Array, value: Array, unit: Array, derivatives: Array
    ) -> bool:
        """Find the τ that double precision needs here, and say if the last was far too short."""
        used, scale = max(self._tau, self._least[kind]), np.maximum(unit, spread_of(derivatives))
        size = max(ratio(abs(state), spread).max(), ratio(abs(value), scale).max(initial=0))
        # Forward differences balance truncation, τ, against rounding, ε × size / τ. Central ones
        # can afford the customary step, which is relative to the values' size.
        least = EPSILON ** (1 / 3) * size if self._central else math.sqrt(EPSILON * size)
        self._least[kind] = min(least, 1.0)
        return bool(self._least[kind] > 3 * used)

    def _judge(self, noise: Noise, tau: float, central: bool) -> None:
        """Record the step, and find fault with derivatives that noise has spoilt."""
        allowance = self._allowance
        allowance.tau = self._tau if self._given else max(allowance.tau or 0.0, tau)
        if not (noise.rough or self._given):
            return
        error = noise.relative * math.sqrt(0.5 if central else 2) / tau
        if error < 1e-3:
            return
        best = noise.forward or math.sqrt(noise.relative)
        short = self._given and best > 3 * tau
        advice = f" tau={self._tau:g} is too small: leave it to be chosen." if short else ""
        said = (
            f"{allowance.cause}, so its derivatives are off by {min(error, 1):.0%} or so.{advice}"
        )
        if short and error > 0.01 and not allowance.warned:
            warnings.warn(said, RuntimeWarning, stacklevel=2)
            allowance.warned = True
            allowance.save()
        intervals = min(len(self._window) - 1, 25) if noise is allowance.model else 1
        small = self.scale.size <= SMALL
        if error * math.sqrt(intervals) > (_TRUSTED_SMALL if small else _TRUSTED_LARGE):
            allowance.fault = said

    def _test_jacobian(
        self, batch: Batch, matrix: "csr_array[np.float64]", state: Array, spread: Array
    ) -> None:
        """Find fault with an operator's own Jacobian, if the operator clearly says otherwise."""
        key = "jacobian", batch.functions
        if key not in self._allowance.tested:
            self._allowance.tested.add(key)
            direction = random_direction(spread)

            def tangent(x: Array, rows: Array) -> Array:
                blocks = [operator.jacobian(x) for operator in batch.operators]
                return np.vstack([block @ rows.T for block in blocks if block is not None]).T

            slope, unit = np.asarray(matrix @ direction), batch.deviations
            error = derivative_error(batch.observe, tangent, state, direction, slope, unit)
            if error > 0.02:
                self._allowance.fault = (
                    f"The operator's jacobian at time {batch.time:g} is off by {error:.0%} from "
                    "the operator's own changes. Mend it with pyda.checks.check_operator."
                )
                self._allowance.cure = ""


def reached(spread: Array, carried: Array, model_error: Covariance | None) -> Array:
    """Return `spread` for the next time, at which an entry that had none may have gained some.

    `carried` holds rows that the model has moved, whose squares add up to about the variances.
    """
    gained = spread_of(carried)
    if model_error:
        gained = np.hypot(gained, np.sqrt(model_error.variances))
    return np.where(spread > 0, spread, gained)


def _bulk_length(directions: Array, steps: Array, noise: Noise) -> Array:
    """Return the directions' lengths in `steps`, as the bulk of their entries have them.

    In a large state a few entries always outgrow their prior spread. Scaled by those, the rest
    would sink into the noise. The line on which the step was chosen is the measure of the bulk.
    """
    some = np.flatnonzero(noise.scale > 0)
    some = some[:: max(some.size // 5000, 1)]
    rows = np.abs(ratio(directions, steps))
    usual = np.quantile(np.abs(noise.direction[some]) / noise.scale[some], 0.9) or 1.0
    bulk, most = np.quantile(rows[:, some], 0.9, axis=1) / usual, rows.max(axis=1)
    # A direction that moves few entries has no bulk.
    return np.asarray(np.where(bulk > 1e-3 * most, np.minimum(bulk, most), most)[:, None])


def derivative_error(
    function: Callable[[Array], Array],
    tangent: Callable[[Array, Array], Array],
    state: Array,
    direction: Array,
    slope: Array,
    unit: Array,
    tolerance: float = 0.02,
) -> float:
    """Return how far `slope` is from the function's own derivative along `direction`.

    Where several kinks meet, as at a state of zeros, no slope is right. So if it fails, the
    `tangent(state, directions)` that gave it is tried a little way off. The lesser error counts.
    """
    error = _slope_error(function, state, direction, slope, unit, tolerance)
    if error:
        beside = state + 0.05 * random_direction(np.abs(direction), seed=1000)
        with np.errstate(all="ignore"), suppress(ModelError):
            if np.isfinite(function(beside[None])).all():
                (slope,) = tangent(beside, direction[None])
                return min(error, _slope_error(function, beside, direction, slope, unit, tolerance))
    return error


def _slope_error(
    function: Callable[[Array], Array],
    state: Array,
    direction: Array,
    slope: Array,
    unit: Array,
    tolerance: float,
) -> float:
    """Return the error of `slope`, as differences over several steps show it.

    It is zero if the difference over some step is within `tolerance`, or if no two steps agree well
    enough to contradict it. The error is relative to the slope, or to `unit` if that is greater.
    """
    found = []
    for step in 1e-4, 1e-2, 1e-6, 1e-1, 1e-3, 1.0:
        try:
            with np.errstate(all="ignore"):
                behind, centre, ahead = function(state + np.outer([-step, 0, step], direction))
        except ModelError:
            continue
        # At a kink, the slope of either side is right.
        low, high = np.sort([(ahead - centre) / step, (centre - behind) / step], axis=0)
        size = np.maximum(np.maximum(unit, np.abs(slope)), np.abs(low + high) / 2)
        if np.isfinite(size).all():
            central = (low + high) / 2
            gap = np.abs([slope - low, slope - high, slope - central]).min(axis=0)
            found.append((typical(ratio(gap, size), state.size), central, size))
            if found[-1][0] <= tolerance:
                return 0.0
    confirmed = (
        min(error, other)
        for (error, one, size), (other, two, _) in combinations(found, 2)
        if typical(ratio(one - two, size), state.size) < min(error, other) / 3 and one.any()
    )
    ignores_every_step = found and not any(central.any() for _, central, _ in found)
    return min(confirmed, default=1.0 if ignores_every_step else 0.0)
