"""Finite differences, which stand in for the tangent linear model."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from pyda._base._types import EPSILON, Array
from pyda.methods.core._square_root import spread_of
from pyda.methods.core._window import Window

if TYPE_CHECKING:
    from scipy.sparse import csr_array

T = TypeVar("T")

# In spreads. Central differences then err by about its square, and by rounding over it.
CENTRAL_TAU = 1e-4
_MOST_IN_BATCH = 2_000_000  # numbers, when a Jacobian is taken entry by entry


class Stencil:
    """A batch of states near one, from which derivatives along `directions` follow.

    Each direction is scaled until some entry has moved by `tau` of its spread. The state itself is
    the first row, so that a model with adaptive time steps takes the same ones for it.

    Attributes
    ----------
    wanted : float
        The τ that the rounding of the values seen so far calls for.
    """

    def __init__(
        self, state: Array, directions: Array, spread: Array, tau: float, central: bool = False
    ) -> None:
        self._lengths = np.abs(_ratio(directions, tau * spread)).max(axis=1, keepdims=True)
        moves = _ratio(directions, self._lengths)
        self.states: Array = state + np.vstack([0 * state, moves, *([-moves] if central else [])])
        self._tau, self._central, self.wanted = tau, central, 0.0
        self._allow_for(state, spread, EPSILON)

    @property
    def swamped(self) -> bool:
        """Whether rounding spoils these differences so much that they should be taken again."""
        return self.wanted > 3 * self._tau

    def derivatives(self, values: Array, precision: float, scale: Array) -> Array:
        """Return a function's derivative along each direction, from its values on `states`.

        The values are rounded to `precision`, and changes of less than `scale` matter little.
        """
        if self._central:
            ahead, behind = np.split(values[1:], 2)
            derivatives = (ahead - behind) * (self._lengths / 2)
        else:
            derivatives = (values[1:] - values[0]) * self._lengths
        self._allow_for(values[0], np.maximum(scale, spread_of(derivatives)), precision)
        return np.asarray(derivatives)

    def _allow_for(self, values: Array, scale: Array, precision: float) -> None:
        size = float(_ratio(np.abs(values), scale).max(initial=0))
        # Forward differences balance truncation, τ, against rounding, precision × size / τ.
        # Central ones can afford the customary step, which is relative to the values' size.
        wanted = precision ** (1 / 3) * size if self._central else (precision * size) ** (1 / 2)
        self.wanted = max(self.wanted, min(wanted, 1.0))


def _ratio(top: Array, bottom: Array) -> Array:
    return np.asarray(np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0))


class Tangent:
    """Derivatives of the window's model and observation operators, one time at a time.

    The step is `tau` spreads, or more where the values' rounding requires it.
    """

    def __init__(self, window: Window, tau: float, central: bool = False) -> None:
        self._window, self._tau, self._central = window, tau, central
        self._wanted = {"model": 0.0, "observations": 0.0}

    def model(self, i: int, state: Array, directions: Array, spread: Array) -> tuple[Array, Array]:
        """Return the forecast of `state` to time i, and its derivatives along `directions`."""

        def differentiate(stencil: Stencil) -> tuple[Array, Array]:
            values = self._window.model.forecast(i, stencil.states)
            return values[0], stencil.derivatives(values, self._window.model.precision, spread)

        return self._repeat("model", differentiate, partial(Stencil, state, directions, spread))

    def observations(
        self, i: int, state: Array, directions: Array, spread: Array
    ) -> tuple[Array, Array]:
        """Return what `state` would give at time i, and its derivatives along `directions`."""
        batch = self._window.batches[i]
        if batch is None:
            return np.empty(0), np.empty((len(directions), 0))
        if batch.linear:
            return batch.predict(state[None])[0], batch.predict(directions)

        def differentiate(stencil: Stencil) -> tuple[Array, Array]:
            values = batch.predict(stencil.states)
            return values[0], stencil.derivatives(values, batch.precision, batch.deviations)

        return self._repeat(
            "observations", differentiate, partial(Stencil, state, directions, spread)
        )

    def jacobian(self, i: int, state: Array, spread: Array) -> "csr_array[np.float64]":
        """Return the Jacobian of the observation operators of time i, shape (m, n).

        A function without a `jacobian` of its own is differenced along every entry.
        """
        from scipy import sparse

        batch, n = self._window.batches[i], state.size
        if batch is None:
            return sparse.csr_array((0, n))
        known = [operator.jacobian(state) for operator in batch.operators]
        if all(block is not None for block in known):
            return sparse.csr_array(known[0] if len(known) == 1 else sparse.vstack(known))
        count = max(_MOST_IN_BATCH // max(n, batch.values.size), 1)
        axes = (np.eye(min(count, n - first), n, first) for first in range(0, n, count))
        blocks = [sparse.csr_array(self.observations(i, state, rows, spread)[1]) for rows in axes]
        return sparse.csr_array(sparse.vstack(blocks).T)

    def along_window(
        self, state: Array, directions: Array, spread: Array
    ) -> tuple[list[Array], list[Array]]:
        """Return derivatives along initial `directions`: the state's and the observations'.

        The first list has an entry for each time, the second for each observed time.
        """
        window = self._window

        def differentiate(stencil: Stencil) -> tuple[list[Array], list[Array]]:
            states, images, sensitivities = stencil.states, [], []
            for i, batch in enumerate(window.batches):
                if i:
                    states = window.model.forecast(i, states)
                images.append(stencil.derivatives(states, window.model.precision, spread))
                if batch:
                    values = batch.predict(states)
                    sensitivities.append(
                        stencil.derivatives(values, batch.precision, batch.deviations)
                    )
            return images, sensitivities

        return self._repeat("model", differentiate, partial(Stencil, state, directions, spread))

    def _repeat(
        self,
        kind: str,
        differentiate: Callable[[Stencil], T],
        stencil_of: Callable[[float, bool], Stencil],
    ) -> T:
        """Differentiate until the step is long enough; it triples each time, and stops at 1."""
        while True:
            stencil = stencil_of(max(self._tau, self._wanted[kind]), self._central)
            result = differentiate(stencil)
            self._wanted[kind] = stencil.wanted
            if not stencil.swamped:
                return result
