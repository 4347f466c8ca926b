"""Marks for land, such as −999, that a field holds without declaring them."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyda._base._types import Array, Mask


class Extremes(NamedTuple):
    """The first member's least and greatest value in part of a field, NaN if it has none."""

    ends: Array
    # For an end that is a usual mark: how many entries hold it in all members, and the rest's ends.
    suspects: dict[float, tuple[int, Array]]


def extremes(members: NDArray[np.floating[Any]]) -> Extremes:
    """Return what `find` needs to know of some entries, shape (members, n)."""
    from pyda.io._tables._numbers import Missing  # which imports pandas

    ends, suspects = _ends(members[0]), {}
    for extreme in ends[Missing.including(()).usual(ends)].tolist():
        marked = holding(members, extreme)
        suspects[extreme] = int(marked.sum()), _ends(members[0, ~marked])
    return Extremes(ends, suspects)


def _ends(values: Any) -> Array:
    return np.array(
        [f.reduce(values, axis=None, initial=np.nan) for f in (np.fmin, np.fmax)], float
    )


def holding(members: NDArray[np.floating[Any]], mark: float) -> Mask:
    """Return the entries that hold the mark in all members."""
    return np.asarray((members == mark).all(axis=0))


def find(name: str, parts: Sequence[Extremes]) -> float | None:
    """Return the usual mark that a field holds, if any, and warn of it.

    A sea bed may well lie at −999 m, so a mark counts only if it is further from all the other
    values than they are from each other.
    """
    for extreme in _ends([part.ends for part in parts]).tolist():
        found = [part.suspects.get(extreme, (0, part.ends)) for part in parts]
        count = sum(own for own, _ in found)
        gaps = np.abs(_ends([rest for _, rest in found]) - extreme)
        if count and gaps.min() > np.ptp(gaps):
            warnings.warn(
                f"{name!r} is {extreme:g} at {count} points, but declares no such "
                "_FillValue: they are left as they were, and count as land",
                stacklevel=7,
            )
            return float(extreme)
    return None


def undeclared(name: str, members: NDArray[np.floating[Any]]) -> Mask:
    """Return the entries that hold one usual mark in all members, shape (members, n), and warn."""
    mark = find(name, [extremes(members)])
    return np.zeros(members.shape[1], bool) if mark is None else holding(members, mark)
