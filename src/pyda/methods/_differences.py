"""Finite differences, which stand in for the tangent linear model."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pyda._checks import Array
from pyda.methods._window import Window


class Stencil:
    """A batch of states near one, from which derivatives along `directions` follow.

    Each direction is scaled until some entry has moved by its `steps`. The state itself is the
    batch's first row, so that a model with adaptive time steps takes the same ones for it.
    """

    def __init__(self, state: Array, directions: Array, steps: Array, central: bool) -> None:
        ratios = np.divide(directions, steps, out=np.zeros_like(directions), where=steps > 0)
        self._lengths = np.abs(ratios).max(axis=1, keepdims=True)
        moves = directions / np.where(self._lengths > 0, self._lengths, 1)
        self._central = central
        self.states: Array = state + np.vstack([0 * state, moves, *([-moves] if central else [])])

    def derivatives(self, values: Array) -> Array:
        """Return a function's derivative along each direction, from its values on `states`."""
        if self._central:
            ahead, behind = np.split(values[1:], 2)
            return np.asarray((ahead - behind) * (self._lengths / 2))
        return np.asarray((values[1:] - values[0]) * self._lengths)


def step_sizes(state: Array, spread: Array, tau: float, rounding: float) -> Array:
    """Return `tau` spreads, raised where the state's `rounding` would swamp that, up to one."""
    return np.maximum(tau * spread, np.minimum(rounding * np.abs(state), spread))


class Tangent:
    """Derivatives of the window's model and observation operators, one time at a time."""

    def __init__(self, window: Window, tau: float, central: bool = False) -> None:
        self._window, self._tau, self._central = window, tau, central

    def model(self, i: int, state: Array, directions: Array, spread: Array) -> tuple[Array, Array]:
        """Return the forecast of `state` to time i, and its derivatives along `directions`."""
        precision = self._window.precision
        result = self._differentiate(partial(self._window.forecast, i), state, directions, spread)
        if self._window.precision > precision:  # the first call has shown a float32 model
            return self.model(i, state, directions, spread)
        return result

    def observations(
        self, i: int, state: Array, directions: Array, spread: Array
    ) -> tuple[Array, Array]:
        """Return what `state` would give at time i, and its derivatives along `directions`."""
        batch = self._window.batches[i]
        if batch is None:
            return np.empty(0), np.empty((len(directions), 0))
        if batch.linear:
            return batch.predict(state[None])[0], batch.predict(directions)
        return self._differentiate(batch.predict, state, directions, spread)

    def stencil(self, state: Array, directions: Array, spread: Array) -> Stencil:
        """Return the states to evaluate, at steps that balance truncation against rounding."""
        rounding = self._window.precision ** (1 / 3 if self._central else 1 / 2)
        steps = step_sizes(state, spread, self._tau, rounding)
        return Stencil(state, directions, steps, self._central)

    def _differentiate(
        self, function: Callable[[Array], Array], state: Array, directions: Array, spread: Array
    ) -> tuple[Array, Array]:
        stencil = self.stencil(state, directions, spread)
        values = function(stencil.states)
        return values[0], stencil.derivatives(values)
