"""The two-layer quasi-geostrophic ocean of pyqg-jax, seen by an altimeter."""

from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np

from pyda._base import _checks
from pyda._base._types import Array, Seed
from pyda.covariance._static import StaticCovariance
from pyda.experiments._outside._shared import FieldTwin, require, spun_up
from pyda.experiments._twin import twin
from pyda.models import from_jax
from pyda.problem._fields import Fields

_SPACING = 15.625  # km
_STEPS_PER_DAY = 12
_HEIGHT = 100 * 1e-4 / 9.81  # f / g: the centimetres of height in 1 m²/s of stream function
_TRACKS = 16  # grid points between the altimeter's tracks


class _Ocean:
    """The step of a doubly periodic ocean. Time is in days, and each layer is f ψ / g in cm."""

    def __init__(self, points: int) -> None:
        qg, jax, xarray = require("pyqg_jax"), require("jax"), require("xarray")
        self.points, self.double = points, bool(jax.config.jax_enable_x64)
        precision = qg.state.Precision.DOUBLE if self.double else qg.state.Precision.SINGLE
        self.core = qg.qg_model.QGModel(nx=points, L=1000 * _SPACING * points, precision=precision)
        stepper = qg.steppers.AB3Stepper(dt=86400 / _STEPS_PER_DAY)
        self.stepped = qg.steppers.SteppedModel(self.core, stepper)
        self.noise = self.core.create_initial_state(jax.random.key(0))

        axis, blank = _SPACING * np.arange(points), np.zeros((points, points))
        example = xarray.Dataset(
            {
                "upper": (("y", "x"), blank, {"long_name": "sea-surface height", "units": "cm"}),
                "lower": (("y", "x"), blank, {"long_name": "deep pressure head", "units": "cm"}),
            },
            {name: (name, axis, {"units": "km"}) for name in "xy"},
        )
        self.fields = Fields(example, period=_SPACING * points)

    def __call__(self, state: Any, t0: float, t1: float) -> Any:
        jax, core = require("jax"), self.core
        layers = self.fields.unpack(state)
        upper, lower = (jax.numpy.fft.rfft2(layers[name] / _HEIGHT) for name in ("upper", "lower"))
        # Potential vorticity is the flow's own, plus the stretching by the interface.
        vorticity = [
            core.F1 * (lower - upper) - core.wv2 * upper,
            core.F2 * (upper - lower) - core.wv2 * lower,
        ]
        start = self.noise.update(qh=jax.numpy.stack(vorticity).astype(self.noise.qh.dtype))
        end = jax.lax.fori_loop(
            0,
            round(_STEPS_PER_DAY * (t1 - t0)),
            lambda _, now: self.stepped.step_model(now),
            self.stepped.initialize_stepper_state(start),
        )
        # The dynamics know nothing of a layer's mean, so it stays as it was.
        heights = self.heights(end.state)
        return self.fields.pack({name: heights[name] + layers[name].mean() for name in layers})

    def heights(self, state: Any) -> dict[str, Any]:
        upper, lower = _HEIGHT * self.core.get_full_state(state).p
        return {"upper": upper, "lower": lower}

    def near_rest(self) -> Array:
        return np.asarray(self.fields.pack(self.heights(self.noise)))


def ocean_twin(
    points: int = 32, *, days: int = 10, spin_up: int = 2190, rng: Seed = 0
) -> FieldTwin:
    """Return a twin experiment on the eddies of pyqg-jax's two-layer ocean.

    The fields are "upper" and "lower", in cm, and time is in days. Every two days an altimeter
    measures the upper layer to 0.1 cm along diagonal tracks. The prior's errors are 0.4 and 0.1 cm,
    independent between the layers, with a length scale of 30 km.

    It needs the dependency group ``examples``. The model has JAX's precision: turn on
    ``jax_enable_x64`` first if a method is to converge tightly.

    Parameters
    ----------
    points : int
        Along each side, 15.625 km apart.
    days : int
        The length of the window.
    spin_up : int
        The days from near rest to the true initial state, which is kept in the folder
        ``$PYDA_CACHE``, by default ``~/.cache/pyda``.
    rng : int or numpy.random.Generator
        For the errors of the prior and the observations.

    Returns
    -------
    Twin
        It also has `fields`, `free_run` and ``field_errors(estimate, name)``.
    """
    points, spin_up = (
        _checks.integer("points", points, _TRACKS),
        _checks.integer("spin_up", spin_up, 0),
    )
    if points % _TRACKS:
        raise ValueError(
            f"points must be a multiple of {_TRACKS}, the tracks' spacing, not {points}"
        )
    times = np.arange(2.0, _checks.integer("days", days, 2) + 1, 2)
    ocean = _Ocean(points)
    model, fields = from_jax(ocean), ocean.fields
    name = f"pyqg-jax-{version('pyqg-jax')}-{points}-{spin_up}d-float{64 if ocean.double else 32}"
    truth = spun_up(name, model, ocean.near_rest, np.r_[0:spin_up:2, spin_up], fields.n)

    cov = StaticCovariance(
        fields.locations,  # type: ignore[arg-type]
        std=fields.fill({"upper": 0.4, "lower": 0.1}),
        length_scale=30.0,
        variables=fields.fill({"upper": 0, "lower": 1}),
    )
    j, i = np.indices(fields.shapes["upper"])
    tracks = [
        fields.indices("upper", ((i + j + 3 * k) % _TRACKS == 0) | ((i - j + 5 * k) % _TRACKS == 0))
        for k in range(1, len(times) + 1)
    ]
    case = twin(
        model, truth, times, prior_cov=cov, observation_cov=0.1**2, operators=tracks, rng=rng
    )
    seen = tuple(replace(item, name="altimeter") for item in case.problem.observations)
    problem = replace(case.problem, observations=seen, fields=fields)
    return FieldTwin(problem, case.truth, fields, np.ones(fields.n))
