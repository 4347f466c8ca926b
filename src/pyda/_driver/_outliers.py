"""The gross errors in each window of a run: finding them, keeping them, and naming them."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyda._base._calls import ModelError
from pyda._base._types import Array, Indices
from pyda._driver._first_guess import distances
from pyda.methods.core._method import Estimate, Method
from pyda.methods.core._window import Window
from pyda.methods.variational._search import _implausible
from pyda.problem import Prior, _misfits as misfits
from pyda.problem._innovations import Departure, Outlier
from pyda.problem._misfits import Evidence, Suspect
from pyda.problem._observations import Batch, Observation

# These are kept in the run's memory, which a checkpoint stores.
_TABLE, _COUNTS, _LEVELS = "misfits", "misfit_counts", "misfit_levels"
_REACHED, _LIKELIEST = "misfits_reached", "misfit_likeliest"
_MOST_LISTED = 1000  # of the values used, and of those rejected
MOST_NAMED = 3
_RECENT_WINDOWS = 3
_PROBES, _SMALL = 12, 1000
_GAP = 1.8  # between the residuals of gross errors and of all the rest


class Fit:
    """The departures of all a window's values from an estimate, as one vector."""

    def __init__(self, window: Window, estimate: Estimate) -> None:
        self.steps = [i for i, departure in enumerate(estimate.departures) if departure]
        # Some methods report the residuals of a filter, and not those of their smoothed mean.
        triples = zip(window.batches, estimate.departures, range(len(window)), strict=True)
        own = [(batch, departure, i) for batch, departure, i in triples if batch and departure]
        rng, n = np.random.default_rng(0), estimate.mean.shape[1]
        signs = np.array([rng.choice(np.array([-1, 1], np.int8), n) for _ in range(_PROBES)])
        with np.errstate(all="ignore"):
            self.departure = Departure.join(
                [d.after(batch, estimate.mean[i]) for batch, d, i in own]
            )
            self.variance = np.concatenate(
                [
                    _least_variance(batch, estimate.mean[i], estimate.spread[i], signs)
                    for batch, _, i in own
                ]
            )
        self.starts = np.cumsum([0, *(batch.values.size for batch, _, _ in own)])
        verdict = estimate.verdict
        cost = verdict.cost or (verdict.history[-1].cost if verdict.history else 0.0)
        self._observed = float(np.square(misfits.residuals(self.departure)).sum())
        self.misfit, self._doubtful = max(2 * cost, self._observed), verdict.doubtful or not cost
        self._shortfall = 2 * verdict.shortfall
        self._finished = verdict.status.success
        self._moved = self._finished or any(record.accepted for record in verdict.history)

    @property
    def poor(self) -> bool:
        """Whether the values that are used fit far worse than their errors allow."""
        return _implausible(self.misfit / 2, int(self.departure.used.sum()))

    def spoilt(self, least: float) -> bool:
        """Say whether the fit is so poor that a value `least` deviations off may be the cause."""
        return self.poor and self.misfit - self._shortfall > least**2

    def gross(self, least: float, span: float, away: Array | None = None) -> tuple[Indices, Array]:
        """Return the values over `least` deviations from the rest, worst first, and their own.

        `away` holds their `distances` from the prior, which count where a poor fit cannot tell.
        """
        found, sizes = self._by_residuals(least, span)
        if away is None:
            return found, sizes
        used = np.flatnonzero(self.departure.used)
        wild = used[misfits.wild(away[:, used], max(least, misfits.GREATEST_LIMIT))]
        at_minimum = self._finished and self._shortfall < least**2
        trusted = at_minimum and math.hypot(*sizes) > math.sqrt(misfits.LEAST_SHARE * self.misfit)
        if not wild.size or (trusted and np.isin(wild, found).any()):
            return found, sizes
        # Even a minimum may follow a wild value so closely that only sound ones are far from it.
        also = slice(None if trusted else 0)
        return np.append(wild, found[also]), np.append(away[:, wild].min(axis=0), sizes[also])

    def likeliest(self, away: Array) -> Indices:
        """Return the used values that are farthest from the prior and from the fit: one or two."""
        sizes = away[0] * self.departure.used, misfits.residuals(self.departure)
        return np.array(list(dict.fromkeys(np.argmax(sizes, axis=1))))

    def _by_residuals(self, least: float, span: float) -> tuple[Indices, Array]:
        if not self._moved:  # the residuals are still those of the first guess
            least = max(least, misfits.GREATEST_LIMIT)
        found = misfits.in_fit(self.departure, self.variance, least, self.misfit, span)
        # What one linear step has failed to remove is the method's fault, and no value's.
        beyond = found[1] ** 2 > least**2 + self._shortfall
        if math.isfinite(span):  # too few members leave some times far worse fitted than others
            by_time = np.split(misfits.residuals(self.departure), self.starts[1:-1])
            scales = np.repeat(list(map(misfits.scale, by_time)), np.diff(self.starts))
            beyond &= found[1] > least * scales[found[0]]
        if beyond.any() and not self._finished:  # many values may be far from an unfinished fit
            plain = misfits.residuals(self.departure)
            beyond &= plain[found[0]].min() > _GAP * np.delete(plain, found[0]).max(initial=0)
            beyond &= found[0].size <= max(plain.size // misfits.MANY, 2)
        if beyond.any() or not self._doubtful:
            return found[0][beyond], found[1][beyond]
        misfit = max(self.misfit - self._shortfall, 0)
        return misfits.in_first_guess(self.departure, least, misfit, span)

    @property
    def pull(self) -> float:
        """How far the values have moved the estimate, in the prior's deviations; 0 if not known."""
        return math.sqrt(self.misfit - self._observed)


def _suspects(window: Window, found: Indices, sizes: Array) -> list[Suspect]:
    """Return values that are given by their index among all those of the window."""
    starts = np.cumsum([0, *(batch.values.size if batch else 0 for batch in window.batches)])
    steps = np.searchsorted(starts, found, side="right") - 1
    return list(map(Suspect, steps.tolist(), (found - starts[steps]).tolist(), sizes.tolist()))


def _least_variance(batch: Batch, mean: Array, spread: Array, signs: Array) -> Array:
    """Return about the least variance that the fitted values can have, whatever the correlations.

    That is the variance itself for a value that depends on one entry.
    Each row of `signs` is a probe.
    """
    changes = np.full(batch.values.size, np.inf)
    # A small state's probes go in one call. If that fails, those before the one at fault count.
    small = max(mean.size, changes.size) <= _SMALL and not batch.periodic
    for together in (_PROBES, 1) if small else (1,):
        with suppress(ModelError):
            for first in range(0, _PROBES if np.isfinite(spread).all() else 0, together):
                steps = spread * signs[first : first + together]
                values = batch.observe(np.concatenate([mean + steps, mean - steps]))
                halves = np.abs(values[:together] - values[together:]) / 2
                changes = np.minimum(changes, halves.min(axis=0))
            break
    return np.where(np.isfinite(changes), changes, 0) ** 2


def review(method: Method, window: Window, prior: Prior, estimate: Estimate) -> None:
    """Add a window's gross errors and rejected values to the run's memory."""
    steps = [i for i, departure in enumerate(estimate.departures) if departure]
    departures, memory = list(filter(None, estimate.departures)), window.context.memory
    if not steps or window.times[steps[-1]] <= memory.get(_REACHED, -math.inf):
        return  # output times may have a window solved twice
    memory[_REACHED] = np.array(float(window.times[steps[-1]]))
    seen, suspected = memory[_COUNTS].tolist() if _COUNTS in memory else (0, 0)
    count, before = int(seen) + window.observed, memory.get(_LEVELS, np.empty(0))
    if window.context.noise.fault:  # the departures are no better than the answer
        suspects = []
    elif method._filters:
        members = method._members(prior) if method._has_members(prior) else math.inf
        linear = [batch.linear for batch in window.batches if batch]
        # Few members leave sound values unfitted, even in a localized analysis.
        span = members if members <= window.space.size else method._span(window, prior)
        found, memory[_LEVELS] = misfits.in_sequence(
            departures, linear, count, members, span, before
        )
        if found and found[0].evidence and method._looks_back:
            found = _by_smoothing(window, estimate, found)
        suspects = [item._replace(step=steps[item.step]) for item in found]
    else:
        recent = before.tolist()
        least = max(misfits.limit(count), misfits.JUMP * max(recent, default=0))
        suspects, level = _in_window(method, window, prior, estimate, least)
        memory[_LEVELS] = np.array([*recent, level][-_RECENT_WINDOWS:], float)

    memory[_COUNTS] = np.array([count, suspected + len(suspects)], float)
    tables = [
        rows(window.times[s.step], s.place, s.deviations, evidence=s.evidence)
        for s in suspects[:_MOST_LISTED]
    ]
    if method._reject:
        for step, departure in zip(steps, departures, strict=True):
            if not departure.used.all():
                places = np.flatnonzero(~departure.used)
                sizes = departure.excess if method._filters else _from_fit(departure)
                tables.append(rows(window.times[step], places, sizes[places], rejected=True))
    if tables:
        table = np.vstack([*tables, memory.get(_TABLE, np.empty((0, 5)))])
        table = table[np.argsort(-table[:, 2], kind="stable")]
        memory[_TABLE] = np.vstack([table[table[:, 3] == k][:_MOST_LISTED] for k in (0, 1)])


def _from_fit(departure: Departure) -> Array:
    return np.asarray(np.abs(departure.residual) / np.sqrt(departure.error_variance))


def rows(
    time: float,
    places: Indices | int,
    sizes: Array | float,
    *,
    rejected: bool = False,
    evidence: Evidence = Evidence.DIRECT,
) -> Array:
    """Return the rows, for some values of one time, of the table that a run keeps."""
    return np.column_stack(np.broadcast_arrays(float(time), places, sizes, rejected, int(evidence)))


def _in_window(
    method: Method, window: Window, prior: Prior, estimate: Estimate, least: float
) -> tuple[list[Suspect], float]:
    """Return the gross errors of a window that was fitted as a whole, and its level of misfit."""
    every = Departure.join(filter(None, estimate.departures))
    sizes = misfits.residuals(every)
    level = sizes.item(sizes.argmax())  # which is faster than `max` on few values
    if not (estimate.verdict.doubtful or level > least or np.count_nonzero(every.excess > least)):
        return [], level
    fit = Fit(window, estimate)
    away = distances(window, prior) if fit.poor else None
    found, sizes = fit.gross(least, method._span(window, prior), away)
    if away is not None and not found.size:
        worst = fit.likeliest(away)
        hints = _suspects(window, worst, away[0, worst])
        if max(level, hints[0].deviations) > least:  # of the first such window
            table = [rows(window.times[s.step], s.place, s.deviations) for s in hints]
            window.context.memory.setdefault(_LIKELIEST, np.vstack(table))
    level = float(np.delete(misfits.residuals(fit.departure), found).max(initial=0))
    pull = (fit.pull or sizes[0] / 2) if found.size else 0
    return _suspects(window, found, sizes), max(level, pull)


def note_failure(window: Window, prior: Prior) -> None:
    """Note in the run's memory any wild values that may have made the model fail."""
    window.context.memory.pop(_LIKELIEST, None)
    if window.observed:
        away = distances(window, prior, run=False)
        found = misfits.wild(away, misfits.GREATEST_LIMIT)[:MOST_NAMED]
        if wild := _suspects(window, found, away[0, found]):
            table = [rows(window.times[s.step], s.place, s.deviations) for s in wild]
            window.context.memory[_LIKELIEST] = np.vstack(table)


def _by_smoothing(window: Window, estimate: Estimate, found: list[Suspect]) -> list[Suspect]:
    """Settle by a smoother's residuals which value is at fault, where its filter could not tell."""
    first, fit = found[0], Fit(window, estimate)
    sizes = misfits.residuals(fit.departure, fit.variance)
    others = [item for item in found if item.step > first.step]
    # A later value is no candidate if it is a gross error of its own.
    sizes = sizes[: fit.starts[others[0].step if others else -1]]
    worst = np.argmax(sizes, keepdims=True)
    (blamed,) = _suspects(window, worst, np.maximum(sizes[worst], first.deviations))
    blamed = blamed._replace(step=fit.steps.index(blamed.step))
    if blamed.step < first.step or first.evidence == Evidence.LATER:
        return [blamed, *others]
    return [item._replace(evidence=Evidence.DIRECT) for item in found]


class Findings(NamedTuple):
    """The gross errors of a run or an analysis, and how many of them were used."""

    table: Array  # of `rows`, with the worst first
    used: int
    likeliest: Array = np.empty((0, 5))  # the first values to check, if a run fails with no culprit

    @classmethod
    def of(cls, memory: dict[str, Array]) -> "Findings":
        """Return what `review` has found."""
        table, likeliest = (memory.get(key, np.empty((0, 5))) for key in (_TABLE, _LIKELIEST))
        return cls(table, int(memory.get(_COUNTS, [0, 0])[1]), likeliest)

    def after_divergence(self, first: float) -> "Findings":
        """Return the findings of a run that lost the state, which explains moderate misfits too.

        It does not explain those at the `first` observed time, before which nothing was lost.
        """
        rejected = self.table[:, 3] == 1
        used = self.table[~rejected]
        times, _, sizes, _, inferred = used.T
        if (sizes > misfits.GREATEST_LIMIT).any() or (times == first).any() or inferred.any():
            return self
        return Findings(self.table[rejected], 0, used[:MOST_NAMED] if len(used) else self.likeliest)


def traced(row: Array, group: Sequence[tuple[int, Observation, Indices]]) -> Outlier:
    """Return a row as the user knows it, given its time's observations and their values present."""
    place = int(row[1])
    for index, item, present in group:
        if place < present.size:
            entry = int(present[place])
            facts = float(row[2]), bool(row[3]), float(item.values[entry]), item.name
            return Outlier(item.time, index, entry, *facts)
        place -= present.size
    raise IndexError(place)


def phrase(item: Outlier, time: float | None, argument: str) -> str:
    """Return the words that say which value this is, and what it is."""
    named = "" if item.name is None else f" ({item.name!r})"
    when = "" if time is None else f" at time {time:g}"
    owner = f"{argument.format(item.observation)}." if argument else ""
    return f"{owner}values[{item.entry}]{named}{when} is {item.value:g}"


def describe(
    findings: Findings, outliers: Sequence[Outlier], times: Sequence[float | None], argument: str
) -> str:
    """Return the warning of the gross errors that were used, which are at these `times`."""
    phrases = []
    for row, item, time in list(zip(findings.table, outliers, times, strict=True))[:MOST_NAMED]:
        if not item.rejected:
            size = f"{item.deviations:.0f}" if item.deviations < 1e6 else f"{item.deviations:.2g}"
            phrases.append(
                f"{phrase(item, time, argument)}, {size} standard deviations "
                + ("from the later values" if row[4] == Evidence.LATER else "off")
            )
    more = f"; and {count} more" if (count := findings.used - len(phrases)) else ""
    advice = (
        "The setting reject=5 leaves such values out. If the data and their cov are right, the "
        "prior or the model is not, or the method has lost the state."
    )
    if findings.table[0, 4] == Evidence.SHARED:
        advice = (
            f"An earlier value that the prior was too vague to check may be the cause. {advice}"
        )
    if findings.table[0, 4] == Evidence.LATER:
        advice = (
            "Its forecast was too vague to check it, so this is the likeliest cause, and a filter "
            "cannot reject it. A 4D-Var method can."
        )
    return f"Gross misfit: {'; '.join(phrases)}{more}. {advice}"
