"""Marks for land, such as −999, that a field holds without declaring them."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyda._checks import Mask


def undeclared(name: str, members: NDArray[np.floating[Any]]) -> Mask:
    """Return the entries that hold one usual mark in all members, shape (members, n), and warn.

    A sea bed may well lie at −999 m, so a mark counts only if it is further from all the other
    values than they are from each other.
    """
    from pyda.io._numbers import Missing  # which imports pandas

    first, missing = members[0], Missing.including(())
    for extreme in np.fmin.reduce(first), np.fmax.reduce(first):
        if not missing.usual(np.array([extreme], np.float64))[0]:
            continue
        marked = np.asarray((members == extreme).all(axis=0))
        gaps = np.abs(first[~marked & ~np.isnan(first)].astype(np.float64) - extreme)
        if gaps.size and gaps.min() > np.ptp(gaps):
            warnings.warn(
                f"{name!r} is {extreme:g} at {marked.sum()} points, but declares no such "
                "_FillValue: they are left as they were, and count as land",
                stacklevel=5,
            )
            return marked
    return np.zeros(first.size, bool)
