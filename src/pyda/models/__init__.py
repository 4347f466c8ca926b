"""Built-in models. A model is any callable ``model(states, t0, t1) -> states``."""

from pyda.models._idealised import galewsky, williamson
from pyda.models._lorenz import Lorenz63, Lorenz96
from pyda.models._per_member import per_member
from pyda.models._shallow_water import ShallowWater

__all__ = ["Lorenz63", "Lorenz96", "ShallowWater", "galewsky", "per_member", "williamson"]
