"""Twin experiments on the shallow-water model."""

import numpy as np
from numpy.typing import ArrayLike

from pyda._base._types import Array
from pyda.experiments._twin import Twin, twin
from pyda.models import BalancedCovariance, ShallowWater, Stations, galewsky, half_networks

HOUR, DAY = 3600.0, 86400.0


def unstable_jet(truncation: int) -> tuple[ShallowWater, Array]:
    """Return the model and Galewsky's jet after six days, when it has rolled up."""
    model, state = galewsky(truncation=truncation)
    return model, model(state, 0.0, 6 * DAY)


def radiosondes(
    model: ShallowWater, state: Array, lat: ArrayLike, lon: ArrayLike, times: ArrayLike, seed: int
) -> Twin:
    """Return stations that observe the wind to 2 m/s and the height to 10 m, from a 30 m error."""
    return twin(
        model,
        state,
        times,
        prior_cov=BalancedCovariance(model, height_std=30.0),
        observation_cov=np.repeat([4.0, 4.0, 100.0], np.size(lat)),
        operator=Stations(model, lat, lon),
        rng=seed,
    )


def half_globes(model: ShallowWater, state: Array, times: ArrayLike, seed: int) -> Twin:
    """Return halves of the globe observed in turn, as Nino and Sandu (2014) have it.

    The observations' errors are a fifth of the background's, whose height is wrong by 30 m.
    """
    cov, networks = BalancedCovariance(model, height_std=30.0), half_networks(model)
    typical = {name: float(area_rms(model, np.sqrt(cov.variances), name)) for name in "uvh"}
    variances = (model.pack(**typical)[networks[0]] / 5) ** 2
    return twin(
        model, state, times, prior_cov=cov, observation_cov=variances, operators=networks, rng=seed
    )


def scattered(count: int, seed: int) -> tuple[Array, Array]:
    """Return the latitudes and longitudes of random places, uniform on the sphere."""
    rng = np.random.default_rng(seed)
    return np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(0, 360, count)


def area_rms(model: ShallowWater, states: Array, variable: str = "h") -> Array:
    """Return one variable's root mean square over the globe, for each of `states`."""
    return np.asarray(
        np.sqrt((model.unpack(states)[variable] ** 2 * model.area_weights).sum((-2, -1)))
    )
