"""Print errors after five days on a real network: `python -m benchmarks.radiosondes [SEED]`."""

import os
import sys
from pathlib import Path

import numpy as np

import pyda
from pyda.experiments._cases import free_run
from pyda.experiments._global import HOUR, area_rms, radiosondes

TAPER = pyda.GaspariCohn(4000)
FIVE_DAYS = {
    "LETKF": pyda.LETKF(members=40, localization=TAPER),
    "En4DVar, localized": pyda.En4DVar(members=40, localization=TAPER, window=6 * HOUR),
    "Local4DVar, 24-hour windows": pyda.Local4DVar(members=40, window=24 * HOUR),
}


DATA = Path(os.environ.get("PYDA_TEST_DATA", "../shared/data"))


def sites(data=DATA):
    """Return the table of the radiosondes that reported at 500 hPa."""
    import pandas as pd

    return pd.read_csv(data / "stations/temp_20081208T12.csv").query("pressure_hPa == 500")


def experiment(data, cycles, seed=0):
    """Return the twin whose truth starts from the GFS's 500 hPa fields."""
    import xarray

    model = pyda.models.ShallowWater(truncation=42)
    gfs = xarray.load_dataset(data / "grids/gfs_zuv_20110115.nc").sel(level=500).squeeze()
    state = pyda.models.from_grid(model, gfs.latitude, gfs.longitude, u=gfs.u, v=gfs.v, h=gfs.gh)
    places, times = sites(data), 6 * HOUR * np.arange(1, cycles + 1)
    return radiosondes(model, state, places.lat, places.lon, times, seed)


def main():
    case = experiment(DATA, 20, int(sys.argv[1]) if sys.argv[1:] else 0)
    model, truth = case.problem.model, case.truth[-1]
    print(
        "| After 120 hours | Error (m) | Spread (m) | Model runs | Status |\n|---|---|---|---|---|"
    )
    print(f"| No assimilation | {area_rms(model, free_run(case)[-1] - truth):.0f} | | | |")
    for name, method in FIVE_DAYS.items():
        result = pyda.assimilate(case.problem, method, rng=0)
        error, spread = area_rms(model, np.array([result.mean[-1] - truth, result.spread[-1]]))
        print(f"| {name} | {error:.1f} | {spread:.1f} | {result.model_runs} | {result.status} |")


if __name__ == "__main__":
    main()
