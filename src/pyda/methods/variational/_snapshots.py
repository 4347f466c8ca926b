"""An ensemble's run through a window, which the ensemble 4D methods take as their linearisation."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyda import kernels
from pyda._base._types import Array
from pyda.kernels._local._moves import copy_rows
from pyda.methods.core._placement import Placement
from pyda.methods.core._square_root import mean_of, spread_of
from pyda.methods.core._window import Window
from pyda.methods.variational._search import Posterior


@dataclass(frozen=True)
class Snapshots:
    """The members at each time, (times, members, n), and the values that they predict there."""

    window: Window
    states: Array
    predicted: list[Array]

    @classmethod
    def of(cls, window: Window, ensemble: Array) -> "Snapshots":
        """Run `ensemble` through the window."""
        states = np.empty((len(window), *ensemble.shape))
        copy_rows(ensemble, states[0])
        noise, share = window.context.noise, len(ensemble) ** -0.5
        for i in range(1, len(states)):
            run = partial(window.model.forecast, i)
            copy_rows(
                noise.average(noise.model, run, states[i - 1], share, initial=i == 1), states[i]
            )
        predicted = [
            batch.predict(states[i]) if batch else states[i, :, :0]
            for i, batch in enumerate(window.batches)
        ]
        return cls(window, states, predicted)

    @property
    def root_count(self) -> float:
        """√(members − 1), which turns anomalies into a root of the covariance."""
        return math.sqrt(self.states.shape[1] - 1)

    def whitened(self) -> Array:
        """Return each member's whitened misfit to all the values, shape (members, values)."""
        seen = [(batch, self.predicted[i]) for i, batch in enumerate(self.window.batches) if batch]
        if len(seen) == 1:
            return seen[0][0].misfit(seen[0][1])
        misfits, done = np.empty((self.states.shape[1], self.window.observed)), 0
        for batch, predicted in seen:
            copy_rows(batch.misfit(predicted), misfits, skip=done)
            done += predicted.shape[1]
        return misfits

    def misfits(self) -> tuple[Array, Array]:
        """Return the members' mean whitened misfit, and their anomalies from it as a root."""
        misfits = self.whitened()
        mean = np.add.reduce(misfits) / len(misfits)
        return mean, (misfits - mean) / self.root_count

    def variances(self) -> list[Array]:
        """Return the variances of each time's predicted values."""
        return [values.var(axis=0, ddof=1) for values in self.predicted]

    def posterior(self, localizer: Placement | None = None, widen: float = 1.0) -> Posterior:
        """Return the anomalies, times `widen`, after one ETKF or LETKF of all the values."""
        anomalies = widen * (self.states - mean_of(self.states)[:, None])
        images = widen * self.root_count * self.misfits()[1]
        nothing = np.zeros(images.shape[1])
        if localizer:
            where = localizer.where(*filter(None, self.window.batches))
            localizer.letkf(anomalies, images, nothing, nothing + 1, where, out=anomalies)
        else:
            kernels.etkf_transform(images, nothing, 1.0).apply(anomalies, out=anomalies)
        return posterior_of(anomalies)


def posterior_of(anomalies: Iterable[Array]) -> Posterior:
    """Return the posterior that centred anomalies, (members, n) at each time, stand for."""
    spreads = []
    for rows in anomalies:
        spreads.append(spread_of(rows) / np.sqrt(len(rows) - 1))
    return Posterior(np.array(spreads), rows)


def posterior_of_members(states: Array) -> Posterior:
    """Return the posterior that members, of shape (times, members, n), stand for."""
    spread = np.array([kernels.moments(members)[1] for members in states])
    return Posterior(spread, kernels.anomalies(states[-1]))
