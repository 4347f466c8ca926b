"""How far the prior's errors are correlated, which sets the size of Local4DVar's patches."""

import math
from dataclasses import dataclass

import numpy as np

from pyda._base._types import Array, Indices
from pyda.localization import Locations
from pyda.methods.core._noise import ratio
from pyda.methods.variational._background import Term

_SAMPLED = 48  # columns of B, and at least three for each field
_MOST_FIELDS = 64


@dataclass(frozen=True)
class Scales:
    """The correlation length of the broadest fields, and each entry's field.

    A field is here the first, second or later entry of every column, so each level is one.

    Attributes
    ----------
    length : float
        The distance at which the correlation is exp(−½). Zero if no neighbour's is as high.
    field : ndarray of int, shape (n,)
    breadth : ndarray, shape (fields,)
        Each field's own length over `length`, and at most 1.
    """

    length: float
    field: Indices
    breadth: Array

    @classmethod
    def of(cls, cov: Term, locations: Locations) -> "Scales":
        """Measure the scales from a few columns of `cov`."""
        site, spread = locations.horizontal().sites()[1], np.sqrt(cov.variances)
        order, field = np.argsort(site, kind="stable"), np.empty_like(site)
        field[order] = np.arange(site.size) - np.searchsorted(site[order], site[order])
        varying = np.unique(field[spread > 0])
        chosen = varying[:: max(math.ceil(varying.size / _MOST_FIELDS), 1)]
        lengths, rng = [], np.random.default_rng(0)
        for label in chosen:
            entries = np.flatnonzero((field == label) & (spread > 0))
            samples = rng.choice(entries, max(_SAMPLED // chosen.size // 2, 3))
            lengths.append(
                np.median([_length(cov, spread, locations, entries, p) for p in samples])
            )
        if not any(lengths):
            return cls(0.0, field, np.ones(field.max() + 1))
        length = float(np.quantile(lengths, 0.8, method="higher"))
        own = np.interp(np.arange(field.max() + 1), chosen, lengths)
        return cls(length, field, np.minimum(own / (length or 1.0), 1))

    def weights(self, spread: Array, area: Array) -> Array:
        """Return the weights of a norm in each field's own units, in which broad fields lead."""
        sizes, totals = (np.bincount(self.field, w).astype(float) for w in (area, area * spread**2))
        return np.asarray(area * ratio(self.breadth**4 * sizes, totals)[self.field])


def _length(cov: Term, spread: Array, locations: Locations, entries: Indices, p: int) -> float:
    """Return the radius of the circle about entry p that holds as many `entries` as follow it."""
    column = cov.apply(np.eye(1, spread.size, p))[0]
    correlation = ratio(column[entries], spread[entries] * spread[p])
    distances = locations[entries].distance(locations[p])
    order = np.argsort(distances, kind="stable")
    high = np.cumsum(correlation[order] > math.exp(-0.5))
    # Far away, an ensemble has a few high correlations by chance.
    inside = np.logical_and.accumulate(high >= 0.3 * np.arange(1, high.size + 1))
    count = int(high[inside].max(initial=1))
    return float(distances[order][count - 1 : count + 1].mean()) if count > 1 else 0.0
