"""Control vectors that weight an ensemble's members, with or without localization."""

from collections.abc import Callable

import numpy as np

from pyda._base._types import Array
from pyda.localization import Locations
from pyda.methods.core._placement import Placement
from pyda.methods.ensemble._modulation import modes_of
from pyda.methods.variational._control import Formulation
from pyda.methods.variational._cost import Iterate


class MemberWeights(Formulation):
    """δx = w @ root, where the rows of `root` are anomalies over √(members − 1).

    `sensitivity` gives the whitened changes of the predicted values along those rows.
    """

    def __init__(self, root: Array, sensitivity: Callable[[Iterate], Array]) -> None:
        self.root, self._sensitivity, self.size = root, sensitivity, len(root)

    def increment(self, controls: Array) -> Array:
        return controls @ self.root

    def linearize(self, iterate: Iterate) -> None:
        self.changes = self._sensitivity(iterate)

    def observe(self, controls: Array) -> Array:
        return controls @ self.changes

    def transpose(self, misfits: Array) -> Array:
        return misfits @ self.changes.T


class ModulatedWeights(MemberWeights):
    """Liu's (8): a weight for each product of a member and a mode of the taper."""

    approximate = True

    def __init__(
        self,
        root: Array,
        sensitivity: Callable[[Iterate], Array],
        localizer: Placement,
        where: Locations,
        energy: float,
    ) -> None:
        super().__init__(root, sensitivity)
        modes = modes_of(localizer, energy)
        self._at_state, self._at_values = modes.at_state, modes.at(where)
        self.size = len(root) * self._at_state.count
        # The truncated modes ripple on beyond the cutoff, where nothing should move.
        sites, inverse = localizer.locations.sites()
        chunks = localizer.taper.weight_chunks(sites, where.sites()[0])
        self._in_reach = np.concatenate([weights.sum(axis=1) > 0 for _, weights in chunks])[inverse]

    def increment(self, controls: Array) -> Array:
        return np.array([self.modulate(control, self.root) for control in controls])

    def modulate(self, control: Array, root: Array) -> Array:
        """Return the increment that a control makes of any time's anomalies."""
        return np.asarray(self._at_state.expand(control[: self.size], root) * self._in_reach)

    def observe(self, controls: Array) -> Array:
        return np.array([self._at_values.expand(control, self.changes) for control in controls])

    def transpose(self, misfits: Array) -> Array:
        return np.array([self._at_values.contract(misfit, self.changes) for misfit in misfits])
