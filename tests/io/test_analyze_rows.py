"""Rows with flags or with the members' equivalents, rows by the coast, and dry runs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pyda
from pyda._base import _memory
from pyda.cli import main

MEMBERS = 12
GRID = {"level": [850.0, 500.0], "lat": np.arange(48.0, 53), "lon": np.arange(0.0, 6)}
either_way = pytest.mark.parametrize("chunks", ["", "--chunk-size 2kB"], ids=["memory", "chunks"])


@pytest.fixture(autouse=True)
def forecast(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    t = 5 + rng.normal(size=(MEMBERS, 1, 1, 1)) + rng.normal(size=(MEMBERS, 2, 5, 6))
    dataset = xr.Dataset({"t": (("member", *GRID), t, {"units": "K"})}, GRID)
    dataset["level"].attrs["units"] = "hPa"
    dataset.to_netcdf("in.nc")
    return dataset


def rows():
    rng = np.random.default_rng(1)
    place = {"lat": rng.uniform(48, 52, 9), "lon": rng.uniform(0, 5, 9)}
    table = pd.DataFrame(place | {"pressure": rng.uniform(500, 850, 9), "variable": "t"})
    table.loc[2:3, ["lat", "lon", "pressure"]] = [[50, 2, 850], [49, 3, 500]]  # grid points
    return table.assign(value=[*rng.normal(5, 1, 7), np.nan, 25], error=0.5)


def with_equivalents(table, forecast):
    """Return the table with each member's values, as xarray interpolates them."""
    field = forecast["t"].assign_coords(level=np.log(forecast["level"].values))
    at = {"level": np.log(table["pressure"]), "lat": table["lat"], "lon": table["lon"]}
    found = field.interp({dim: ("row", own.to_numpy()) for dim, own in at.items()})
    return table.assign(**{f"hx_{k + 1}": own for k, own in enumerate(found.values)})


def command(table, flags="", files="in.nc"):
    table.to_csv("seen.csv", index=False)
    return main(f"analyze --ensemble {files} --observations seen.csv {flags}".split())


def run(table, flags=""):
    assert command(table, f"--output out.nc --overwrite {flags}") == 0
    return xr.load_dataset("out.nc")["t"].values, pd.read_csv("out_observations.csv")


@either_way
@pytest.mark.parametrize(
    "flags",
    [
        "--cutoff 300km --vertical-cutoff 0.6 --inflation 1.2 --reject 5 --withhold 0.3",
        "--method etkf --inflation 1.1 --exclude member=@0,@4",
        "--method enkf --cutoff 300km",
    ],
)
def test_equivalents_give_the_operators_answer(forecast, flags, chunks):
    table = with_equivalents(rows(), forecast)
    table.loc[:1, table.columns.str.startswith("hx")] = np.nan  # which are left to the operator
    right, expected = run(rows(), flags)
    found, departures = run(table, f"{flags} {chunks}")
    assert_allclose(found, right, rtol=0, atol=1e-12)
    if "--cutoff" in flags:  # between grid points, a row has a local analysis of its own
        for own in departures, expected:
            own.loc[4:, ["analysis", "analysis_departure"]] = np.nan
    pd.testing.assert_frame_equal(departures, expected, rtol=0, atol=1e-11)


@either_way
def test_radiances_need_no_field_and_no_grid_cell(forecast, chunks, capsys):
    members = forecast["t"].values.reshape(MEMBERS, -1)
    radiances = members[:, :3] ** 2
    table = pd.DataFrame({"lat": [50, 70, 50], "lon": 2.0, "variable": "ch7", "value": 30.0})
    table = table.assign(**{f"hx_{k}": own for k, own in enumerate(radiances)})
    table.loc[2, "hx_3"] = np.nan
    found, departures = run(table, f"--method etkf --error ch7=2 {chunks}")
    cov = np.cov(np.hstack([members, radiances[:, :2]]).T)
    gain = cov[:, -2:] @ np.linalg.inv(cov[-2:, -2:] + 4 * np.eye(2))
    step = gain @ (30 - radiances[:, :2].mean(axis=0))
    assert_allclose(found.mean(axis=0).ravel(), members.mean(axis=0) + step[:-2])
    assert_allclose(departures["analysis"][:2], radiances[:, :2].mean(axis=0) + step[-2:])
    assert list(departures["fate"]) == ["used", "used", "missing"]
    assert "ch7: RMS departure" in capsys.readouterr().out


