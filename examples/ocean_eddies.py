"""Recover an ocean's eddies from an altimeter's tracks, by 4D-Var on JAX's derivatives.

The model is the two-layer quasi-geostrophic ocean of pyqg-jax. It reaches pyda through `Fields` and
`from_jax`: see src/pyda/experiments/_outside/_ocean.py. This needs pyda's `examples` group.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np

import pyda

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a smaller ocean and a shorter window")
parser.add_argument("--output", default="ocean_eddies.png", help="the figure to write")
options = parser.parse_args()

jax.config.update("jax_enable_x64", True)
size = {"points": 16, "days": 6} if options.quick else {}
case = pyda.experiments.ocean_twin(**size)
result = pyda.assimilate(case.problem, pyda.Var4D(), rng=0, progress=True)

print(result.message)
print(f"J is {result.cost:.0f}, and half the observations {result.innovations.used.sum() / 2:.0f}.")
for name, estimate in ("the free run", case.free_run), ("4D-Var", result):
    print(f"RMS error of {name}: {case.field_errors(estimate, 'upper').mean():.3f} cm")

truth = case.fields.unpack(case.truth[-1])["upper"]
free = case.fields.unpack(case.free_run[-1])["upper"]
analysis = result.to_xarray()["upper"].isel(time=-1, drop=True)
figure, axes = plt.subplots(1, 3, figsize=(13, 3.7), layout="constrained")
truth.plot(ax=axes[0])
for ax, field in (axes[1], free), (axes[2], analysis):
    limit = float(np.abs(free - truth).max())
    (field - truth).plot(ax=ax, vmax=limit, vmin=-limit, cmap="RdBu_r", cbar_kwargs={"label": "cm"})
tracks = case.fields.locations[case.problem.observations[-1].operator]
axes[2].plot(*tracks.points.T, "k.", markersize=2)
titles = f"Truth on day {result.times[-1]:g}", "Free run's error", "4D-Var's error, and the tracks"
for ax, title in zip(axes, titles, strict=True):
    ax.set(title=title, aspect="equal")
figure.savefig(options.output)
print(f"The figure is in {options.output}.")
