"""Nodes that cover a state's locations evenly, and smaller cells that group its entries."""

from typing import TYPE_CHECKING

import numpy as np

from pyda._base._types import Indices
from pyda.localization._locations import Locations
from pyda.localization._stencils import nearest_entries
from pyda.localization._tapers import GaspariCohn

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Points that are kept this far apart lie about one spacing apart on average.
_PACKING = 0.85


class Nodes:
    """Nodes about `spacing` apart, and cells about `cell_size` wide that hold whole columns.

    A node has one weight for all the entries of a cell, which keeps its sums short.

    Attributes
    ----------
    nodes, centres : Locations
        Of the nodes and of the cells. Both are among the state's own, so land has none.
    cell_of_entry : ndarray of int, shape (n,)
    area : ndarray, shape (n,)
        Each entry's share of its cell, which is small where a grid's columns crowd together.
    """

    def __init__(self, locations: Locations, spacing: float, cell_size: float) -> None:
        sites, site_of_entry = locations.horizontal().sites()
        self.centres = sites[_spread_out(sites, _PACKING * cell_size)] if cell_size else sites
        self.nodes = self.centres[_spread_out(self.centres, _PACKING * spacing)]
        cell_of_site = self.cells_of(sites)
        self.cell_of_entry = cell_of_site[site_of_entry]
        self.area = 1 / np.bincount(cell_of_site)[self.cell_of_entry]

    def cells_of(self, places: Locations) -> Indices:
        """Return the cell whose centre is nearest to each place."""
        nearest = nearest_entries(places.horizontal(), self.centres, 1)
        return np.asarray(nearest.indices[nearest.sites, 0], np.intp)

    def weights(self, cutoff: float, power: int = 0) -> "csr_array[np.float64]":
        """Return Gaspari-Cohn weights, (nodes, cells). With a `power`, those powers sum to one."""
        weights = GaspariCohn(cutoff).weights(self.nodes, self.centres)
        if power:
            totals = np.bincount(weights.indices, weights.data**power, len(self.centres))
            weights.data /= totals[weights.indices] ** (1 / power)
        return weights


def _spread_out(places: Locations, distance: float) -> Indices:
    """Return places that lie over `distance` apart, and leave none much further from them all."""
    # One place in each small box is enough to choose from, however fine the grid.
    boxes = np.floor(places._embedding()[0] / places._to_chord(distance / 4))
    candidates = np.sort(np.unique(boxes, axis=0, return_index=True)[1])
    taken, chosen = np.zeros(candidates.size, bool), []
    for rows, starts, near, _ in places[candidates].neighbours(places[candidates], distance):
        for k, row in enumerate(rows):
            if not taken[row]:
                chosen.append(row)
                taken[near[starts[k] : starts[k + 1]]] = True
    return candidates[chosen]
