"""Random draws, with the sampling error removed as far as the number of members allows."""

import math
from functools import lru_cache

import numpy as np
from numpy.random import Generator
from scipy.linalg import lapack

from pyda import kernels
from pyda._base._types import Array, Indices
from pyda.covariance import Covariance
from pyda.localization import Locations
from pyda.localization._global import Split, span_of
from pyda.methods.ensemble._subspace import Subspace
from pyda.problem import Gaussian, Prior
from pyda.problem._observations import Batch


def orthonormalize(columns: Array) -> Array:
    """Return the Gram-Schmidt basis of the columns, which is uniform if they are white noise."""
    factored, reflectors, _, _ = lapack.dgeqrf(columns)
    signs = np.where(factored.diagonal() < 0, -1.0, 1.0)
    return np.asarray(lapack.dorgqr(factored, reflectors, overwrite_a=True)[0] * signs)


def white_noise(members: int, rank: int, rng: Generator, apart_from: Array | None = None) -> Array:
    """Return standard normal draws, shape (members, rank), whose mean is zero.

    With more members than `rank`, their sample covariance is exactly the identity. With room
    for it, they are also uncorrelated with the ensemble `apart_from` (Pham 2001).
    """
    noise = rng.standard_normal((members, rank))
    noise -= np.add.reduce(noise) / members
    if members <= rank or not rank:
        return noise
    if apart_from is not None and members > rank + apart_from.shape[1]:
        taken = Subspace(apart_from).members
        noise -= taken @ (taken.T @ noise) / (members - 1)
    return orthonormalize(noise) * math.sqrt(members - 1)


def draw_order(predicted: Array, batch: Batch) -> Indices:
    """Return an order for dealing out draws that depends on neither the units nor the user's."""
    keys = np.array([batch.values - predicted[0], predicted[1] - predicted[0]])
    return np.lexsort(keys / batch.deviations)


def dealt_noise(predicted: Array, batch: Batch, rng: Generator) -> Array:
    """Return white noise that perturbs the whitened values, with a row for each member."""
    noise = white_noise(len(predicted), batch.values.size, rng)
    return noise[:, np.argsort(draw_order(predicted, batch))]


def _draws_beside_global(
    cov: Covariance, places: Locations, before: Array, rng: Generator
) -> Array:
    """Return draws whose covariances with the global entries are exact, however few the members.

    No taper removes a chance correlation with a global entry. Each analysis would take it for
    information, and the entry's spread would collapse. `before` holds those entries' present
    members, with which the draws are uncorrelated.
    """
    members, shared = len(before), np.flatnonzero(places.is_global)
    if members > cov.rank + before.shape[1] or members <= shared.size + before.shape[1] + 1:
        return cov.root(white_noise(members, cov.rank, rng, before if before.size else None))
    units = np.zeros((shared.size, cov.size))
    units[np.arange(shared.size), shared] = 1
    axes = span_of(cov.root_transpose(units).T)  # of the noise that reaches the global entries
    own = white_noise(members, axes.shape[1], rng, before if before.size else None)
    rest = Split(before, own).uncorrelated(white_noise(members, cov.rank, rng))
    return cov.root(rest + (own - rest @ axes) @ axes.T)


def draw_errors(
    cov: Covariance, ensemble: Array, rng: Generator, places: Locations | None = None
) -> Array:
    """Return one draw from N(0, cov) to add to each member of `ensemble`."""
    if places is not None and places._has_global and len(ensemble) <= cov.rank + cov.size:
        return _draws_beside_global(cov, places, ensemble[:, places.is_global], rng)
    return cov.root(white_noise(len(ensemble), cov.rank, rng, apart_from=ensemble))


def draw_ensemble(
    prior: Prior, members: int, rng: Generator, places: Locations | None = None
) -> Array:
    """Return a new array of members that stand for the prior."""
    if isinstance(prior, Gaussian):
        if places is not None and places._has_global:
            return prior.mean + _draws_beside_global(prior.cov, places, np.empty((members, 0)), rng)
        return prior.mean + prior.cov.root(white_noise(members, prior.cov.rank, rng))
    return prior.copy()


def ensemble_from_root(mean: Array, root: Array, members: int, rng: Generator) -> Array:
    """Return members with this mean and the covariance ``root.T @ root``."""
    return mean + white_noise(members, len(root), rng) @ root


def posterior_members(members: int | None, prior: Prior, root: Array) -> int:
    """Return the size of a posterior ensemble; by default enough to hold its `root` exactly."""
    if not isinstance(prior, Gaussian):
        return len(prior)
    return members or max(prior.cov.rank, len(root), 1) + 1


def random_rotation(members: int, rng: Generator) -> kernels.Transform:
    """Return a uniformly random rotation of the members that keeps their mean and covariance."""
    return _dense_identity(members)._rotated(rng)


@lru_cache(maxsize=1)
def _dense_identity(members: int) -> kernels.Transform:
    return kernels.Transform(np.eye(members))
