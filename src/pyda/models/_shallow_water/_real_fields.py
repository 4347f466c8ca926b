"""Shallow-water states from fields on another grid."""

import numpy as np
from numpy.typing import ArrayLike

from pyda._base import _checks
from pyda._base._interpolation import bilinear
from pyda._base._types import Array
from pyda.models._shallow_water._model import ShallowWater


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
    lat, lon = _checks.finite_array("lat", lat), _checks.finite_array("lon", lon)
    if lat.ndim != 1 or lon.ndim != 1:
        raise ValueError(f"lat and lon must be axes, but have shapes {lat.shape} and {lon.shape}")
    targets = np.meshgrid(model.lat, model.lon, indexing="ij")
    fields = {}
    for name, given in {"u": u, "v": v, "h": h}.items():
        field = _checks.finite_array(name, given)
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
