"""Built-in models. A model is any callable ``model(states, t0, t1) -> states``."""

from pyda.models._command import Command
from pyda.models._jax import from_jax
from pyda.models._lorenz import Lorenz63, Lorenz96
from pyda.models._per_member import per_member
from pyda.models._shallow_water import ShallowWater
from pyda.models._shallow_water._balanced import BalancedCovariance
from pyda.models._shallow_water._flows import from_grid, galewsky, williamson
from pyda.models._shallow_water._observing import Stations, WindSpeed, half_networks

__all__ = [
    "BalancedCovariance",
    "Command",
    "Lorenz63",
    "Lorenz96",
    "ShallowWater",
    "Stations",
    "WindSpeed",
    "from_grid",
    "from_jax",
    "galewsky",
    "half_networks",
    "per_member",
    "williamson",
]