def test_equivalents_are_converted_with_their_values(forecast, capsys):
    table = with_equivalents(rows(), forecast)
    right, _ = run(table)
    numbers = ["value", *table.filter(like="hx_")]
    table[numbers], table["error"] = (table[numbers] - 3) / 2, 0.25
    assert_allclose(run(table, "--scale 2 --offset 3")[0], right, atol=1e-12)
    assert command(table.assign(value=table["value"] + 273), "--output no.nc") == 1
    assert "both in the same units" in capsys.readouterr().err


def test_a_method_that_cannot_give_the_analysis_at_equivalents_says_so(forecast, capsys):
    table = with_equivalents(rows(), forecast)
    _, departures = run(table, "--method en3dvar --cutoff 900km")
    assert departures["analysis"].isna().all()
    assert "-> unknown K at 8 used" in capsys.readouterr().out


def test_equivalents_of_other_members_are_refused(forecast, capsys):
    table = with_equivalents(rows(), forecast)
    assert command(table.drop(columns="hx_12"), "--output out.nc") == 1
    assert "equivalents of 11 members, but the ensemble has 12" in capsys.readouterr().err
    names = [f"m{k + 1}.nc" for k in range(MEMBERS)]
    for k, name in enumerate(names):
        forecast.isel(member=k).to_netcdf(name)
    assert command(table, "--output out.nc", " ".join(sorted(names))) == 1
    assert "m10.nc comes before m2.nc" in capsys.readouterr().err
    assert command(table, "--output out.nc", " ".join(names)) == 0
    assert command(table, "--output plain.nc --column predicted=", " ".join(sorted(names))) == 0


@either_way
def test_flagged_rows_are_not_used(chunks, capsys):
    right, _ = run(rows()[:6])
    found, departures = run(rows().assign(qc=[1] * 6 + [4] * 3), f"--column flag=qc:4 {chunks}")
    assert_allclose(found, right, atol=1e-12)
    assert list(departures["fate"][5:]) == ["used", "flagged", "missing", "flagged"]
    assert command(rows().assign(flagged=True), "--output no.nc") == 1
    assert "1 missing, 8 flagged" in capsys.readouterr().err


@pytest.mark.parametrize("height", [None, 2.0])
def test_a_stations_elevation_does_not_put_it_above_a_surface_field(forecast, height):
    surface = forecast.isel(level=0, drop=True)
    if height:
        surface = surface.assign_coords(height=((), height, {"units": "m", "positive": "up"}))
    table = rows()[:3].drop(columns="pressure").assign(height=[3.0, 450.0, 1800.0])
    with pytest.warns(UserWarning, match="heights of its observations are ignored"):
        assert set(pyda.io.analyze(surface, table).observations["fate"]) == {"used"}


def test_equal_values_at_two_depths_are_no_duplicates(forecast):
    sea = forecast.rename(level="depth").assign_coords(depth=("depth", [0, 50], {"units": "m"}))
    table = pd.DataFrame({"station": "A", "lat": 50, "lon": 2, "depth": [10, 20, 20], "t": 5.0})
    fates = pyda.io.analyze(sea, table, error=1.0).observations["fate"]
    assert list(fates) == ["used", "used", "duplicate"]


