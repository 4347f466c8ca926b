"""Time steps of the shallow-water equations, on spherical-harmonic coefficients."""

from dataclasses import dataclass

import numpy as np

from pyda._base._types import Array
from pyda.kernels._extension import check, extension
from pyda.kernels._models._harmonics import Coefficients, SphericalHarmonics
from pyda.kernels._threads import get_threads

# Coefficients times latitudes times steps, for each member of a thread: about a tenth of a second,
# after which Python sees Ctrl-C.
WORK_PER_CALL = 10_000_000


@dataclass(frozen=True)
class Dynamics:
    """The equations on the unit sphere, for states of vorticity, divergence and free surface.

    Attributes
    ----------
    harmonics : SphericalHarmonics
        With K coefficients.
    rotation, gravity : float
    ground : ndarray, shape (K,)
    damping : ndarray, shape (truncation + 1,)
        The rate at which each degree decays; zero at degree 0.
    forcing : ndarray, shape (3, K)
        A constant tendency. Its global mean is ignored.
    limit : float
        The norm of the coefficients of vorticity and divergence that counts as a blow-up.
    """

    harmonics: SphericalHarmonics
    rotation: float
    gravity: float
    ground: Coefficients
    damping: Array
    forcing: Coefficients
    limit: float

    def advance(self, states: Coefficients, dt: float, steps: int) -> tuple[int, int] | None:
        """Advance C-ordered states of shape (members, 3, K) in place.

        Return None, or the first member to blow up and the step, from 1, in which it did.
        """
        threads = get_threads()
        work = (len(states) // threads + 4) * len(self.ground) * len(self.harmonics.lat)
        stride = WORK_PER_CALL // work + 1
        for done in range(0, steps, stride):
            count = min(stride, steps - done)
            survived, status = extension.shallow_water_api.advance(
                self.harmonics._tables,
                self.rotation,
                self.gravity,
                _parts(self.ground),
                self.damping,
                _parts(self.forcing),
                dt,
                count,
                self.limit,
                threads,
                _parts(states),
            )
            check(status)
            member = int(np.argmin(survived))
            if survived[member] < count:
                return member, done + int(survived[member]) + 1
        return None


def _parts(coefficients: Coefficients) -> Array:
    """Return Fortran's view, with the real and imaginary parts along the first axis."""
    return coefficients[..., None].view(np.float64).T
