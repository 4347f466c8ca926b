"""Localization by the taper's leading eigenvectors, which modulate the anomalies."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pyda._base import _checks
from pyda._base._memory import require_memory
from pyda._base._types import Array
from pyda.localization import Localizer, Locations, Taper
from pyda.localization._node_taper import some_levels

ENERGY = 0.9  # the default share of the taper's trace that the modes hold
PER_MODE = 16  # bytes at each place: the value, and a copy while it is rescaled
# On a fine grid the modes come from a subset of the sites, chosen so that every site has one at
# which the taper is still this high.
_MOST_SITES = 1000
_MOST_LANDMARKS = 4000
_GOOD_COVER, _LEAST_COVER = 0.8, 0.5
_MOST_OTHER_LEVELS = 200
_NEGLIGIBLE_REST = 0.1  # of a level's variance, which may be unrelated to the state's levels
_NEGLIGIBLE = 1e-9  # an eigenvalue, or a gap between two, relative to the largest


class Modes:
    """Functions eₖ of place with Σ eₖ(a) eₖ(b) ≈ ρ(a, b), and Σ eₖ² = 1 to keep the variances.

    They are products of horizontal and vertical eigenvectors, each set holding the share `energy`
    of its taper's trace. Nyström's formula extends them to any place. They are zero at a global
    location.
    """

    def __init__(self, localizer: Localizer, energy: float) -> None:
        self._taper = localizer.taper.horizontal()
        sites = localizer.locations._placed().horizontal().sites()[0]
        self._landmarks = sites if len(sites) <= _MOST_SITES else _landmarks(sites, self._taper)
        between = self._taper.weights(self._landmarks, self._landmarks).toarray()
        self._extension = _extension(*np.linalg.eigh(between), energy)

        self._vertical: Taper | None = localizer.taper.vertical
        heights = localizer.locations.log_pressure
        self._levels = np.unique(heights[~np.isnan(heights)])
        if self._vertical:
            pairs = np.linalg.eigh(self._vertical(np.abs(self._levels - self._levels[:, None])))
            self._vertical_extension, self._energy = _extension(*pairs, energy), energy
            self._whole_extension = _extension(*pairs, 1.0)
        self.at_state = self.at(localizer.locations)

    def at_both(self, state: Locations, values: Locations) -> tuple["Modulation", "Modulation"]:
        """Return the modes at the state's locations and at those of some observed values.

        Only a part of a value that lies off the state's levels is correlated with the state. So the
        state's vertical modes hold that part, and the leading modes of the rest are added.
        """
        modes = self.at_state, self.at(values)
        if not (taper := self._vertical):
            return modes
        heights = np.concatenate([state.log_pressure, values.log_pressure])
        levels, index = np.unique(np.nan_to_num(heights), return_inverse=True)
        related = taper(np.abs(levels[:, None] - self._levels)) @ self._whole_extension
        rest = 1 - np.square(related).sum(axis=1)
        off = (rest > _NEGLIGIBLE_REST) & np.isin(levels, heights)
        if not off.any():
            return modes
        some = np.searchsorted(levels, some_levels(levels[off], _MOST_OTHER_LEVELS))
        between = taper(np.abs(levels[:, None] - levels[some])) - related @ related[some].T
        between /= np.sqrt(rest[some])
        pairs = np.linalg.eigh(between[some] / np.sqrt(rest[some, None]))
        rest = np.where(off, rest, 0)[:, None]
        added = np.sqrt(rest) * _unit_rows(between @ _extension(*pairs, self._energy))
        at_state, at_values = (
            Modulation(own.horizontal, np.hstack([np.sqrt(1 - rest[i]) * own.vertical, added[i]]))
            for own, i in zip(modes, np.split(index, [len(state)]), strict=True)
        )
        return at_state, at_values

    def at(self, where: Locations) -> "Modulation":
        """Return the modes' values at other places."""
        sites, inverse = where.horizontal().sites()
        require_memory(
            PER_MODE * self._extension.shape[1] * len(where),
            f"{self._extension.shape[1]:,} modes of the taper at {len(where):,} places",
            "use nodes=True, or a longer cutoff",
        )
        horizontal = self._taper.weights(sites, self._landmarks) @ self._extension
        horizontal[sites.is_global] = 0
        return self._combine(horizontal[inverse], np.nan_to_num(where.log_pressure))

    def _combine(self, horizontal: Array, heights: Array) -> "Modulation":
        vertical = np.ones((len(heights), 1))
        if self._vertical:
            weights = self._vertical(np.abs(heights[:, None] - self._levels))
            vertical = weights @ self._vertical_extension
        return Modulation(_unit_rows(horizontal), _unit_rows(vertical))


