"""`pyda analyze` of 20 members on a million-point grid, with a million observations in CSV."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np

import pyda
from pyda.io._gridded._fields._layout import Layout
from pyda.io._gridded._fields._parts import opened
from pyda.io._gridded._matching import _rows
from pyda.io._gridded._memory_job import MemoryJob

from ..cases import Race, memory, timing

SIDE, MEMBERS = 1000, 20
# About 80 observations are in reach of each point.
METHOD = pyda.LETKF(localization=pyda.GaspariCohn(20))


def wave(lat, lon):
    return 280 + np.sin(lat) * np.cos(lon)


@cache
def files(curved):
    """Return a folder in which each member is the truth plus a constant."""
    import pandas as pd
    import xarray as xr

    folder, rng = tempfile.TemporaryDirectory(), np.random.default_rng(0)
    y, x = np.linspace(20, 60, SIDE), np.linspace(-20, 20, SIDE)
    lon, lat = np.meshgrid(x, y)
    grid = {"lat": ("y", y), "lon": ("x", x)}
    if curved:
        lat, lon = lat + 0.003 * lon**2, lon * (1 + 0.005 * (lat - 40))
        grid = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    fields = (wave(lat, lon) + np.linspace(-1, 3, MEMBERS)[:, None, None]).astype("f4")
    xr.Dataset({"t": (("member", "y", "x"), fields)}, grid).to_netcdf(Path(folder.name, "in.nc"))
    lat, lon = rng.uniform([21.5, -18], [60, 18], (SIDE**2, 2)).round(4).T
    table = {"lat": lat, "lon": lon, "value": wave(lat, lon).round(3), "error": 0.5}
    pd.DataFrame(table).to_csv(Path(folder.name, "seen.csv"), index=False)
    return folder


def read(folder):
    """Do all that comes before the analysis."""
    with opened([Path(folder.name, "in.nc")], None, {}, {}, single=False) as source:
        layout = Layout(source, (), None)
        table = pyda.io.read_observations(Path(folder.name, "seen.csv"))
        job = MemoryJob(layout, table, _rows.fields_of(layout, table, None), None)
        job.screen(METHOD, None, 0.0, check_units=True)
    return job


@timing("read, interpolate 1e6, curvilinear", against="the LETKF", speedup=1, curved=True)
@timing("read, interpolate 1e6", against="the LETKF", speedup=1, curved=False)
def reading(curved):
    folder = files(curved)
    ready = read(folder)

    def check(job, solution):
        values = job.table["value"].to_numpy()
        np.testing.assert_allclose(job.background, values + 1, atol=2e-3)
        np.testing.assert_allclose(job.matched.operator @ solution.mean, values, atol=0.1)

    return Race(lambda: read(folder), lambda: ready.solve(METHOD, None, 0), check, once=True)


@memory("analyze files, 1e6 observations", limit=10)
def whole():
    folder = files(False)

    def call():
        path = Path(folder.name)
        analysis = pyda.io.analyze(path / "in.nc", path / "seen.csv", METHOD)
        analysis.write(path / "out.nc", overwrite=True)

    return call, np.empty((MEMBERS, SIDE**2))
