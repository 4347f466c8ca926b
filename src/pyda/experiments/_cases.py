"""The twin experiments that pyda's own commands run."""

from dataclasses import dataclass

import numpy as np

from pyda import _checks
from pyda._assimilate import whole_window
from pyda._checks import Array
from pyda.experiments._twin import Twin, twin
from pyda.localization import Locations
from pyda.models import Lorenz96
from pyda.problem import Gaussian


def on_attractor(model: Lorenz96, seed: int) -> Array:
    """Return a state that has forgotten its random start."""
    start = 5 + _checks.generator(seed).standard_normal(model.n)
    return np.asarray(model(start, 0.0, 20.0))


def free_run(case: Twin) -> Array:
    """Return the trajectory from the prior's mean, without any assimilation."""
    prior = case.problem.prior
    start = prior.mean if isinstance(prior, Gaussian) else prior.mean(axis=0)
    return whole_window(case.problem).run(start)


@dataclass(frozen=True)
class _AlternateSquares:
    locations: Locations

    def __call__(self, states: Array) -> Array:
        return states[:, ::2] ** 2


def squares_of_lorenz96(seed: int) -> Twin:
    """Return Lorenz-96 with the squares of alternate variables observed over one time unit."""
    model = Lorenz96()
    return twin(
        model,
        on_attractor(model, seed),
        0.05 * np.arange(1, 21),
        prior_cov=1.0,
        observation_cov=1.0,
        operator=_AlternateSquares(model.locations[::2]),
        rng=seed,
    )


def alternate_halves(seed: int, n: int = 400, times: int = 9) -> Twin:
    """Return Nino and Sandu's (2014) errors on Lorenz-96, each half of it observed in turn."""
    model, entries = Lorenz96(n, dt=0.025), np.arange(n)
    return twin(
        model,
        on_attractor(model, seed),
        0.05 * np.arange(times),
        prior_cov=0.05**2,
        observation_cov=0.01**2,
        operators=[entries[: n // 2], entries[n // 2 :]],
        rng=seed,
    )
