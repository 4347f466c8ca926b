"""Map the equatorial sea temperature of September 2010, a La Niña, from a few buoys.

The months before 2010 are the ensemble: they show how the sea varies from place to place. The
buoys are made up, by sampling the real field of that September and adding noise.

Data: the Met Office's OSTIA analysis, © British Crown copyright, under the Open Government Licence,
from SciTools' iris-sample-data. This needs that package and pyda's `io` extra.
"""

from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr

import pyda

sea = xr.load_dataset(Path(iris_sample_data.path, "ostia_monthly.nc"))["surface_temperature"]
past = sea.sel(time=slice("2006", "2009"))
truth = sea.sel(time="2010-09").squeeze(drop=True)

# A buoy every 15° on two lines of latitude. Those that fall on land have no value.
sites = truth.sel(latitude=[-2, 2], longitude=np.arange(0, 360, 15), method="nearest")
buoys = sites.to_dataframe("value").reset_index()[["latitude", "longitude", "value"]]
buoys["value"] += np.random.default_rng(0).normal(0, 0.2, len(buoys))
buoys["error"] = 0.2

method = pyda.LETKF(localization=pyda.GaspariCohn(cutoff=4000))  # km
analysis = pyda.io.analyze(past, buoys, method, member_dim="time")
print(analysis.summary())

estimate = analysis.statistics["surface_temperature_mean"]
for name, field in ("the past's mean", past.mean("time")), ("the analysis", estimate):
    print(f"RMS error of {name}: {np.sqrt(((field - truth) ** 2).mean()):.2f} K")
