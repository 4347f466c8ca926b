"""Localization by the taper's leading eigenvectors, which modulate the anomalies."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from pyda._checks import Array
from pyda.localization import Localizer, Locations, Taper

_DENSE_SITES = 1500
_NEGLIGIBLE = 1e-9  # an eigenvalue, or a gap between two, relative to the largest


class Modes:
    """Functions eₖ of place with Σ eₖ(a) eₖ(b) ≈ ρ(a, b), and Σ eₖ² = 1 to keep the variances.

    They are products of horizontal and vertical eigenvectors, each set holding the share `energy`
    of its taper's trace. Away from the state's own sites they follow from Nyström's formula.
    """

    def __init__(self, localizer: Localizer, energy: float) -> None:
        self._taper, self._energy = localizer.taper.horizontal(), energy
        self._sites, inverse = localizer.locations.horizontal().sites()
        weights = self._taper.weights(self._sites, self._sites)
        values, vectors = _leading(weights, energy)
        self._extension = vectors / np.sqrt(values)

        self._vertical: Taper | None = localizer.taper.vertical
        heights = localizer.locations.log_pressure
        self._levels = np.unique(heights[~np.isnan(heights)])
        if self._vertical:
            self._between = self._vertical(np.abs(self._levels - self._levels[:, None]))
            values_v, vectors_v = _leading(self._between, energy)
            self._vertical_extension = vectors_v / np.sqrt(values_v)
        self.at_state = self._combine((vectors * np.sqrt(values))[inverse], heights)

    def at(self, where: Locations) -> "Modulation":
        """Return the modes' values at other places."""
        horizontal = self._taper.weights(where.horizontal(), self._sites) @ self._extension
        return self._combine(horizontal, where.log_pressure)

    def _combine(self, horizontal: Array, heights: Array) -> "Modulation":
        vertical = np.ones((len(heights), 1))
        if self._vertical:
            # What has no height is correlated with every level alike, as far as a root allows.
            weights = np.ones((len(heights), len(self._levels)))
            known = ~np.isnan(heights)
            weights[known] = self._vertical(np.abs(heights[known, None] - self._levels))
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


def modes_of(localizer: Localizer, energy: float) -> Modes:
    """Return the modes, which are kept from one analysis to the next."""
    return _cached(localizer.taper, localizer.locations, energy)


@lru_cache(maxsize=1)
def _cached(taper: Taper, locations: Locations, energy: float) -> Modes:
    return Modes(Localizer(taper, locations), energy)


def _leading(matrix: Any, energy: float) -> tuple[Array, Array]:
    """Return the largest positive eigenvalues holding `energy` of the trace, and their vectors."""
    from scipy.sparse.linalg import eigsh

    size, count = matrix.shape[0], 64
    while True:
        whole = size <= max(_DENSE_SITES, 4 * count)
        if whole:
            values, vectors = np.linalg.eigh(
                matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
            )
        else:
            values, vectors = eigsh(matrix, count, which="LA", v0=np.cos(np.arange(size) ** 2))
        values, vectors = values[::-1], vectors[:, ::-1]
        last = int(np.searchsorted(np.cumsum(np.maximum(values, 0)), energy * size))
        if whole or last < count - 1:
            break
        count = max(2 * count, int(1.3 * count * energy * size / values.sum()))
    # Equal eigenvalues stay together, or the result would depend on how the sites are numbered.
    floor = _NEGLIGIBLE * values[0]
    kept = values > max(values[min(last, len(values) - 1)] - floor, floor)
    return values[kept], vectors[:, kept]


def _unit_rows(matrix: Array) -> Array:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return np.asarray(matrix / np.where(lengths > 0, lengths, 1))
