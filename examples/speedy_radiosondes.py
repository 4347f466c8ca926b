"""Correct a global atmosphere from a day of radiosondes, with the LETKF.

The model is SPEEDY as jcm has it, in single precision. It reaches pyda through `Fields` and
`from_jax`: see src/pyda/experiments/_outside/_speedy.py. This needs pyda's `examples` group.
"""

import argparse

import matplotlib.pyplot as plt
import pandas as pd

import pyda

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="T21, 12 hours and 20 members")
parser.add_argument("--sites", type=pd.read_csv, help="a CSV file of stations, with lat and lon")
parser.add_argument("--output", default="speedy_radiosondes.png", help="the figure to write")
options = parser.parse_args()

size = {"truncation": 21, "hours": 12, "spin_up": 2} if options.quick else {}
sites = None if options.sites is None else (options.sites["lat"], options.sites["lon"])
case = pyda.experiments.speedy_twin(sites=sites, **size)
# Four of the prior's length scales each way: in km, and in ln(pressure).
taper = pyda.GaspariCohn(4000, vertical=pyda.GaspariCohn(2.8))
method = pyda.LETKF(members=20 if options.quick else 40, localization=taper)
result = pyda.assimilate(case.problem, method, rng=0, progress=True)

print("At the last time:  free run's RMSE  LETKF's RMSE  χ²")
for name, seen in result.innovations_by_name.items():
    before, after = (case.field_errors(run, name)[-1] for run in (case.free_run, result))
    print(f"{name:17} {before:16.2f} {after:13.2f} {seen.chi2[-1]:5.2f}")

truth, free = (case.fields.unpack(run[-1])["u"] for run in (case.truth, case.free_run))
analysis = result.to_xarray()["u"].isel(time=-1)
stations = case.fields.locations[case.problem.observations[-1].operator]
figure, axes = plt.subplots(2, 2, figsize=(12, 6), layout="constrained")
maps = {"Truth": truth, "Free run's error": free - truth, "LETKF's error": analysis - truth}
for ax, (title, levels) in zip(axes.flat, maps.items(), strict=False):
    wind = levels.sel(level=510).transpose("lat", "lon")
    scale = {} if title == "Truth" else {"limit": 10, "stations": stations}
    pyda.plot.field_map(wind.lat, wind.lon, wind, "u at 510 hPa (m/s)", ax=ax, **scale)
    ax.set_title(title)
for label, run in ("free run", case.free_run), ("LETKF", result):
    axes[1, 1].plot(result.times - result.times[0], case.field_errors(run, "u"), "o-", label=label)
axes[1, 1].set(xlabel="hours", ylabel="RMSE of u on all levels (m/s)", ylim=(0, None))
axes[1, 1].legend()
figure.savefig(options.output)
print(f"The figure is in {options.output}.")
