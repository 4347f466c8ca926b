"""The SPEEDY atmosphere (Molteni 2003), as jcm has it, seen by radiosondes."""

import warnings
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyda._base import _checks
from pyda._base._types import Array, Indices, Seed
from pyda.experiments._outside._hydrostatic import HydrostaticCovariance
from pyda.experiments._outside._shared import FieldTwin, require, spun_up
from pyda.experiments._twin import twin
from pyda.localization import Spherical
from pyda.models import from_jax
from pyda.problem._fields import Fields

_STEPS_PER_HOUR = 2
_REFERENCE_PRESSURE = 1000.0  # hPa
_VARIABLES = {
    "u": ("eastward_wind", "m s-1"),
    "v": ("northward_wind", "m s-1"),
    "T": ("air_temperature", "K"),
    "q": ("specific_humidity", "kg kg-1"),
    "ps": ("surface_air_pressure", "hPa"),
}
_SONDE_ERRORS = {"u": 2.0, "v": 2.0, "T": 1.0, "ps": 1.0}
# The world's radiosondes occupy 373 of the 4608 columns at T31.
_SONDE_SHARE = 373 / 4608


class Speedy:
    """SPEEDY with 8 levels, real orography and its own climatology. Time is in hours.

    `model` is pyda's model of `fields`, and `cov` a background covariance for it.
    """

    def __init__(self, truncation: int, double: bool) -> None:
        jcm, jax, xarray = require("jcm.model"), require("jax"), require("xarray")
        from jcm.forcing import ForcingData
        from jcm.physics.speedy.speedy_coords import get_speedy_coords
        from jcm.terrain import TerrainData

        self.truncation, self._double = truncation, double
        grid, folder = get_speedy_coords(8, truncation), files("jcm") / "data/bc/t30/clim"
        self._sphere = grid.horizontal
        with warnings.catch_warnings():
            for notice in FutureWarning, DeprecationWarning:  # xarray's and pandas', meant for jcm
                warnings.simplefilter("ignore", notice)
            self._terrain = TerrainData.from_file(str(folder / "terrain.nc"), coords=grid)
            self._forcing = ForcingData.from_file(
                str(folder / "forcing.nc"), coords=grid, align_mode="wrap_year"
            )
        self._core = jcm.Model(coords=grid, terrain=self._terrain, time_step=60 / _STEPS_PER_HOUR)
        # Every run starts the physics afresh, so that a forecast depends on the state alone.
        self._physics = self._core.initial_physics_carry()
        self._run = jax.jit(self._forecast, static_argnames="hours")

        self.sigma = np.asarray(grid.vertical.centers, float)
        self.lon, self.lat = np.degrees(self._sphere.longitudes), np.degrees(self._sphere.latitudes)
        axes = {
            # Where the surface pressure is 1000 hPa. Localization needs no more than that.
            "level": ("level", (_REFERENCE_PRESSURE * self.sigma).round(1), {"units": "hPa"}),
            "lon": ("lon", self.lon, {"units": "degrees_east"}),
            "lat": ("lat", self.lat, {"units": "degrees_north"}),
        }
        example = xarray.Dataset(coords=axes)
        for name, (standard_name, units) in _VARIABLES.items():
            dims = ("lon", "lat") if name == "ps" else tuple(axes)
            blank = np.zeros([example.sizes[dim] for dim in dims])
            example[name] = dims, blank, {"standard_name": standard_name, "units": units}
        self.fields = Fields(example)
        self.model = from_jax(self._step)
        self.cov = HydrostaticCovariance(self.fields, truncation, self.sigma)

    def _step(self, state: Any, t0: float, t1: float) -> Any:
        hour = require("jax").numpy.int32(round(t0))
        return self.fields.pack(self._run(self.fields.unpack(state), hour, hours=round(t1 - t0)))

    def _forecast(self, now: dict[str, Any], hour: Any, hours: int) -> dict[str, Any]:
        from jax_datetime import Timedelta
        from jcm.physics_interface import PhysicsState

        start = PhysicsState(
            u_wind=now["u"],
            v_wind=now["v"],
            temperature=now["T"],
            specific_humidity=now["q"],
            geopotential=0 * now["T"],  # it follows from the others
            normalized_surface_pressure=now["ps"] / _REFERENCE_PRESSURE,
            tracers={},
        )
        end, _ = self._core.run_from_state_with_carry(
            self._core.initial_state(start),
            self._forcing,
            save_interval=hours / 24,
            total_time=hours / 24,
            initial_physics_state=self._physics,
            initial_time=self._core.start_time
            + Timedelta(days=hour // 24, seconds=3600 * (hour % 24)),
            initial_step=_STEPS_PER_HOUR * hour,
        )
        return self._on_grid(end.dynamics)

    def _on_grid(self, spectral: Any) -> dict[str, Any]:
        from dinosaur.spherical_harmonic import vor_div_to_uv_nodal

        nodal = self._core.dycore.to_physics_state(spectral)
        # The winds in `nodal` lack the highest wavenumber, which a restart would then lose.
        u, v = vor_div_to_uv_nodal(
            self._sphere, spectral.vorticity, spectral.divergence, clip=False
        )
        ps = _REFERENCE_PRESSURE * nodal.normalized_surface_pressure
        return {"u": u, "v": v, "T": nodal.temperature, "q": nodal.specific_humidity, "ps": ps}

    def _at_rest(self) -> Array:
        return np.asarray(self.fields.pack(self._on_grid(self._core.initial_state())))

    def twin(
        self, networks: list[Indices], errors: Array, times: Array, spin_up: int, rng: Seed
    ) -> FieldTwin:
        """Return a twin that starts after `spin_up` days, and observes its `networks` in turn.

        `times` count from there. `errors` are the standard deviations of one network's values.
        """
        start, precision = 24.0 * _checks.integer("spin_up", spin_up, 0), 64 if self._double else 32
        name = f"jcm-{version('jcm')}-T{self.truncation}-{spin_up}d-float{precision}"
        truth = spun_up(name, self.model, self._at_rest, np.arange(0, start + 1, 6), self.fields.n)
        case = twin(
            self.model,
            truth,
            start + times,
            prior_cov=self.cov,
            observation_cov=errors**2,
            operators=networks,
            start=start,
            rng=rng,
        )
        areas = self.fields.fill(dict.fromkeys(_VARIABLES, np.cos(np.radians(self.lat))))
        return FieldTwin(replace(case.problem, fields=self.fields), case.truth, self.fields, areas)

    def columns(self, sites: tuple[ArrayLike, ArrayLike] | None) -> Any:
        """Return a mask (lon, lat) of the columns nearest to `sites`, or to made-up ones."""
        lon, lat = (axis.ravel() for axis in np.meshgrid(self.lon, self.lat, indexing="ij"))
        if sites is None:
            # As with the real ones, most are on land, and few are in the far south.
            land = np.asarray(self._terrain.fmask, float).ravel() * (lat > -60)
            odds = (land + 0.1) * np.cos(np.radians(lat))
            count = round(_SONDE_SHARE * lat.size)
            chosen = np.random.default_rng(0).choice(lat.size, count, False, odds / odds.sum())
        else:
            grid, places = Spherical(lat, lon), Spherical(*sites)
            chosen = np.array([grid.distance(places[k]).argmin() for k in range(len(places))])
        return np.isin(np.arange(lat.size), chosen).reshape(self.fields.shapes["ps"])


_built = cache(Speedy)  # compiling it takes longer than many a run


def speedy(truncation: int) -> Speedy:
    """Return SPEEDY at T21 or T31, in JAX's present precision."""
    if truncation not in (21, 31):
        raise ValueError(f"truncation must be 21 or 31, not {truncation!r}")
    require("jcm")
    return _built(truncation, bool(require("jax").config.jax_enable_x64))


def speedy_twin(
    truncation: int = 31,
    *,
    hours: int = 24,
    sites: tuple[ArrayLike, ArrayLike] | None = None,
    spin_up: int = 60,
    rng: Seed = 0,
) -> FieldTwin:
    """Return a twin experiment on the SPEEDY atmosphere, as jcm has it.

    The fields are "u", "v", "T" and "q" on 8 levels, and "ps". Time is in hours. Every six hours
    radiosondes measure the wind to 2 m/s and the temperature to 1 K on all levels, and the surface
    pressure to 1 hPa. The prior's errors are geostrophic and hydrostatic, with 25 m in height.

    It needs the dependency group ``examples``. The model has JAX's precision, by default float32.

    Parameters
    ----------
    truncation : {21, 31}
    hours : int
        The length of the window.
    sites : (lat, lon), optional
        The radiosondes, in degrees. Each observes its nearest column. The default is made up: 8% of
        the columns, most of them on land.
    spin_up : int
        The days from rest to the true initial state, which is kept in the folder ``$PYDA_CACHE``,
        by default ``~/.cache/pyda``.
    rng : int or numpy.random.Generator
        For the errors of the prior and the observations.

    Returns
    -------
    Twin
        It also has `fields`, `free_run` and ``field_errors(estimate, name)``.
    """
    times = np.arange(6.0, _checks.integer("hours", hours, 6) + 1, 6)
    atmosphere = speedy(truncation)
    fields, columns = atmosphere.fields, atmosphere.columns(sites)
    sondes = np.concatenate([fields.indices(name, (..., columns)) for name in _SONDE_ERRORS])
    errors = fields.fill({"q": np.nan, **_SONDE_ERRORS})[sondes]
    return atmosphere.twin([sondes], errors, times, spin_up, rng)
