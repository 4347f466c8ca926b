"""Entries of the state that are angles, which the model may wrap from 360 back to 0.

The methods know nothing of them. Whole turns are added to the members, and to what the model
returns, so that states which are close on the circle are close as numbers. The results are then
brought back to the range that the model uses.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pyda._base._calls import ModelError
from pyda._base._circle import Circle
from pyda._base._types import Array, Indices, Mask
from pyda.problem._observations import Observation
from pyda.problem._operators import Given, Operator, Selection
from pyda.problem._prior import Gaussian, Prior

Interval: TypeAlias = tuple[float, float]

_PROBE_STEP = 1e-3  # of each entry's spread
_PROBE_AGREEMENT = 1e-7  # relative; chance agreement in two probes is then out of the question


@dataclass(frozen=True)
class Angles:
    """The `entries` of the state that are angles, with their `periods`.

    Those not `declared` are known only from being observed with a period. Their model may count
    whole turns, and may depend on the count, so they are changed only where they seem to wrap.
    """

    entries: Indices
    periods: Array
    declared: Mask
    signed: Mask  # whether the prior or an observation has a negative value

    @classmethod
    def of(
        cls, prior: Prior, observations: Iterable[Observation], declared: Array | None
    ) -> "Angles | None":
        """Return the angles, if any. `declared` has a period for each entry, or infinity."""
        periodic = [(item, turns) for item in observations if (turns := item._periods) is not None]
        if declared is None and not periodic:
            return None
        states = prior.mean[None] if isinstance(prior, Gaussian) else prior
        periods, signed = np.full(states.shape[1], np.inf), states.min(axis=0) < 0
        found: dict[object, Indices] = {}
        for item, turns in periodic:
            if (key := (id(item.operator), item.values.size)) not in found:
                found[key] = _entries_observed(item._operator, turns, prior)
            own = (found[key] >= 0) & np.isfinite(turns)
            periods[found[key][own]] = turns[own]
            signed[found[key][own & (item.values < 0)]] = True
        stated = np.zeros(periods.size, bool) if declared is None else np.isfinite(declared)
        if declared is not None:
            periods[stated] = declared[stated]
        entries = np.flatnonzero(np.isfinite(periods))
        if not entries.size:
            return None
        return cls(entries, periods[entries], stated[entries], signed[entries])

    def between(self, first: int, end: int) -> "Angles":
        """Return the angles of the part of the state that runs from entry `first` up to `end`."""
        own = slice(*np.searchsorted(self.entries, [first, end]))
        return Angles(
            self.entries[own] - first, self.periods[own], self.declared[own], self.signed[own]
        )

    def may_wrap(self, least: Array, greatest: Array) -> Mask:
        """Say of each angle whether values with these ends could have been wrapped."""
        return self.declared | ((least >= -self.periods / 2) & (greatest <= self.periods))

    def ends(self, states: Array) -> Array:
        """Return the least and the greatest value of each angle, shape (2, angles)."""
        angles = states[:, self.entries]
        return np.array([np.fmin.reduce(angles), np.fmax.reduce(angles)], float)

    def gathered(self, ensemble: Array) -> Array:
        """Return a copy of the members, turned so that they lie together."""
        angles = ensemble[:, self.entries]
        Circle(self.periods).gather(together := angles.copy())
        result = ensemble.copy()
        result[:, self.entries] = np.where(self.may_wrap(*self.ends(ensemble)), together, angles)
        return result

    def wrapped(self, states: Array, ends: Array) -> Array:
        """Return a copy of `states` within the usual range that holds `ends`, if one does."""
        half, (least, greatest) = self.periods / 2, ends
        signed = ((least < 0) | self.signed) & ~(greatest > half)
        start = np.where(signed, -half, 0.0)
        inside = self.declared | ((least >= start) & (greatest <= start + self.periods))
        angles, result = states[..., self.entries], states.copy()
        result[..., self.entries] = np.where(
            inside, Circle(self.periods, start).wrapped(angles), angles
        )
        return result

    def shortest(self, differences: Array) -> Array:
        """Return `differences` of states with their angles the short way round, in place."""
        angles = differences[..., self.entries]
        differences[..., self.entries] = Circle(self.periods).difference(angles)
        return differences


class Unwrapping:
    """Makes one run's forecasts of the `angles` continuous in the states that they start from.

    The first forecast over an interval sets how far each angle turns in it. Later ones are given
    the whole turns that keep them within half a turn of that.
    """

    def __init__(self, angles: Angles) -> None:
        self.angles, self._turning = angles, dict[Interval, Array]()
        self.ends = np.full((2, angles.entries.size), np.nan)  # of all that the model has returned

    def forecast(
        self, run: Callable[[Interval, Array], Array], span: Interval, states: Array
    ) -> Array:
        """Return what `run` makes of `states`, which it gets with the declared angles in range."""
        angles, given = self.angles, states
        if angles.declared.any():
            given, others = self.wrapped(states), angles.entries[~angles.declared]
            given[:, others] = states[:, others]
        try:
            forecast = run(span, given)
        except ModelError as error:
            if error.states is not None:  # the members that did not fail may go on
                error.states = error.states.astype(float)
                self._unwrap(span, states, error.states)
            raise
        self._unwrap(span, states, forecast)
        return forecast

    def wrapped(self, states: Array) -> Array:
        """Return a copy of `states` within the range that the model has kept to, if any."""
        return self.angles.wrapped(states, self.ends)

    def _unwrap(self, span: Interval, states: Array, forecast: Array) -> None:
        """Add whole turns to the `forecast` of `states`, in place."""
        angles, ends = self.angles, self.angles.ends(forecast)
        self.ends = np.array([np.fmin(ends[0], self.ends[0]), np.fmax(ends[1], self.ends[1])])
        with np.errstate(invalid="ignore"):
            turned = forecast[:, angles.entries] - states[:, angles.entries]
            usable = np.asarray(np.isfinite(turned).all(axis=1))
            if not usable.any():
                return
            if span not in self._turning:
                first = turned[usable]
                Circle(angles.periods).gather(first)
                self._turning[span] = first.mean(axis=0)
            shift = Circle(angles.periods).shift(turned, self._turning[span])
        forecast[:, angles.entries] += np.where(usable[:, None] & angles.may_wrap(*ends), shift, 0)

    def forget(self) -> None:
        """Let go of the intervals so far, which will not be run again."""
        self._turning.clear()


def _entries_observed(operator: Operator, periods: Array, prior: Prior) -> Indices:
    """Return the entry that each value follows one for one, or -1 if there is none.

    Such a value may differ from its entry by a constant, or by its sign.
    """
    none = np.full(periods.size, -1)
    if isinstance(operator, Selection):
        return operator.indices
    if isinstance(operator, Given):
        return none
    if isinstance(prior, Gaussian):
        state, spread = prior.mean, np.sqrt(prior.cov.variances)
    else:
        state, spread = prior[0].astype(float), prior.std(axis=0, dtype=float)
    scale = np.where(
        spread > 0, spread, float(operator.linear)
    )  # a function's domain may end there
    steps = _PROBE_STEP * scale * np.random.default_rng(0).uniform(1, 2, (2, state.size))
    try:
        with np.errstate(all="ignore"):
            values = operator(np.vstack([state, state + steps]))
            change = values[1:] - values[0]
            turn = np.where(np.isfinite(periods), periods, 1.0)
            change = np.abs(Circle(turn).difference(change))
    except ModelError:  # the prior need not lie in the domain of an operator for a later time
        return none
    order = np.argsort(steps[0])
    place = np.searchsorted(steps[0, order], change[0] * (1 - _PROBE_AGREEMENT))
    entries = order[np.minimum(place, state.size - 1)]
    agrees = np.abs(change - steps[:, entries]) < _PROBE_AGREEMENT * steps[:, entries]
    return np.where(np.all(agrees, axis=0), entries, -1)
