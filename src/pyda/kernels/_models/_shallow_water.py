"""Time steps of the shallow-water equations and their derivative, on harmonic coefficients."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyda._base._types import Array
from pyda.kernels._extension import check, extension
from pyda.kernels._models._harmonics import Coefficients, SphericalHarmonics
from pyda.kernels._threads import get_threads

# Coefficients times latitudes times steps, for each member of a thread: about a tenth of a second,
# after which Python sees Ctrl-C.
WORK_PER_CALL = 10_000_000

# A recording holds this many fields on the grid, at each stage of a step.
_RECORDED, _STAGES = 4, 4
# A multiple of the number of rows that any build steps together.
_PACK = 8


class Recording(NamedTuple):
    """Steps of one state, with all that their derivative needs.

    Attributes
    ----------
    dt : float
    grids : ndarray, shape (steps, stages, points, fields)
    final, slope : ndarray, shape (3, K)
        The last state, and its derivative by the height's first coefficient at fixed anomalies.
    survived : int
        The number of steps before a blow-up. Unless that is all of them, the rest is of no use.
    """

    dt: float
    grids: Array
    final: Coefficients
    slope: Coefficients
    survived: int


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
                *self._planet(), dt, count, self.limit, threads, _parts(states)
            )
            check(status)
            member = int(np.argmin(survived))
            if survived[member] < count:
                return member, done + int(survived[member]) + 1
        return None

    @property
    def recorded_bytes(self) -> int:
        """The size of a recording's grids, for each step."""
        return 8 * _RECORDED * _STAGES * len(self.harmonics.lat) * len(self.harmonics.lon)

    def record(self, state: Coefficients, dt: float, steps: int) -> Recording:
        """Return the recording of some steps from a state of shape (3, K)."""
        points = len(self.harmonics.lat) * len(self.harmonics.lon)
        grids = np.empty((steps, _STAGES, points, _RECORDED))
        final, slope = state.copy(), np.empty(state.shape, complex)
        survived, status = extension.shallow_water_api.record(
            *self._planet(), dt, self.limit, _parts(final), _parts(slope), grids.T
        )
        check(status)
        return Recording(dt, grids, final, slope, survived)

    def multiply(self, run: Recording, vectors: Coefficients, *, adjoint: bool) -> None:
        """Multiply C-ordered vectors of shape (k, 3, K) by the run's Jacobian, in place.

        The adjoint is in the inner product that integrates u u' + v v' + h h' over the sphere.
        """
        threads = get_threads()
        about = *self._planet(), run.dt, _parts(run.final), _parts(run.slope), run.grids.T
        work = _PACK * len(run.grids) * len(self.ground) * len(self.harmonics.lat)
        count = threads * _PACK * (WORK_PER_CALL // work + 1)
        for first in range(0, len(vectors), count):
            rows = _parts(vectors[first : first + count])
            check(extension.shallow_water_api.linear(*about, adjoint, threads, rows))

    def _planet(self) -> tuple[Any, ...]:
        """Return the arguments with which each Fortran routine begins."""
        ground, forcing = _parts(self.ground), _parts(self.forcing)
        return self.harmonics._tables, self.rotation, self.gravity, ground, self.damping, forcing


def _parts(coefficients: Coefficients) -> Array:
    """Return Fortran's view, with the real and imaginary parts along the first axis."""
    return coefficients[..., None].view(np.float64).T
