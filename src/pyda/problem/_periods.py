"""The argument `period`, which says which entries of a vector are angles, and of what full turn."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pyda._base import _checks
from pyda._base._circle import Circle
from pyda._base._labels import Labels, is_labelled, match_some
from pyda._base._types import Array

PeriodLike: TypeAlias = ArrayLike | list[float | None] | Mapping[Any, float] | None


def as_periods(period: Any, size: int, labels: Labels | None) -> Array | None:
    """Return a period for each of `size` entries, with infinity for those that are no angles."""
    if period is None:
        return None
    if isinstance(period, Mapping):
        period = _by_entry(period, size, labels)
    elif is_labelled(period):
        period = match_some("period", period, labels, np.inf)
    elif isinstance(period, list | tuple):
        period = [np.inf if item is None else item for item in period]
    periods = _checks.field("period", period, size)
    _checks.require("period", periods, periods > 0, "it must be positive, or None for no angle")
    return periods if np.isfinite(periods).any() else None


def _by_entry(period: Mapping[Any, float], size: int, labels: Labels | None) -> Array:
    """Return the periods of a dict whose keys are the entries' labels, or else their indices."""
    keys, periods = Labels(tuple(period), "period"), np.full(size, np.inf)
    if labels is not None and labels.shares(keys):
        entries = labels.locate(keys).tolist()
    else:
        entries = list(period)
        for key in entries:
            if not (isinstance(key, int | np.integer) and 0 <= key < size):
                known = (
                    f"one of the labels {labels} nor"
                    if labels
                    else "a label, as there are none, nor"
                )
                raise ValueError(
                    f"period names {key!r}, which is neither {known} an index below {size}"
                )
    periods[entries] = [_checks.positive(f"period[{key!r}]", period[key]) for key in period]
    return periods


def turn_towards(values: Array, predicted: Array, periods: Array, *, wraps: bool) -> None:
    """Add whole turns to `predicted`, (rows, m), so that it lies near `values`, in place.

    The rows are kept together, so that a value on the far side of the circle does not split them.
    They are first brought together if they come from an operator that `wraps`.
    """
    columns = np.flatnonzero(np.isfinite(periods))
    circle, angles = Circle(periods[columns]), predicted[:, columns]
    finite = np.isfinite(angles)
    usable = np.where(finite, angles, np.nan)
    if wraps and len(usable) > 1:
        circle.gather(usable)
    centre = np.nansum(usable, axis=0) / np.maximum(finite.sum(axis=0), 1)
    usable += circle.shift(centre, np.nan_to_num(values[columns]))
    predicted[:, columns] = np.where(finite, usable, angles)
