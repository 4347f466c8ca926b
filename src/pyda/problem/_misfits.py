"""Telling which observed values are gross errors, from their departures alone.

A bad value spoils the departures of good ones, so a large departure is not enough to blame it.
It must be beyond what chance gives among so many values, and stand out from those around it.
"""

import math
from collections.abc import Sequence
from enum import IntEnum
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from pyda._base._checks import all_true
from pyda._base._types import EPSILON, Array, Indices
from pyda.problem._innovations import Departure

# With right and Gaussian errors, one run in 1 / _CHANCE has a value beyond the limit. The limit is
# then widened, since the forecast errors of a nonlinear model have heavier tails.
_CHANCE = 1e-4
_HEAVY_TAILS = 1.5
_NORMAL = NormalDist()
LEAST_LIMIT = 8.0
GREATEST_LIMIT = 20.0  # however few the members, and however poorly the other values fit
MANY = 12  # values, which show how well the rest fit
_MOST, _NORMAL_AT_MOST = 0.85, 1.44  # this share of normal errors is within so many deviations
# A filter that loses the state does so by degrees, where a gross error is a jump.
JUMP = 2.5
_RECENT = 20  # times
LEAST_SHARE = 0.4  # of 2J, that the gross errors among a few values must account for
_LIKE_THE_WORST = 2 / 3  # the share of its residual that marks another; a neighbour's is up to ½
_VAGUE = 3  # a forecast's variance, in R, beyond which a bad value may show only later
_LEAST_VARIANCE = 0.05  # of a residual, in R: a posterior's spread is not known better than this

# A small analysis is fitted for its residuals if a value is this many of its errors off.
_WORTH_A_FIT, _MOST_FITTED = 20, 10**6


class Evidence(IntEnum):
    """How a value came to be blamed."""

    DIRECT = 0
    LATER = 1  # nothing could check it at its own time, but later values disagree with it
    SHARED = 2  # it is far from a forecast that rests on a value which nothing could check


class Suspect(NamedTuple):
    """A value that is taken for a gross error."""

    step: int  # the index of its time
    place: int  # its index among the values present at that time
    deviations: float
    evidence: Evidence = Evidence.DIRECT


def limit(count: int) -> float:
    """Return the number of standard deviations that none of `count` sound values exceeds."""
    return max(-_HEAVY_TAILS * _NORMAL.inv_cdf(_CHANCE / (2 * max(count, 1))), LEAST_LIMIT)


def limits(departure: Departure, count: int, members: float) -> Array:
    """Return each innovation's `limit`, where its forecast variance comes from so many members.

    That share of the variance takes Student's quantile for the normal one (Banerjee 1961).
    """
    from scipy.special import stdtrit

    normal = sampled = limit(count)
    if math.isfinite(members):
        student = -float(stdtrit(members - 1, _CHANCE / (2 * count))) * math.sqrt(1 + 1 / members)
        sampled = max(student, normal)
    share = departure.forecast_variance / (departure.forecast_variance + departure.error_variance)
    return np.asarray(np.sqrt(share * sampled**2 + (1 - share) * normal**2))


def scale(sizes: Array) -> float:
    """Return the factor by which most of many standardised departures are too large."""
    return max(float(np.quantile(sizes, _MOST)) / _NORMAL_AT_MOST, 1) if sizes.size >= MANY else 1


def residuals(departure: Departure, variance: Array | float | None = None) -> Array:
    """Return how far each value is from the fit to the others, in its standard deviations.

    A fit leans towards each value, which leaves its residual the error's variance less the
    `variance` of the fitted value (Baarda 1968). A rejected value gives zero.
    """
    error = departure.error_variance
    left = error if variance is None else np.maximum(error - variance, _LEAST_VARIANCE * error)
    sizes = np.abs(departure.residual)
    if not all_true(np.isfinite(sizes) & departure.used):
        sizes = np.where(departure.used, np.nan_to_num(sizes), 0)
    return np.asarray(sizes / np.sqrt(left))


def in_fit(
    departure: Departure, variance: Array | float, least: float, misfit: float, span: float
) -> tuple[Indices, Array]:
    """Return the gross errors among values that were fitted together, and their deviations.

    The worst comes first. `misfit` is 2J, and `variance` that of the fitted values, or less. A
    fit within a `span` of few members cannot follow many values, however sound they are.
    """
    plain, sizes = residuals(departure), residuals(departure, variance)
    sizes = np.minimum(sizes, np.maximum(plain, math.sqrt(misfit)))
    worst, many = int(np.argmax(sizes)), sizes.size >= MANY
    bar = least * scale(plain[departure.used])
    # A value that the worst has only dragged the fit from was near the first guess.
    away = np.abs(departure.innovation) / np.sqrt(departure.error_variance)
    also = (plain > max(least, _LIKE_THE_WORST * plain[worst])) & (away > plain[worst] / 2)
    also[worst] = False
    others = np.flatnonzero(also)
    found = np.append(worst, others[np.argsort(-sizes[others])])
    few = found.size <= max(sizes.size / 3, 1) and 2 * sizes.size < span
    if not (few and np.square(sizes[found]).sum() > LEAST_SHARE * misfit):
        least = bar if many else math.inf
    found = found[sizes[found] > least]
    return found, sizes[found]


