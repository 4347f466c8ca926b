"""The observed values in groups, by the observation's name or else by the field observed."""

from collections.abc import Sequence

import numpy as np

from pyda._base._types import Indices
from pyda.problem._innovations import Departure, Innovations, summarize_bins
from pyda.problem._observations import Observation
from pyda.problem._operators import Selection
from pyda.problem._problem import Problem, group_by_time


class Groups:
    """The groups of a `problem`, of which `visible` is the form without land.

    A value belongs to none if its observation has no name and does not pick entries of `fields`.
    """

    def __init__(self, problem: Problem, visible: Problem) -> None:
        self._fields = problem.fields
        found = dict.fromkeys(name for item in problem.observations for name in self._names(item))
        self.names = tuple(found)
        self._codes = {name: code for code, name in enumerate(self.names)}
        # The first says which field is observed, and the second which values are left.
        self._given, self._visible = (
            group_by_time(item.observations if found else (), item.start)[1]
            for item in (problem, visible)
        )

    def summarize(self, departures: Sequence[Departure | None], first: int) -> Innovations | None:
        """Return the statistics, (times, groups), of the times from the `first`, or None."""
        if not self.names:
            return None
        width = len(self.names) + 1  # the last column takes the values without a group
        bins, missing = [np.empty(0, np.intp)], [np.empty(0, np.intp)]
        for i, departure in enumerate(departures):
            for given, visible in zip(
                self._given[first + i], self._visible[first + i], strict=True
            ):
                own, absent = i * width + self._codes_of(given), np.isnan(visible.values)
                missing.append(own[absent])
                if departure is not None:
                    bins.append(own[~absent])
        dropped = np.bincount(np.concatenate(missing), minlength=len(departures) * width)
        flat = summarize_bins(departures, np.concatenate(bins), dropped)
        return Innovations(*(column.reshape(-1, width)[:, :-1] for column in vars(flat).values()))

    def split(self, table: Innovations | None) -> dict[str, Innovations]:
        """Return each group's own statistics, from those that `summarize` gave."""
        columns = [] if table is None else list(vars(table).values())
        return {
            name: Innovations(*(column[:, k].copy() for column in columns))
            for k, name in enumerate(self.names)
        }

    def _names(self, observation: Observation) -> list[str]:
        if observation.name is not None:
            return [observation.name]
        if self._fields and isinstance(operator := observation._operator, Selection):
            observed = np.flatnonzero(np.bincount(self._fields._field_of(operator.indices)))
            return [self._fields.names[k] for k in observed]
        return []

    def _codes_of(self, observation: Observation) -> Indices:
        fields, operator, none = self._fields, observation._operator, len(self.names)
        if observation.name is None and fields and isinstance(operator, Selection):
            by_field = np.array([self._codes.get(name, none) for name in fields.names])
            return np.asarray(by_field[fields._field_of(operator.indices)])
        return np.full(observation.values.size, self._codes.get(observation.name or "", none))


def worst_fit(groups: dict[str, Innovations]) -> str:
    """Return a sentence, to follow another, that names the group with the largest mean χ²."""
    seen = {name: item.chi2[~np.isnan(item.chi2)] for name, item in groups.items()}
    means = {name: chi2.mean() for name, chi2 in seen.items() if chi2.size}
    if len(means) < 2:
        return ""
    worst = max(means, key=means.__getitem__)
    return f" The worst fit is that of {worst!r}, whose mean χ² is {means[worst]:.3g}."
