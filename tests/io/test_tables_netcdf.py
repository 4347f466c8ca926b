"""NetCDF files: truncation, packing, and the layouts of tables."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pyda.io import read_observations
from pyda.io._netcdf._opening import open_raw
from pyda.io._netcdf._packing import unpack

FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
NAN = np.nan


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("in_record", [0, 1, 2])
def test_a_whole_file_opens_and_a_truncated_one_does_not(tmp_path, kind, in_record):
    path = tmp_path / "field.nc"
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.title = "odd"
        file.createDimension("time", None)
        file.createDimension("x", 3)
        file.createVariable("x", "f8", "x")[:] = 1
        for k in range(in_record):
            file.createVariable(f"v{k}", "i2", ("time", "x"))[:6] = np.ones((6, 3))
    with open_raw(path) as dataset:
        assert len(dataset) == in_record
    whole = path.read_bytes()
    for size in (len(whole) - 3, len(whole) // 2, 9):
        (tmp_path / "cut.nc").write_bytes(whole[:size])
        with pytest.raises(OSError, match=r"cut\.nc is truncated"):
            open_raw(tmp_path / "cut.nc")


def test_other_files_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"a\.nc does not exist"):
        open_raw(tmp_path / "a.nc")
    (tmp_path / "a.nc").write_text("lat,lon\n")
    with pytest.raises(OSError, match=r"a\.nc is not a NetCDF file"):
        open_raw(tmp_path / "a.nc")


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.int16([1, 2, 3, 4]), {"_FillValue": 1, "missing_value": [2, 3]}, [NAN, NAN, NAN, 4]),
        (np.int16([-32767, 4]), {"scale_factor": 0.5, "add_offset": 270}, [NAN, 272]),
        (np.int8([-1, -2, -127]), {"_Unsigned": "true", "_FillValue": -1}, [NAN, 254, 129]),
        (np.int16([1, 5, 9]), {"valid_range": np.int16([2, 8]), "scale_factor": 2}, [NAN, 10, NAN]),
        (np.int16([1, 4, 5]), {"valid_range": [2.0, 8.0], "scale_factor": 2}, [2, 8, NAN]),
        (np.float32([1e20, 9.96921e36, 1]), {"missing_value": 1e20}, [NAN, NAN, 1]),
        (np.float64([-1, 1, 3]), {"valid_min": 0, "valid_max": 2}, [NAN, 1, NAN]),
    ],
)
def test_unpacking(stored, attributes, expected):
    before = stored.copy()
    values = unpack(xr.DataArray(stored, attrs=attributes))
    np.testing.assert_array_equal(values, expected)
    np.testing.assert_array_equal(stored, before)
    assert values.dtype == (np.float32 if stored.dtype == np.float32 else np.float64)


def series(units="hours since 2018-11-20", **attributes):
    return xr.Dataset(
        {
            "tas": (("time", "station"), [[280.0, 281.5], [NAN, 283.0]], {"units": "K"}),
            "y": ("station", [10.0, 20.0], {"standard_name": "latitude"}),
            "x": ("station", [30.0, 40.0], {"units": "degrees_east"}),
            "label": ("station", np.bytes_(["007", "A"]), {"cf_role": "timeseries_id"}),
            "plev": ((), 85000, {"units": "Pa"}),
        },
        coords={"time": ("time", [0, 6], {"units": units, **attributes}), "station": [1, 2]},
    )


@pytest.mark.parametrize("opened", [False, True])
def test_stations_by_times_with_characters_and_packing(tmp_path, opened):
    packing = {"dtype": "i2", "scale_factor": 0.5, "add_offset": 270.0, "_FillValue": -1}
    series().to_netcdf(tmp_path / "obs.dat", engine="netcdf4", encoding={"tas": packing})
    with xr.open_dataset(tmp_path / "obs.dat", engine="netcdf4") as dataset:
        table = read_observations(dataset if opened else tmp_path / "obs.dat")
    expected = [[10, 30, 280, 850], [20, 40, 281.5, 850], [10, 30, NAN, 850], [20, 40, 283, 850]]
    np.testing.assert_array_equal(table[["lat", "lon", "value", "pressure"]], expected)
    assert table["station"].tolist() == ["007", "A"] * 2
    assert table["time"].tolist() == [pd.Timestamp(2018, 11, 20, hour) for hour in (0, 0, 6, 6)]
    assert table.attrs["units"] == "K"


@pytest.mark.parametrize(
    ("units", "calendar"),
    [("months since 1958-1-1", "standard"), ("days since 2000-1-1", "360_day")],
)
def test_other_calendars_are_handed_on(units, calendar):
    table = read_observations(series(units, calendar=calendar))
    assert table["time"].isna().all()
    assert table["time_text"].tolist() == ["0", "0", "6", "6"]
    assert (table.attrs["time_units"], table.attrs["calendar"]) == (units, calendar)


@pytest.mark.parametrize(
    ("link", "expected"),
    [
        (("site", [1, 2], {"sample_dimension": "obs"}), [10, 20, 20]),
        (("obs", [1, 0, 1], {"instance_dimension": "site"}), [20, 10, 20]),
    ],
)
def test_ragged_arrays(link, expected):
    position = {"lat": ("site", [10, 20]), "lon": ("site", [1, 2])}
    dataset = xr.Dataset({**position, "link": link, "sst": ("obs", [5.0, 6, 7])})
    assert read_observations(dataset)["lat"].tolist() == expected


def test_values_must_have_positions():
    dataset = xr.Dataset({"lat": ("a", [1, 2]), "lon": ("a", [1, 2]), "value": ("b", [1, 2])})
    with pytest.raises(ValueError, match="'lat' does not have the dimensions of 'value'"):
        read_observations(dataset)


def test_real_reports_keep_those_without_a_position(data_dir):
    path = data_dir / "stations" / "95031812_sao.cdf"
    table = read_observations(path, value_names=["t"])
    with netCDF4.Dataset(path) as file:
        lon = file["lon"][:].filled(NAN)
        np.testing.assert_array_equal(table["lon"], np.where(np.abs(lon) > 360, NAN, lon))
        np.testing.assert_array_equal(table["value"], file["T"][:].filled(NAN))
        assert table["station"].tolist() == netCDF4.chartostring(file["id"][:]).tolist()
        stamps = netCDF4.chartostring(file["time"][:])
    assert (table["time"] == pd.to_datetime(stamps, format="%Y %m %d %H:%M UTC")).all()
    with pytest.raises(ValueError, match=r"'T', 'TD'.*--column value=NAME"):
        read_observations(path)