def in_first_guess(
    departure: Departure, least: float, misfit: float, span: float
) -> tuple[Indices, Array]:
    """Return as `in_fit` the value that a fit has followed at the prior's cost, if there is one.

    A poor first guess is far from many values, so this one must be far beyond the second. The
    variances that come from a `span` of too few members are no measure of that.
    """
    if known := math.isinf(span) and np.isfinite(departure.forecast_variance).all():
        sizes = departure.excess
    else:  # in a linear problem, 2J is the sum of these products
        product = departure.innovation * departure.residual / departure.error_variance
        sizes = np.sqrt(np.clip(product, 0, misfit))
    sizes = np.where(departure.used, np.nan_to_num(sizes), 0)
    worst, second = int(np.argmax(sizes)), np.sort(np.append(sizes, 0))[-2]
    stands_out = sizes[worst] > max(least, 2 * second)
    found = np.full(int(stands_out and (known or sizes[worst] ** 2 > LEAST_SHARE * misfit)), worst)
    return found, sizes[found]


def wild(distances: Array, least: float) -> Indices:
    """Return the few values that are far beyond all the rest in each row of `distances`.

    A poor guess is far from many values, and by degrees. The worst comes first.
    """
    count, found = distances.shape[1], np.argsort(-distances[0], kind="stable")
    for row in distances:
        sizes = np.sort(row)[::-1][: min(count // 3, max(count - 3, 0)) + 1]
        gaps = np.flatnonzero(sizes[:-1] > np.maximum(least, JUMP * sizes[1:]))
        found = found[row[found] >= sizes[gaps[-1]]] if gaps.size else found[:0]
    return found


def in_forecast(
    departure: Departure, count: int, members: float, level: float = 0.0
) -> tuple[Indices, Array]:
    """Return as `in_fit` the values far from their forecast, and from the `level` before them."""
    sizes = departure.excess
    if not sizes.max() > max(LEAST_LIMIT, JUMP * level):
        return np.empty(0, np.intp), np.empty(0)
    # Without earlier times, the other values show whether the spread is too small everywhere.
    bars = limits(departure, count, members) * (1 if level else scale(sizes))
    found = np.flatnonzero(sizes > np.maximum(np.minimum(bars, GREATEST_LIMIT), JUMP * level))
    found = found[np.argsort(-sizes[found])]
    return found, sizes[found]


class Screening(NamedTuple):
    """What the departures of one analysis show."""

    places: Indices  # of the gross errors that were used
    deviations: Array
    present: int
    used: int
    movable: bool  # whether the members differ where a value is used

    @classmethod
    def join(cls, parts: Sequence["Screening"]) -> "Screening":
        """Return the screening of all the values, from those of some whose `places` are final."""
        places, deviations, present, used, movable = zip(*parts, strict=True)
        found = np.concatenate(places), np.concatenate(deviations)
        return cls(*found, sum(present), sum(used), any(movable))


NOTHING = Screening(np.empty(0, np.intp), np.empty(0), 0, 0, False)


def in_analysis(
    departure: Departure, predicted: Array, count: int, span: float | None
) -> Screening:
    """Judge one analysis of `count` values, given what the members predict for those it uses.

    `span` is as for `in_fit`, or None if the members do not give the forecast's covariance.
    """
    used, (members, m) = departure.used, predicted.shape
    variance = departure.forecast_variance if m == used.size else departure.forecast_variance[used]
    movable = bool((variance > (members * EPSILON * predicted[0]) ** 2).any())
    farthest = math.sqrt((departure.innovation**2 / departure.error_variance).max())
    if farthest <= LEAST_LIMIT:
        return Screening(NOTHING.places, NOTHING.deviations, used.size, m, movable)
    places, sizes = in_forecast(departure, count, members)
    places, sizes = places[used[places]], sizes[used[places]]
    if span and not places.size and farthest > _WORTH_A_FIT and 2 < m <= _MOST_FITTED / members:
        # The forecast is vague, but the values may check one another.
        own = departure.only(used)
        error = np.sqrt(own.error_variance)
        changes = (predicted - predicted.mean(axis=0)) / (error * math.sqrt(members - 1))
        modes, singular, _ = np.linalg.svd(changes.T, full_matrices=False)
        left = own.innovation / error
        left -= modes @ (singular**2 / (1 + singular**2) * (left @ modes))
        own = own._replace(residual=left * error)
        places, sizes = in_fit(own, 0.0, limit(count), float(left @ left), span)
        places = np.flatnonzero(used)[places]
    return Screening(places, sizes, used.size, m, movable)


def in_sequence(
    departures: Sequence[Departure],
    linear: Sequence[bool],
    count: int,
    members: float,
    span: float,
    before: Array,
) -> tuple[list[Suspect], Array]:
    """Return the gross errors that a filter met, and the levels of misfit at its last few times.

    `before` holds those of the times before. `linear` says whether each time's operators are.
    """
    every = Departure.join(departures)
    starts = np.cumsum([0] + [item.used.size for item in departures[:-1]])
    error, expected = every.error_variance, every.forecast_variance + every.error_variance
    residual = residuals(every)
    peaks = np.fmax.reduceat(np.fmax(every.excess, residual), starts)
    # A level is a misfit that the spread does not explain, and that an analysis leaves behind.
    left = np.maximum(np.abs(every.innovation) * np.sqrt(error) / expected * every.used, residual)
    levels = np.append(before, np.fmax.reduceat(left, starts))
    suspects: list[Suspect] = []
    for step in np.flatnonzero(peaks > LEAST_LIMIT).tolist():
        now, here = departures[step], step + before.size
        level = float(levels[max(here - _RECENT, 0) : here].max(initial=0))
        places, sizes = in_forecast(now, count, members, level)
        own = [Suspect(step, *pair) for pair in zip(places.tolist(), sizes.tolist(), strict=True)]
        if own and (candidates := could_have_caused(departures, own[0])):
            earlier = _unchecked(departures, own, candidates)
            own = [earlier] if earlier else [s._replace(evidence=Evidence.SHARED) for s in own]
        elif not own and linear[step] and now.used.any():  # a vague forecast hides the error
            least, misfit = max(limit(count), JUMP * level), float(np.square(residuals(now)).sum())
            places, sizes = in_fit(now, 0.0, least, misfit, span)
            own = [Suspect(step, *p) for p in zip(places.tolist(), sizes.tolist(), strict=True)]
        suspects += [item for item in own if departures[item.step].used[item.place]]
        if own and own[0].evidence == Evidence.LATER:
            levels[here] = sizes[0]
        elif (taken := now.used[places]).any():
            # A value moves the state by √(P/R) of the analysis's spread for each deviation.
            pull = sizes * np.sqrt(now.forecast_variance / now.error_variance)[places]
            rest = np.delete(left[starts[step] : starts[step] + now.used.size], places)
            levels[here] = max(pull[taken].max(), rest.max(initial=0))
    return suspects, levels[-_RECENT:]


def could_have_caused(
    departures: Sequence[Departure], suspect: Suspect
) -> list[tuple[int, Indices]]:
    """Return the recent times and values whose forecast was too vague to show so large an error."""
    now = departures[suspect.step]
    size = abs(now.innovation[suspect.place]) / math.sqrt(now.error_variance[suspect.place])
    found = []
    for step in reversed(range(max(suspect.step - _RECENT, 0), suspect.step)):
        then = departures[step]
        # The forecast's own error may have hidden three deviations, and the model doubled them.
        reach = 2 * (then.excess + 3) * np.sqrt(then.forecast_variance / then.error_variance)
        vague = then.forecast_variance > _VAGUE * then.error_variance
        if not (places := np.flatnonzero(then.used & vague & (reach > size))).size:
            break  # this time has checked all before it
        found.append((step, places))
    return found


def _unchecked(
    departures: Sequence[Departure], found: list[Suspect], candidates: list[tuple[int, Indices]]
) -> Suspect | None:
    """Return the earlier value that is the likelier cause of what was `found` at one time, if any.

    If the state had been led astray before, several values are far off at once, or the next ones
    are off to the same side. A bad value here would have led it to the other side of those.
    """
    worst, now = found[0], departures[found[0].step]
    ahead = 1 if now.used[worst.place] else _RECENT  # after a rejection, the state has not moved
    later = [d for d in departures[worst.step + 1 :][:ahead] if d.used.size == now.used.size]
    sides = [
        (d.innovation * now.innovation / now.error_variance).sum() > 0
        and d.excess.max() > worst.deviations / 4
        for d in later
    ]
    if not (all(sides) if sides else len(found) > 1 and ahead == 1):
        return None
    best = []
    for step, places in candidates:
        then = departures[step]
        # Twice the log of the odds: from its own innovation, and from being the same quantity.
        same = (places == worst.place) & (then.used.size == now.used.size)
        odds = then.excess[places] ** 2 + same * 2 * math.log(10 * then.used.size)
        best.append((odds.max(), step, int(places[np.argmax(odds)])))
    _, step, place = max(best)
    return Suspect(step, place, worst.deviations, Evidence.LATER)
