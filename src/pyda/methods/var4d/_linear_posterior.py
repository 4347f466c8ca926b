"""Three ways to the posterior spread of an incremental problem."""

import numpy as np
from numpy.random import Generator

from pyda._base._types import Array
from pyda.methods.core._square_root import SquareRootFilter
from pyda.methods.core._window import Window
from pyda.methods.ensemble._sampling import ensemble_from_root, white_noise
from pyda.methods.variational._incremental import Incremental
from pyda.methods.variational._search import Posterior
from pyda.methods.variational._snapshots import Snapshots, posterior_of

# The error allowed in a posterior member, as a fraction of the spread: it adds 1% to that.
_MEMBER_TOLERANCE = 0.15


def by_transform(linear: Incremental, window: Window, anomalies: Array) -> Posterior:
    """Return the ETKF of the linearly carried members, which is exact if they are the prior."""
    states = np.array(list(linear.propagate(anomalies)))
    steps = zip(window.batches, linear.operators, states, strict=True)
    predicted = [b.values + h.forward(rows) if b and h else rows[:, :0] for b, h, rows in steps]
    return Snapshots(window, states, predicted).posterior()


def by_smoother(
    linear: Incremental, window: Window, root: Array, members: int, rng: Generator
) -> Posterior:
    """Return the exact posterior of the linear problem."""
    zero = np.zeros(root.shape[1])
    state = SquareRootFilter(zero, root, smoothing=True)
    for i, (batch, operator) in enumerate(zip(window.batches, linear.operators, strict=True)):
        if i:
            carried = linear.models[i].forward(state.root) if len(state.root) else state.root
            state.predict(zero, carried, window.model_errors[i])
        if batch and operator:
            state.update(batch.cov.whiten(operator.forward(state.root)), 0 * batch.values)
    return Posterior(state.smoothed_spread(), ensemble_from_root(zero, state.root, members, rng))


def by_perturbation(
    linear: Incremental, window: Window, anomalies: Array, rng: Generator
) -> Posterior:
    """Return members that each solve the linear problem with its inputs perturbed."""
    members = len(anomalies)
    errors = [q.root(white_noise(members, q.rank, rng)) for q in filter(None, window.model_errors)]
    increments = np.hstack([anomalies, *errors])
    innovations = white_noise(members, window.observed, rng) - linear.forward(increments)
    controls = linear.perturb(innovations, _MEMBER_TOLERANCE * np.sqrt(anomalies.shape[1]))
    states = np.array(list(linear.propagate(increments + controls[:, increments.shape[1] :])))
    return posterior_of(states - states.mean(axis=1, keepdims=True))
