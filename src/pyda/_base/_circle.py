"""Arithmetic on angles, for which whole turns make no difference."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyda._base._types import Array, Indices

_MOST_AT_ONCE = 100_000  # angles, so that a large ensemble is not copied


@dataclass(frozen=True)
class Circle:
    """Angles from `start` to `start + turn`. Each is a number, or has one for each column."""

    turn: Any
    start: Any = 0.0

    def holding(self, least: Any, greatest: Any) -> Circle:
        """Return the circle from 0, or that around 0 if angles with these ends use it."""
        signed = (least < 0) & (greatest < 0.501 * self.turn)
        return replace(self, start=-self.turn / 2 * signed)

    def shift(self, angles: Any, centre: Any) -> Any:
        """Return the whole turns that bring angles within half a turn of `centre`."""
        return self.turn * np.round((centre - angles) / self.turn)

    def gather(self, members: Any) -> None:
        """Move members, shape (members, n), around their mean direction. The first one stays.

        An angle that is NaN stays so, and has no say in the direction.
        """
        radians = 2 * np.pi / self.turn
        total: Any = 0j
        rows = max(_MOST_AT_ONCE // max(members[0].size, 1), 1)
        blocks = [members[first : first + rows] for first in range(0, len(members), rows)]
        for block in blocks:
            total += np.nansum(np.exp(1j * radians * block.astype(float)), axis=0)
        centre = np.angle(total) / radians
        centre += np.nan_to_num(self.shift(centre, members[0]))
        for block in [blocks[0][1:], *blocks[1:]]:
            block += self.shift(block, centre)  # noqa: PLW2901

    def mean(self, angles: Array, weights: Array, groups: Indices) -> Array:
        """Return, for each of some angles, the weighted mean direction of those in its group."""
        radians = 2 * np.pi / self.turn
        parts = (np.nan_to_num(weights * f(radians * angles)) for f in (np.sin, np.cos))
        sine, cosine = (np.bincount(groups, part) for part in parts)
        return np.asarray(np.arctan2(sine, cosine)[groups] / radians)

    def wrapped(self, angles: Any) -> Any:
        """Return the angles within the circle's range."""
        return angles + self.shift(angles, self.start + self.turn / 2)

    def difference(self, angles: Any) -> Any:
        """Return differences of angles the shorter way round."""
        return angles + self.shift(angles, 0.0)
