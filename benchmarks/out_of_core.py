"""Analyse an ensemble on disk with two workers that could each hold an eighth of it.

Run as ``python -m benchmarks.out_of_core [--gigabytes 8] [--folder DIR]``. The folder needs room
for a little over twice the ensemble.
"""

import argparse
import logging
import os
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import pyda

MEMBERS, LEVELS, SAMPLES, ERROR = 40, np.geomspace(1000, 100, 25), 300, 0.5
METHODS = pyda.ETKF(), pyda.LETKF(localization=pyda.GaspariCohn(300))


def make(path, axes, points):
    """Write the ensemble a plane at a time, and return its values at the points."""
    import netCDF4

    rng, kept = np.random.default_rng(0), np.empty((MEMBERS, points.shape[1]))
    with netCDF4.Dataset(path, "w") as file:
        file.set_fill_off()
        file.createDimension("member", MEMBERS)
        for name, values in axes.items():
            file.createDimension(name, values.size)
            file.createVariable(name, "f8", name)[:] = values
        file["level"].units = "hPa"
        field = file.createVariable("u", "f8", ("member", *axes))
        for member, level in np.ndindex(field.shape[:2]):
            field[member, level] = plane = rng.standard_normal(field.shape[2:])
            here = points[0] == level
            kept[member, here] = plane[points[1, here], points[2, here]]
    return kept


def peak():
    """Return this process's id, and the most memory that it has held, in MB."""
    most = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return os.getpid(), most / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def analyse(folder, table, method, limit):
    """Return the seconds taken, and the peak memory of each worker."""
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit=limit,
        local_directory=folder,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.ERROR,
    )
    with cluster, Client(cluster) as client:
        before, start = client.run(os.getpid), time.perf_counter()
        analysis = pyda.io.analyze(folder / "in.nc", table, method, chunk_size="32MB")
        analysis.write(folder / "out.nc")
        seconds, peaks = time.perf_counter() - start, dict(client.run(peak).values())
    if set(peaks) != set(before.values()):
        sys.exit("A worker passed its limit and was restarted.")
    return seconds, list(peaks.values())


def main():
    import netCDF4
    import pandas as pd

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=8.0, help="the ensemble's size")
    parser.add_argument("--memory-limit", default="1GB", help="of each worker")
    parser.add_argument("--folder", help="in which to make the temporary folder")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "Sending large graph")  # it carries the predictions

    side = round((options.gigabytes * 1e9 / (8 * MEMBERS * LEVELS.size)) ** 0.5)
    axes = {"level": LEVELS, "lat": np.linspace(-45, 45, side), "lon": np.linspace(0, 90, side)}
    shape, m, rng = (LEVELS.size, side, side), side**2 // 50, np.random.default_rng(1)
    # Observations at grid points let a few columns of the ensemble be analysed in memory.
    points = np.array(np.unravel_index(rng.choice(np.prod(shape), m + SAMPLES, False), shape))
    pressure, lat, lon = (axis[index] for axis, index in zip(axes.values(), points, strict=True))
    values = rng.standard_normal(m)
    table = pd.DataFrame({"lat": lat, "lon": lon, "pressure": pressure})[:m]
    table = table.assign(value=values, error=ERROR)
    seen = pyda.Observation(values=values, cov=ERROR**2, operator=np.arange(m))

    with tempfile.TemporaryDirectory(prefix="pyda-", dir=options.folder) as name:
        folder = Path(name)
        columns = make(folder / "in.nc", axes, points)
        size = (folder / "in.nc").stat().st_size / 1e9
        print(f"{size:.1f} GB: {MEMBERS} members of {np.prod(shape):,} values, {m:,} observations")
        print("| Method | Seconds | Workers' peaks, MB | Client's peak, MB | Largest difference |")
        print("|---|---|---|---|---|")
        for method in METHODS:
            seconds, workers = analyse(folder, table, method, options.memory_limit)
            expected = pyda.analyze(columns, seen, method, pyda.Spherical(lat, lon, pressure))
            with netCDF4.Dataset(folder / "out.nc") as file:
                found = np.array([file["u"][:, k, i, j] for k, i, j in points[:, m:].T]).T
            difference = np.abs(found - expected[:, m:]).max()
            print(
                f"| {type(method).__name__} | {seconds:.0f} | {workers[0]:.0f}, {workers[1]:.0f} "
                f"| {peak()[1]:.0f} | {difference:.0e} |",
                flush=True,
            )
            if not difference < 1e-12:
                sys.exit("The sampled entries differ from the analysis in memory.")
            for path in folder.glob("out*"):
                path.unlink()


if __name__ == "__main__":
    main()
