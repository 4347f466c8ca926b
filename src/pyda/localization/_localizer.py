"""Localized analyses: a taper and a state's locations, brought to the kernels."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from pyda import kernels
from pyda._base._checks import finite_array, variances as positive_variances
from pyda.kernels._arrays import States
from pyda.kernels._local._letkf import TrustedRows, as_states, letkf_at_nodes
from pyda.localization._global import GlobalLETKF
from pyda.localization._lattice import crowded, node_groups
from pyda.localization._locations import Locations, require_locations
from pyda.localization._tapers import Taper

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from pyda.localization._node_taper import NodeTaper

# Weights with at most this many possible pairs, 4 MB of them, are kept for the next cycle.
_MOST_PAIRS_TO_KEEP = 2**18


class Localizer:
    """The localized analyses of one state, for any number of sets of observations.

    Parameters
    ----------
    taper : Taper
        The weight of an observation at each distance.
    state_locations : Locations
        One for each of the state's n entries.

    Attributes
    ----------
    taper : Taper
    locations : Locations

    Examples
    --------
    >>> from pyda.localization import Boxcar, Cartesian, Localizer
    >>> localizer = Localizer(Boxcar(cutoff=1), Cartesian([0, 5]))
    >>> forecast = [[-1, -1], [0, 0], [1, 1]]
    >>> localizer.letkf(forecast, [[-1], [0], [1]], [2.0], 1.0, Cartesian([0])).round(3)
    array([[ 0.293, -1.   ],
           [ 1.   ,  0.   ],
           [ 1.707,  1.   ]])
    """

    _spacing: float | None = None  # between the nodes at which the LETKF solves, if it has any
    _node_taper: "NodeTaper | None" = None  # once a method has asked for it

    def __init__(self, taper: Taper, state_locations: Locations) -> None:
        if not isinstance(taper, Taper):
            raise TypeError(f"taper must be a taper such as pyda.GaspariCohn, not {taper!r}")
        require_locations("locations", state_locations)
        taper._require_pressure(state_locations)
        self.taper = taper
        self.locations = state_locations
        # Without a vertical taper, a whole column shares one analysis.
        seen = state_locations.horizontal() if taper.vertical is None else state_locations
        self._sites, inverse = seen.sites()
        self._site_of_entry = None if len(self._sites) == len(seen) else inverse

    def _on_nodes(self, spacing: float | None) -> Self:
        """Have `letkf` solve at nodes so far apart, or with None at every site. Return self."""
        self._spacing = spacing
        return self

    def letkf(
        self,
        ensemble: ArrayLike,
        predicted: ArrayLike,
        values: ArrayLike,
        variances: ArrayLike,
        where: Locations,
        out: States | None = None,
    ) -> States:
        """Return the LETKF's analysis, in which the taper multiplies each observation's precision.

        If any entry or observation is global, the taper acts only on the part of the members'
        spread that the global ones do not explain.

        Parameters
        ----------
        ensemble, predicted, values, variances, out
            As for `pyda.kernels.letkf`.
        where : Locations
            Of the m observations.

        Returns
        -------
        ndarray
            Of the same shape as `ensemble`.
        """
        self._check_state(ensemble)
        self._check_observed("predicted", predicted, where)
        if self.taper.is_global:
            values = finite_array("values", values)
            variances = positive_variances("variances", variances)
            return kernels.etkf_transform(predicted, values, variances).apply(ensemble, out)
        if self.locations._has_global or where._has_global:
            states = as_states(ensemble)
            shared = states.reshape(-1, *states.shape[-2:])[0][:, self.locations.is_global]
            seen = predicted, values, variances, where
            update = global_letkf(self.taper, self._spacing, shared, *seen)
            return update.apply(self, states, out)
        return self._letkf(ensemble, predicted, values, variances, where, out)

    def _letkf(
        self,
        ensemble: ArrayLike,
        predicted: ArrayLike,
        values: ArrayLike,
        variances: ArrayLike,
        where: Locations,
        out: States | None,
    ) -> States:
        seen, sites = (predicted, values, variances), self._site_of_entry
        members = np.shape(predicted)[0]
        if self._spacing is None and not crowded(self.taper, self._sites, where, members):
            return kernels.letkf(ensemble, *seen, self._weights(where), sites, out)
        # A spacing of zero makes each site its own node, which is the exact analysis.
        groups, place_of_value = node_groups(
            self.taper, self._spacing or 0.0, self._sites, where, members
        )
        return letkf_at_nodes(ensemble, *seen, groups, sites, place_of_value, out)

    def schur_products(self, anomalies: ArrayLike, where: Locations) -> "csr_array":
        """Return ρ ∘ (YᵀY), where ρ is the taper between the observations.

        Parameters
        ----------
        anomalies : array_like, shape (members, m)
            Y, used as given.
        where : Locations
            Of the m observations. None may be global, since ρ would not be a correlation.

        Returns
        -------
        csr_array, shape (m, m)
        """
        self._check_observed("anomalies", anomalies, where)
        where._require_places("a Schur product")
        taper = self.taper if where.has_pressure else self.taper.horizontal()
        small = len(where) ** 2 <= _MOST_PAIRS_TO_KEEP
        weights = _kept_matrix(taper, where) if small else taper.weights(where, where)
        return kernels.schur_products(anomalies, weights)

    def schur_update(
        self,
        ensemble: ArrayLike,
        anomalies: ArrayLike,
        coefficients: ArrayLike,
        where: Locations,
        out: States | None = None,
    ) -> States:
        """Return ensemble + U (ρ ∘ (YᵀA)), where ρ is the taper from observations to entries.

        Parameters
        ----------
        ensemble, out
            As for `pyda.kernels.letkf`. A is the ensemble minus its mean.
        anomalies, coefficients : array_like, shape (members, m)
            Y and U, used as given.
        where : Locations
            Of the m observations.

        Returns
        -------
        ndarray
            Of the same shape as `ensemble`.
        """
        self._check_state(ensemble)
        self._check_observed("anomalies", anomalies, where)
        self._check_observed("coefficients", coefficients, where)
        if self.taper.is_global:
            y, u = finite_array("anomalies", anomalies), finite_array("coefficients", coefficients)
            with kernels.serial_blas():
                matrix = np.eye(len(y)) + u @ (y - y.mean(axis=0)).T
            return kernels.transform(ensemble, matrix, out)
        weights, sites = self._weights(where), self._site_of_entry
        return kernels.schur_update(ensemble, anomalies, coefficients, weights, sites, out)

    def _weights(self, where: Locations) -> Iterable[kernels.WeightRows]:
        small = len(self._sites) * (len(where) or 1) <= _MOST_PAIRS_TO_KEEP
        return (_kept_blocks if small else weight_blocks)(self.taper, self._sites, where)

    def _check_state(self, ensemble: ArrayLike) -> None:
        shape, n = np.shape(ensemble), len(self.locations)
        if shape[-1:] != (n,):
            raise ValueError(f"ensemble has shape {shape}, but there are {n} locations")

    def _check_observed(self, name: str, rows: ArrayLike, where: Locations) -> None:
        require_locations("where", where)
        self.locations._require_same_space(where)
        if np.shape(rows)[1:] != (len(where),):
            raise ValueError(
                f"{name} must have shape (members, {len(where)}) to match the observations' "
                f"locations, not {np.shape(rows)}"
            )


def global_letkf(
    taper: Taper,
    spacing: float | None,
    shared: States,
    predicted: ArrayLike,
    values: ArrayLike,
    variances: ArrayLike,
    where: Locations,
) -> GlobalLETKF:
    """Return the LETKF's analysis as a map of any entries. `shared` holds the global ones."""
    placed = where._placed()
    taper = taper if placed.has_pressure else taper.horizontal()
    at_values = Localizer(taper, placed)._on_nodes(spacing)
    return GlobalLETKF(at_values, shared, predicted, values, variances, where)


def weight_blocks(taper: Taper, sites: Locations, where: Locations) -> Iterator[kernels.WeightRows]:
    """Yield the weights of the values at `where`, for a run of sites at a time."""
    for (rows, indptr, indices, _), weights in taper._weighted_pairs(sites, where):
        yield TrustedRows(weights, indices, indptr, (len(rows), len(where)))


@lru_cache(maxsize=8)
def _kept_blocks(taper: Taper, sites: Locations, where: Locations) -> list[kernels.WeightRows]:
    return list(weight_blocks(taper, sites, where))


@lru_cache(maxsize=8)
def _kept_matrix(taper: Taper, where: Locations) -> "csr_array":
    return taper.weights(where, where)