@pytest.mark.parametrize("chunk_size", [None, 2000])
def test_wet_corners_serve_only_rows_that_are_mostly_at_sea(forecast, chunk_size):
    forecast["t"][:, :, :, 3:] = np.nan
    forecast["t"][:, 1, :, 0] = np.nan
    table = pd.DataFrame({"lat": 50, "lon": [2.3, 2.7, 0, 1], "pressure": [850, 850, 800, 850]})
    table["t"], settings = 5.0, {"error": 1.0, "chunk_size": chunk_size}
    found = pyda.io.analyze(forecast, table, coast="wet", **settings).observations
    assert list(found["fate"]) == ["used", "on land", "on land", "used"]
    assert_allclose(found["background"][[0, 3]], forecast["t"][:, 0, 2, [2, 1]].mean("member"))
    assert pyda.io.analyze(forecast, table, **settings).observations["fate"][0] == "on land"


@either_way
def test_a_dry_run_tells_the_real_runs_fates_and_writes_nothing(forecast, chunks, capsys):
    forecast["q"] = forecast["t"].clip(0).assign_attrs(units="g/kg")
    forecast.assign(terrain=forecast["t"][0, 0].drop_vars("level")).to_netcdf("in.nc")
    assert command(rows(), f"--dry-run --reject 5 --output new/out.nc {chunks}") == 0
    report = capsys.readouterr().out
    assert_array_equal(sorted(path.name for path in Path().iterdir()), ["in.nc", "seen.csv"])
    for words in (
        "t in K: level 2, lat 5, lon 6\n  grid: latitudes 48 to 52, longitudes 0 to 5\n",
        "levels: at 850, 500 hPa",
        "bounds: at least 0, from its units",
        "lacks the members' dimension 'member': terrain",
        "Memory: about",
        "9 observations: 7 used, 1 missing, 1 rejected\n",
        "Would write: new/out.nc",
    ):
        assert words in report
    assert "about 0 " not in report


def test_a_dry_run_reports_before_it_stops(monkeypatch, capsys):
    assert command(rows().assign(lat=10.0), "--dry-run") == 1
    printed = capsys.readouterr()
    assert "t: 1 missing, 8 off the grid" in printed.out
    assert "no observation can be used" in printed.err
    monkeypatch.setattr(_memory, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(_memory, "available", lambda: 5000)
    assert command(rows(), "--dry-run") == 1
    printed = capsys.readouterr()
    assert "Memory: about" in printed.out
    assert "8 used, 1 missing (rows may still" in printed.out
    assert "is available" in printed.err
    assert command(rows()) == 1
    assert "--output" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "flags", "used", "flagged"),
    [
        ("obs_seq.final.1000", "--observed ACARS_TEMPERATURE=t --select member=0..39", 233, 271),
        ("ioda_adpupa.nc", "--error 2", 46, 0),
        ("2902696_prof.nc", "--observed PSAL=so --column error= --error 0.5", 5784, 13),
        ("ndbc_latest.txt", "--observed WTMP=sst --error 1", 498, 0),
    ],
)
@pytest.mark.filterwarnings("ignore:.*has no date")
def test_the_files_of_other_systems_are_analysed(data_dir, name, flags, used, flagged):
    field = {"2": "so", "n": "sst"}.get(name[0], "t")
    mean, spread, levels = {
        "t": (240, 20, {"level": ("level", [1050, 300, 5], {"units": "hPa"})}),
        "so": (34, 0.5, {"depth": ("depth", [0, 500, 2100], {"units": "m"})}),
        "sst": (23, 4, {}),
    }[field]
    grid = xr.Dataset(coords=levels | {"lat": np.arange(-90, 91, 30), "lon": np.arange(0, 360, 30)})
    values = np.random.default_rng(0).normal(mean, spread, (80, *grid.sizes.values()))
    attrs = {"standard_name": "air_temperature"} if field == "t" else {}
    grid.assign({field: (("member", *grid.sizes), values, attrs)}).to_netcdf("in.nc")
    arguments = f"analyze --ensemble in.nc --output out.nc {flags} --observations".split()
    assert main([*arguments, str(data_dir / "reports" / name)]) == 0
    found = pd.read_csv("out_observations.csv")
    own = found[(found["fate"] == "used") & (found["variable"] == field)]
    assert (len(own), (found["fate"] == "flagged").sum()) == (used, flagged)
    assert np.linalg.norm(own["analysis_departure"]) < np.linalg.norm(own["background_departure"])