@dataclass(frozen=True)
class Modulation:
    """The modes at some places: horizontal and vertical values, one place a row."""

    horizontal: Array
    vertical: Array

    @property
    def count(self) -> int:
        return int(self.horizontal.shape[1] * self.vertical.shape[1])

    def expand(self, control: Array, anomalies: Array) -> Array:
        """Return Σₖ eₖ ∘ (cₖ @ anomalies), without forming the modulated ensemble."""
        blocks = control.reshape(self.vertical.shape[1], self.horizontal.shape[1], len(anomalies))
        parts = zip(self.vertical.T, blocks, strict=True)
        total = sum(v * np.einsum("li,li->i", c.T @ self.horizontal.T, anomalies) for v, c in parts)
        return np.asarray(total)

    def contract(self, vector: Array, anomalies: Array) -> Array:
        """Return the transpose of `expand`, applied to `vector`."""
        parts = [self.horizontal.T @ (anomalies * (v * vector)).T for v in self.vertical.T]
        return np.ravel(parts)


def check_energy(energy: float, nodes: bool | None) -> None:
    """Raise unless `energy` is a fraction, and has eigenvectors to act on."""
    if _checks.fraction("energy", energy) != ENERGY and nodes:
        raise ValueError("energy chooses the taper's eigenvectors, which nodes=True does without")


def modes_of(localizer: Localizer, energy: float) -> Modes:
    """Return the modes, which are kept from one analysis to the next."""
    return _cached(
        localizer.taper, localizer.locations, energy, getattr(localizer, "equivalents", 0)
    )


@lru_cache(maxsize=1)
def _cached(taper: Taper, locations: Locations, energy: float, equivalents: int) -> Modes:
    if not equivalents:
        return Modes(Localizer(taper, locations), energy)
    # Only the state's own places decide the modes.
    modes = Modes(Localizer(taper, locations[:-equivalents]), energy)
    modes.at_state = modes.at(locations)
    return modes


def _landmarks(sites: Locations, taper: Taper) -> Locations:
    """Return sites that cover the rest evenly, each the farthest from those before it."""
    chosen, gaps = [0], sites.distance(sites[0])
    while (cover := float(taper(gaps.max()))) < _GOOD_COVER and len(chosen) < _MOST_LANDMARKS:
        chosen.append(int(gaps.argmax()))
        np.minimum(gaps, sites.distance(sites[chosen[-1]]), out=gaps)
    if cover < _LEAST_COVER:
        raise ValueError(
            f"a cutoff of {taper.cutoff:g} is too short for this domain: modulation would need "
            "thousands of modes. Use a longer one, or LETKF, EnPSAS or Local4DVar"
        )
    return sites[chosen]


def _extension(values: Array, vectors: Array, energy: float) -> Array:
    """Return E Λ^(-½) for a correlation's largest eigenvalues, which hold `energy` of its trace."""
    values, vectors = values[::-1], vectors[:, ::-1]
    if not values.size:  # every entry is global
        return np.empty((0, 1))
    last = int(np.searchsorted(np.cumsum(np.maximum(values, 0)), energy * len(values)))
    # Equal eigenvalues stay together, or the result would depend on how the sites are numbered.
    floor = _NEGLIGIBLE * values[0]
    kept = values > max(values[min(last, len(values) - 1)] - floor, floor)
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]))


def _unit_rows(matrix: Array) -> Array:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return np.asarray(matrix / np.where(lengths > 0, lengths, 1))
