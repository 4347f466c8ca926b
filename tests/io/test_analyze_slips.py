"""Slips in a user's files and flags, which must not pass for a good analysis."""

from datetime import timedelta

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from pyda.cli import main
from pyda.io import analyze
from test_analyze_fields import forecast, table

USUAL = "analyze --ensemble in.nc --observations seen.csv --output out.nc"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    forecast().to_netcdf("in.nc")
    table().to_csv("seen.csv", index=False)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("mark", [-999, -999.9, 1e20, -1e34])
def test_an_undeclared_mark_is_land(mark, single):
    prior = forecast().astype("f4")
    prior = prior.isel(member=0) if single else prior
    options = {"std": 1, "length_scale": 200} if single else {}
    sea = prior.lon < 4
    expected = analyze(prior.where(sea), table(30), **options)
    with pytest.warns(UserWarning, match="declares no such _FillValue"):
        found = analyze(prior.where(sea, np.float32(mark)), table(30), **options)
    assert "on land" in set(found.observations["fate"])
    assert_array_equal(found.observations["fate"], expected.observations["fate"])
    assert_allclose(found.ensemble["t"], expected.ensemble["t"].fillna(mark), rtol=1e-6)


def test_a_depth_of_999_is_no_mark():
    prior = forecast(members=1).isel(member=0)
    prior["t"][:] = np.linspace(-999, 0, 42).reshape(6, 7)
    seen = table(1, lat=[40.0], lon=-6.0, value=-997.0, error=1.0)
    assert analyze(prior, seen, std=1, length_scale=50).ensemble["t"][0, 0] == pytest.approx(-998)


def test_swapped_columns_are_suspected():
    with pytest.raises(ValueError, match="lat and lon swapped"):
        analyze(forecast(), table(lat=120.0, lon=45.0))


def test_a_bare_distance_in_metres_is_refused(capsys):
    assert main([*USUAL.split(), "--cutoff", "1500000"]) == 1
    assert "write 1500000m" in capsys.readouterr().err
    assert main([*USUAL.split(), "--cutoff", "1500000m"]) == 0
    assert "cutoff 1500 km" in capsys.readouterr().out


def test_an_error_that_no_row_takes_is_remarked_on():
    assert "give --column error=" in analyze(forecast(), table(), error=2).summary()
    advised = analyze(forecast(), table(), error=2, columns={"error": ""})
    assert set(advised.observations["error"]) == {2}


def test_an_unknown_flag_gets_the_nearest(capsys):
    with pytest.raises(SystemExit, match="2"):
        main([*USUAL.split(), "--sd", "1.2"])
    (line,) = capsys.readouterr().err.splitlines()
    assert "Did you mean --std" in line


@pytest.mark.parametrize("text", ["43889.5", "noon", "2020-O2-28"])
def test_a_time_that_is_no_date_stops_a_field_of_one_time(capsys, text):
    prior = forecast("time").isel(time=[0])
    prior.to_netcdf("in.nc")
    times = ["2020-02-28T01:00"] * 7 + ["", text]
    table(time=times).to_csv("seen.csv", index=False)
    assert main(USUAL.split()) == 1
    error = capsys.readouterr().err
    assert f"seen.csv, line 10: the time {text!r} is not a date" in error
    assert "--time-window any" in error
    with pytest.raises(ValueError, match="is not a date"):
        analyze(prior, "seen.csv", time_window=timedelta(days=1))
    assert set(analyze(prior, "seen.csv", time_window="any").observations["fate"]) == {"used"}
    # A row that would not be used in any case is no obstacle.
    away = table(time=times, lat=[45.0] * 8 + [0.0])
    assert list(analyze(prior, away).observations["fate"]) == ["used"] * 8 + ["off the grid"]


def joined_on_disk(members, **options):
    names = [f"m{k}.nc" for k in range(len(members))]
    for member, name in zip(members, names, strict=True):
        member.to_netcdf(name)
    analyze(names, table(), variables="t", **options).write("out.nc")
    return netCDF4.Dataset("out.nc")


@pytest.mark.parametrize("chunk_size", [None, "1MB"])
def test_the_first_members_ranges_do_not_mask_the_others(chunk_size):
    members = [forecast().isel(member=k) + 3 * k - 3 for k in range(3)]
    for member in members:
        member["copied"] = member["t"].copy()
        ends = [member["t"].min().item(), member["t"].max().item()]
        for name in "t", "copied":
            member[name].attrs = {"valid_range": ends, "actual_range": ends}
    members[0]["copied"][0, 0] = members[0]["t"].max() + 0.5  # invalid, though not in the others
    with joined_on_disk(members, chunk_size=chunk_size) as file:
        values, copied = file["t"][:], file["copied"][:]
        assert np.ma.count_masked(values) == 0
        assert_array_equal(file["t"].actual_range, [values.min(), values.max()])
    assert np.argwhere(np.ma.getmaskarray(copied)).tolist() == [[0, 0, 0]]
    assert_array_equal(copied[1:], [member["copied"] for member in members[1:]])


def test_joined_members_keep_dates_that_each_counts_from_its_own_start():
    members = [forecast().isel(member=[k]).rename(member="time") for k in range(3)]
    for day, member in enumerate(members, 1):
        member["time"] = "time", [6], {"units": f"hours since 2020-02-{day:02}", "bounds": "span"}
        member["span"] = ("time", "ends"), [[0, 12]]
    joined_on_disk(members, member_dim="time").close()
    expected = np.array(["2020-02-01T06", "2020-02-02T06", "2020-02-03T06"], "M8[h]")
    written = xr.load_dataset("out.nc")
    assert_array_equal(written["time"], expected)
    assert_array_equal(written["span"], expected[:, None] + np.array([-6, 6], "m8[h]"))


def test_joined_members_share_an_axis_however_each_stored_it():
    members = [forecast().isel(member=k).copy(deep=True) for k in range(3)]
    members[1]["lat"].encoding["_FillValue"] = None
    with joined_on_disk(members) as file:
        assert file["lat"].dimensions == ("lat",)
