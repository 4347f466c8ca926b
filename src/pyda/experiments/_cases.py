"""The twin experiments that pyda's own commands run."""

from dataclasses import dataclass, replace

import numpy as np

from pyda._base import _checks
from pyda._base._types import Array
from pyda.experiments._twin import Twin, twin
from pyda.localization import Locations
from pyda.methods.core._window import Window
from pyda.methods.variational._cost import Cost
from pyda.models import Lorenz63, Lorenz96
from pyda.problem import Gaussian, Problem
from pyda.problem._observations import Observation


def on_attractor(model: Lorenz96, seed: int) -> Array:
    """Return a state that has forgotten its random start."""
    start = 5 + _checks.generator(seed).standard_normal(model.n)
    return np.asarray(model(start, 0.0, 20.0))


def free_run(case: Twin) -> Array:
    """Return the trajectory from the prior's mean, without any assimilation."""
    prior = case.problem.prior
    start = prior.mean if isinstance(prior, Gaussian) else prior.mean(axis=0)
    return Cost(Window.of(case.problem), start).run(start)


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


def mandel_61(seed: int, model_error: float | None = 1e-4) -> Twin:
    """Return section 6.1 of Mandel et al. (2013): Lorenz-63, its squares observed."""
    case = twin(
        Lorenz63(dt=0.1),
        np.ones(3),
        0.1 * np.arange(1, 51),
        prior_cov=[1, 1 / 4, 1 / 9],
        observation_cov=1.0,
        operator=np.square,
        rng=seed,
    )
    return Twin(replace(case.problem, model_error=model_error), case.truth)


@dataclass(frozen=True)
class _PlusSquare:
    locations: Locations

    def __call__(self, states: Array) -> Array:
        return states + states**2


def mandel_62(seed: int, intervals: int = 100, model_variance: float = 0.1) -> Twin:
    """Return their section 6.2: Lorenz-96 with correlated model error, x + x² observed."""
    model, entries = Lorenz96(dt=0.01), np.arange(40)
    return twin(
        model,
        on_attractor(model, seed),
        0.01 * np.arange(1, intervals + 1),
        prior_cov=1 / (entries + 1) ** 2,
        observation_cov=1.0,
        operator=_PlusSquare(model.locations),
        model_error=model_variance * np.exp(-5 * np.abs(entries - entries[:, None])),
        rng=seed,
    )


def mandel_63(model_error: float | None = 1e-6) -> Problem:
    """Return their section 6.3, whose minima are at 0.41478 and −1.33434."""
    seen = Observation(1.0, [3.0], 1.0, lambda x: -(x**3))
    return Problem(lambda x, *_: x, Gaussian([2.0], 1.0), [seen], model_error)
