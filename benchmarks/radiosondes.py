"""Print the methods' errors on a real flow and network: `python -m benchmarks.radiosondes`."""

import os
import time
from pathlib import Path

import numpy as np

import pyda
from pyda.experiments._cases import free_run
from pyda.experiments._global import HOUR, area_rms, radiosondes

TAPER = pyda.GaspariCohn(4000)
FIVE_DAYS = {
    "LETKF": pyda.LETKF(members=40, localization=TAPER),
    "En4DVar, localized": pyda.En4DVar(members=40, localization=TAPER, window=6 * HOUR),
}
ONE_WINDOW = {
    "En4DVar, localized": pyda.En4DVar(members=40, localization=TAPER),
    "EnKS4DVar": pyda.EnKS4DVar(members=40),
    "EnKS4DVar, localized": pyda.EnKS4DVar(members=40, localization=TAPER, max_iterations=5),
    "TR4DEnKF": pyda.TR4DEnKF(members=40),
    "Local4DVar": pyda.Local4DVar(members=40, max_iterations=5, inner_iterations=100),
}


def experiment(data, cycles):
    """Return the twin whose truth starts from the GFS's 500 hPa fields."""
    import pandas as pd
    import xarray

    model = pyda.models.ShallowWater(truncation=42)
    gfs = xarray.load_dataset(data / "grids/gfs_zuv_20110115.nc").sel(level=500).squeeze()
    state = pyda.models.from_grid(model, gfs.latitude, gfs.longitude, u=gfs.u, v=gfs.v, h=gfs.gh)
    sites = pd.read_csv(data / "stations/temp_20081208T12.csv").query("pressure_hPa == 500")
    return radiosondes(model, state, sites.lat, sites.lon, 6 * HOUR * np.arange(1, cycles + 1), 0)


def main():
    data = Path(os.environ.get("PYDA_TEST_DATA", "../shared/data"))
    for cycles, methods in (20, FIVE_DAYS), (4, ONE_WINDOW):
        case = experiment(data, cycles)
        model, truth = case.problem.model, case.truth[-1]
        print(f"\n| After {6 * cycles} hours | Error (m) | Spread (m) | Seconds | Status |")
        print("|---|---|---|---|---|")
        print(f"| No assimilation | {area_rms(model, free_run(case)[-1] - truth):.0f} | | | |")
        for name, method in methods.items():
            began = time.perf_counter()
            result = pyda.assimilate(case.problem, method, rng=0)
            seconds = time.perf_counter() - began
            error, spread = area_rms(model, np.array([result.mean[-1] - truth, result.spread[-1]]))
            print(f"| {name} | {error:.0f} | {spread:.0f} | {seconds:.0f} | {result.status} |")


if __name__ == "__main__":
    main()
