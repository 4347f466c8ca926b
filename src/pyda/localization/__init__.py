"""Where entries and observations are, and how their influence fades with distance."""

from pyda.localization._cartesian import Cartesian
from pyda.localization._localizer import Localizer
from pyda.localization._locations import Locations, Neighbours
from pyda.localization._spherical import Spherical
from pyda.localization._tapers import SOAR, Boxcar, GaspariCohn, InverseQuadratic, Taper

__all__ = [
    "SOAR",
    "Boxcar",
    "Cartesian",
    "GaspariCohn",
    "InverseQuadratic",
    "Localizer",
    "Locations",
    "Neighbours",
    "Spherical",
    "Taper",
]
