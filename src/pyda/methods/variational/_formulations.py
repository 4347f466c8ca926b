"""Control vectors for ensemble covariances, and for any covariance that can be applied."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyda._base._types import Array
from pyda.covariance import Covariance
from pyda.localization import Locations
from pyda.methods.core._placement import Placement
from pyda.methods.ensemble._modulation import modes_of
from pyda.methods.variational._control import Formulation
from pyda.methods.variational._cost import Iterate
from pyda.optimize._conjugate_gradients import row_products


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


class Preconditioned(Formulation):
    """The control is the pair (B⁻¹δx, δx), so B is only ever applied, and needs no root.

    Conjugate gradients on it make the same iterates as on B^(-½) δx (Derber and Rosati 1989).
    """

    def __init__(self, covariance: Callable[[Array], Array], n: int) -> None:
        self._covariance, self._n, self.size = covariance, n, 2 * n

    def dot(self, a: Array, b: Array) -> Array:
        return row_products(a[:, : self._n], b[:, self._n :])

    def increment(self, controls: Array) -> Array:
        return controls[:, self._n :]

    def observe(self, controls: Array) -> Array:
        return self.forward(controls[:, self._n :])

    def transpose(self, misfits: Array) -> Array:
        gradients = self.backward(misfits)
        return np.hstack([gradients, self._covariance(gradients)])

    @abstractmethod
    def forward(self, increments: Array) -> Array:
        """Return the whitened misfits' changes for each δx."""

    @abstractmethod
    def backward(self, misfits: Array) -> Array:
        """Return the transpose of `forward`, applied to each row."""


class Persistent(Preconditioned):
    """An increment at one time, seen through the operators' Jacobians."""

    def __init__(
        self,
        covariance: Callable[[Array], Array],
        n: int,
        jacobian: Callable[[Iterate], Any],
        errors: Covariance,
    ) -> None:
        super().__init__(covariance, n)
        self._jacobian, self._errors = jacobian, errors

    def linearize(self, iterate: Iterate) -> None:
        self.matrix = self._jacobian(iterate)
        self._transposed = self.matrix.T

    def forward(self, increments: Array) -> Array:
        return self._errors._whiten((self.matrix @ increments.T).T)

    def backward(self, misfits: Array) -> Array:
        return np.asarray((self._transposed @ self._errors._whiten_transpose(misfits).T).T)


class Sum(Formulation):
    """Independent increments added together, whose covariances therefore add."""

    def __init__(self, parts: Sequence[Formulation]) -> None:
        self._parts = parts
        *self._edges, self.size = np.cumsum([part.size for part in parts]).tolist()
        self.approximate = any(part.approximate for part in parts)

    def dot(self, a: Array, b: Array) -> Array:
        pairs = zip(self._split(a), self._split(b), strict=True)
        return np.asarray(sum(part.dot(x, y) for (part, x), (_, y) in pairs))

    def increment(self, controls: Array) -> Array:
        return np.asarray(sum(part.increment(c) for part, c in self._split(controls)))

    def linearize(self, iterate: Iterate) -> None:
        for part in self._parts:
            part.linearize(iterate)

    def observe(self, controls: Array) -> Array:
        return np.asarray(sum(part.observe(c) for part, c in self._split(controls)))

    def transpose(self, misfits: Array) -> Array:
        return np.hstack([part.transpose(misfits) for part in self._parts])

    def _split(self, controls: Array) -> list[tuple[Formulation, Array]]:
        return list(zip(self._parts, np.split(controls, self._edges, axis=1), strict=True))
