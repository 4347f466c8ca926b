"""Control vectors that weight an ensemble's members, with or without localization."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyda import kernels
from pyda._base._types import Array
from pyda.localization import Locations
from pyda.localization._global import Split
from pyda.localization._node_taper import NodeTaper
from pyda.methods.core._placement import Placement
from pyda.methods.ensemble._modulation import Modulation, modes_of
from pyda.methods.ensemble._nodes import NodeRoot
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
    """Liu's (8): a weight for each product of a member and a mode of the taper.

    If anything is global, the modes multiply only the remainder of the members' `Split`. One more
    weight for each member then acts, everywhere alike, on the part that is explained.
    """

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
        self._at_state, self._at_values = modes.at_both(localizer.locations, where)
        self._modulated = len(root) * self._at_state.count
        self._localizer, self._where = localizer, where
        self._split: Split | None = None
        self._global = localizer.locations._has_global or where._has_global
        self.size = self._modulated + len(root) * self._global
        # The truncated modes ripple on beyond the cutoff, where nothing should move.
        sites, inverse = localizer.locations.sites()
        chunks = localizer.taper.weight_chunks(sites, where._placed().sites()[0] or sites[:0])
        self._in_reach = np.concatenate([weights.sum(axis=1) > 0 for _, weights in chunks])[inverse]

    def linearize(self, iterate: Iterate) -> None:
        super().linearize(iterate)
        if self._split is None:  # only once, so that a control keeps its meaning
            self._split = self._localizer.split(self.root, self.changes, self._where)

    def increment(self, controls: Array) -> Array:
        return np.array([self._modulate(control, self.root) for control in controls])

    def at_times(self, control: Array, states: Array, scale: float) -> Array:
        """Return the increments that a control makes of each time's anomalies, times `scale`."""
        return np.array([self._modulate(control, scale * kernels.anomalies(x)) for x in states])

    def _modulate(self, control: Array, root: Array) -> Array:
        return self._expand(self._at_state, control, root, self._in_reach)

    def observe(self, controls: Array) -> Array:
        return np.array([self._expand(self._at_values, c, self.changes, 1.0) for c in controls])

    def transpose(self, misfits: Array) -> Array:
        rest = self._split.remainder(self.changes) if self._split else self.changes
        local = np.array([self._at_values.contract(misfit, rest) for misfit in misfits])
        return np.hstack([local, misfits @ (self.changes - rest).T]) if self._global else local

    def _expand(self, modes: Modulation, control: Array, rows: Array, mask: Any) -> Array:
        local, shared = control[: self._modulated], control[self._modulated : self.size]
        if self._split is None:
            return np.asarray(modes.expand(local, rows) * mask)
        explained = self._split.explained(shared) @ rows
        return np.asarray(modes.expand(local, self._split.remainder(rows)) * mask + explained)


class NodeWeights(MemberWeights):
    """δx = Σₖ ψₖ ∘ (X wₖ): weights for the members at each node that an observation reaches."""

    approximate = True

    def __init__(
        self,
        root: Array,
        sensitivity: Callable[[Iterate], Array],
        localizer: Placement,
        where: Locations,
        node_taper: NodeTaper,
    ) -> None:
        super().__init__(root, sensitivity)
        self._localizer, self._where, self._taken = localizer, where, False
        self._nodes = NodeRoot(node_taper, where, len(root), localizer.locations._has_global)
        self.size = self._nodes.size

    def linearize(self, iterate: Iterate) -> None:
        super().linearize(iterate)
        if not self._taken:  # only once, so that a control keeps its meaning
            self._split = self._localizer.split(self.root, self.changes, self._where)
        self._nodes.use(self.changes, self._split)
        self._taken = True

    def increment(self, controls: Array) -> Array:
        return np.array([self.at_times(control, self.root, 1.0) for control in controls])

    def at_times(self, control: Array, states: Array, scale: float) -> Array:
        """Return the increments that a control makes of each time's anomalies, times `scale`."""
        if not control.any():
            return np.zeros(states[..., 0, :].shape)
        return self._nodes.increments(scale * control, self._localizer.locations, states)

    def observe(self, controls: Array) -> Array:
        return self._nodes.times(controls)

    def transpose(self, misfits: Array) -> Array:
        return self._nodes.transpose(misfits)

    def descend(self, control: Array, misfit: Array) -> Array:
        innovation = self.observe(control) - misfit
        self.condition = self._nodes.condition(innovation)
        return self._nodes.fit(innovation) - control
