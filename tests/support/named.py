"""A small atmosphere with named fields."""

import numpy as np
import xarray as xr

LEVELS, LAT, LON = np.array([50000, 85000]), np.array([-40.0, 0, 40]), np.arange(0.0, 360, 90)


def atmosphere(**leading):
    """Return random T and ps, after leading dimensions of the given sizes."""
    rng, shape = np.random.default_rng(0), tuple(leading.values())
    T, ps = rng.normal(size=(*shape, 2, 3, 4)), rng.normal(size=(*shape, 3, 4))
    return xr.Dataset(
        {
            "T": (
                (*leading, "level", "lat", "lon"),
                T,
                {"units": "K", "standard_name": "air_temperature"},
            ),
            "ps": ((*leading, "lat", "lon"), ps, {"units": "hPa"}),
        },
        {"level": ("level", LEVELS, {"units": "Pa"}), "lat": LAT, "lon": LON},
        {"title": "a small atmosphere"},
    )


def by_hand(dataset):
    """Return the packed states of an `atmosphere`."""
    shape = dataset["ps"].shape[:-2]
    parts = [dataset[name].values.reshape(*shape, -1) for name in ("T", "ps")]
    return np.concatenate(parts, axis=-1)
