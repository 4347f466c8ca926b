"""Built-in models. A model is any callable ``model(states, t0, t1) -> states``."""

from pyda.models._lorenz import Lorenz63, Lorenz96
from pyda.models._per_member import per_member

__all__ = ["Lorenz63", "Lorenz96", "per_member"]
