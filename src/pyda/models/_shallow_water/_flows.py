"""Initial states for the shallow-water model: the standard test flows, and real fields."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyda._base._checks import finite_array, integer
from pyda._base._interpolation import bilinear
from pyda._base._types import Array
from pyda.models._shallow_water._model import GRAVITY, RADIUS, ROTATION, ShallowWater


def williamson(case: int, **model_settings: Any) -> tuple[ShallowWater, Array]:
    """Return the model and initial state of a test case of Williamson et al. (1992).

    Parameters
    ----------
    case : {2, 5, 6}
        Steady zonal flow, zonal flow over a mountain, or a Rossby-Haurwitz wave of wavenumber 4.
    **model_settings
        For `ShallowWater`. Case 5 brings its own `orography`.

    Returns
    -------
    model : ShallowWater
    state : ndarray, shape (n,)

    Examples
    --------
    >>> from pyda.models import williamson
    >>> model, state = williamson(2, truncation=21)
    >>> bool(abs(model(state, 0, 86400) - state).max() < 1e-8)
    True
    """
    if integer("case", case, 2) not in (2, 5, 6):
        raise ValueError(f"case must be 2, 5 or 6, not {case}")
    model = ShallowWater(**model_settings)
    if case == 2:
        return model, _solid_rotation(model, 2 * np.pi * RADIUS / (12 * 86400), 2.94e4 / GRAVITY)
    if case == 6:
        return model, _rossby_haurwitz(model)
    if model_settings.get("orography") is not None:
        raise ValueError("orography cannot be given for case 5, which has its own mountain")
    distance = np.hypot(model.lon - 270, model.lat[:, None] - 30)
    model_settings["orography"] = 2000 * np.maximum(1 - distance / 20, 0)
    model = ShallowWater(**model_settings)
    return model, _solid_rotation(model, 20.0, 5960.0)


def galewsky(**model_settings: Any) -> tuple[ShallowWater, Array]:
    """Return the model and initial state of the unstable jet of Galewsky et al. (2004).

    A bump of 120 m disturbs a balanced jet of 80 m/s at 45°N, which rolls up into vortices
    within six days.

    Parameters
    ----------
    **model_settings
        For `ShallowWater`.

    Returns
    -------
    model : ShallowWater
    state : ndarray, shape (n,)

    Examples
    --------
    >>> from pyda.models import galewsky
    >>> model, state = galewsky()
    >>> round(float(model.mass(state)))
    10000
    """
    model = ShallowWater(**model_settings)
    harmonics = model.harmonics
    lat, lon = np.meshgrid(np.radians(model.lat), np.radians(model.lon), indexing="ij")
    south, north = np.pi / 7, np.pi / 2 - np.pi / 7
    inside = np.maximum((lat - south) * (north - lat), 1e-9)
    jet = 80 * np.exp(4 / (north - south) ** 2 - 1 / inside)

    # Balancing the truncated jet in the model's own terms makes it exactly steady without the bump.
    vorticity, divergence = harmonics.from_winds(jet, np.zeros_like(jet))
    u, v = harmonics.to_winds(vorticity, divergence)
    absolute = harmonics.to_grid(vorticity) + 2 * ROTATION * RADIUS * np.sin(lat)
    _, source = harmonics.from_winds(absolute * v, -absolute * u)
    bernoulli = -source / np.maximum(harmonics.degrees * (harmonics.degrees + 1), 1)
    h = harmonics.to_grid(bernoulli - harmonics.to_spectral(u**2 / 2)) / GRAVITY
    h += 10_000 - np.sum(h * model.area_weights)

    east = (lon + np.pi) % (2 * np.pi) - np.pi
    bump = 120 * np.cos(lat) * np.exp(-((3 * east) ** 2) - (15 * (lat - np.pi / 4)) ** 2)
    return model, model.pack(u=u, v=v, h=h + harmonics.to_grid(harmonics.to_spectral(bump)))


def _solid_rotation(model: ShallowWater, speed: float, height: float) -> Array:
    """Return the balanced state with this speed and height at the equator."""
    lat = np.radians(model.lat)[:, None]
    drop = (RADIUS * ROTATION + speed / 2) * speed / GRAVITY
    return model.pack(u=speed * np.cos(lat), v=0, h=height - drop * np.sin(lat) ** 2)


def _rossby_haurwitz(model: ShallowWater) -> Array:
    """Return the wave of wavenumber r, whose two angular velocities are both w."""
    r, w = 4, 7.848e-6
    lat, phase = np.radians(model.lat)[:, None], r * np.radians(model.lon)
    c, s = np.cos(lat), np.sin(lat)
    u = RADIUS * w * (c + c ** (r - 1) * (r * s**2 - c**2) * np.cos(phase))
    v = -RADIUS * w * r * c ** (r - 1) * s * np.sin(phase)
    zonal = w / 2 * (2 * ROTATION + w) * c**2
    zonal += w**2 / 4 * c ** (2 * r) * ((r + 1) * c**2 + 2 * r**2 - r - 2 - 2 * r**2 / c**2)
    wave = 2 * (ROTATION + w) * w / ((r + 1) * (r + 2)) * c**r * (1 + (r + 1) ** 2 * s**2)
    overtone = w**2 / 4 * c ** (2 * r) * ((r + 1) * c**2 - (r + 2))
    geopotential = RADIUS**2 * (zonal + wave * np.cos(phase) + overtone * np.cos(2 * phase))
    return model.pack(u=u, v=v, h=8000 + geopotential / GRAVITY)


def from_grid(
    model: ShallowWater, lat: ArrayLike, lon: ArrayLike, *, u: ArrayLike, v: ArrayLike, h: ArrayLike
) -> Array:
    """Return the model's state nearest to a global height and wind.

    The fields are interpolated to the model's grid, and cut to its truncation.

    Parameters
    ----------
    model : ShallowWater
    lat, lon : array_like
        The fields' axes in degrees, in either order and any range.
    u, v, h : array_like, shape (lat, lon)
        In metres per second, and metres.

    Examples
    --------
    >>> import numpy as np
    >>> from pyda.models import ShallowWater, from_grid
    >>> lat, lon, calm = np.linspace(90, -90, 19), np.arange(-180, 180, 10), np.zeros((19, 36))
    >>> from_grid(ShallowWater(21), lat, lon, u=calm, v=calm, h=calm + 5500).max().round(6)
    np.float64(5500.0)
    """
    lat, lon = finite_array("lat", lat), finite_array("lon", lon)
    if lat.ndim != 1 or lon.ndim != 1:
        raise ValueError(f"lat and lon must be axes, but have shapes {lat.shape} and {lon.shape}")
    targets = np.meshgrid(model.lat, model.lon, indexing="ij")
    fields = {}
    for name, given in {"u": u, "v": v, "h": h}.items():
        field = finite_array(name, given)
        if field.shape != (lat.size, lon.size):
            raise ValueError(f"{name} must have shape {(lat.size, lon.size)}, not {field.shape}")
        matrix, inside = bilinear(
            lat, lon, targets[0].ravel(), targets[1].ravel(), vector=name != "h"
        )
        if not inside.all():
            raise ValueError("lat and lon must cover the globe")
        fields[name] = np.asarray(matrix @ field.ravel()).reshape(targets[0].shape)
    harmonics = model.harmonics
    east, north = harmonics.to_winds(*harmonics.from_winds(fields["u"], fields["v"]))
    return model.pack(u=east, v=north, h=harmonics.to_grid(harmonics.to_spectral(fields["h"])))
