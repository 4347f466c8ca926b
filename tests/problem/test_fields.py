"""Named fields: packing, picking and placing, each against the same done by hand."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pyda
from named import LAT, LEVELS, LON, atmosphere, by_hand


def test_a_dataset_packs_field_by_field_and_comes_back_whole():
    state = atmosphere().assign_coords(time=np.datetime64("2020-01-01", "ns"))
    fields = pyda.Fields(state)
    assert (fields.n, fields.names) == (36, ("T", "ps"))
    assert_array_equal(fields.pack(state), by_hand(state))
    xr.testing.assert_identical(fields.unpack(fields.pack(state)), state)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(fields)).unpack(by_hand(state)), state)


@pytest.mark.parametrize("leading", [{"member": 3}, {"time": 2, "member": 3}, {"time": 1}])
def test_members_and_times_lead_and_are_no_part_of_the_state(leading):
    states = atmosphere(**leading)
    for example in states, atmosphere():
        fields = pyda.Fields(example)
        assert_array_equal(fields.pack(states), by_hand(states))
        xr.testing.assert_identical(fields.unpack(by_hand(states), list(leading)), states)
    xr.testing.assert_identical(pyda.Fields(states).unpack(by_hand(states)), states)


def test_a_dimension_of_any_name_can_lead():
    runs = atmosphere(run=5)
    assert pyda.Fields(runs).n == 5 * 36
    assert pyda.Fields(runs, leading="run").pack(runs).shape == (5, 36)


def test_the_order_of_fields_and_dimensions_does_not_matter():
    states = atmosphere(member=4)  # as many as longitudes
    fields = pyda.Fields(states)
    mixed = states[["ps", "T"]].transpose("lon", "member", "lat", "level").assign(extra=1.0)
    assert_array_equal(fields.pack(mixed), by_hand(states))
    assert_array_equal(fields.pack(dict(mixed)), by_hand(states))
    assert_array_equal(fields.pack({k: v.values for k, v in states.items()}), by_hand(states))


def test_a_field_that_the_members_share_is_repeated():
    states = atmosphere(member=2).assign(ps=atmosphere()["ps"])
    assert_array_equal(pyda.Fields(states).pack(states)[:, 24:], [states["ps"].values.ravel()] * 2)


def test_single_precision_is_kept_and_double_is_never_rounded():
    single = atmosphere().astype(np.float32)
    fields = pyda.Fields(single)
    assert fields.pack(single).dtype == fields.unpack(fields.pack(single))["T"].dtype == np.float32
    assert fields.pack(single.assign(ps=atmosphere()["ps"])).dtype == np.float64
    assert fields.unpack(np.full(36, 0.1))["T"].values.flat[0].item() == 0.1


def test_a_dict_needs_no_xarray():
    program = """
import sys, numpy as np, pyda
fields = pyda.Fields({"a": np.zeros((2, 3)), "b": 1})
land = np.ma.masked_equal(np.arange(6).reshape(2, 3), 4)
state = fields.pack({"b": 9, "a": land})
assert np.array_equal(state, [0, 1, 2, 3, np.nan, 5, 9], equal_nan=True)
assert fields.unpack(np.zeros((5, 4, 7)))["b"].shape == (5, 4)
assert not {"xarray", "pandas", "jax"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop_vars("ps"), r"lacks the fields \['ps'\]"),
        (lambda d: d.isel(lon=slice(3)), "'T' has dimensions .*'lon': 3"),
        (lambda d: d.isel(level=0), "'T' has dimensions"),
        (lambda d: d.assign(ps=d["T"]), "'ps' has dimensions"),
        (lambda d: d.rename(lon="x"), "'T' has dimensions"),
        (lambda d: d.sortby("lat", ascending=False), "'lat' is 40.0 at position 0, but .* -40"),
        (lambda d: d.assign_coords(lon=d.lon + 0.01), "another grid"),
        (lambda d: {"T": d["T"].values.T, "ps": d["ps"].values}, r"'T' has shape \(4, 3, 2\)"),
        (lambda d: {"T": d["T"].values, "ps": [d["ps"].values]}, r"leading shape \(1,\)"),
        (lambda d: {"T": d["T"].values, "ps": 1.0}, r"'ps' has shape \(\)"),
    ],
)
def test_what_does_not_fit_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        pyda.Fields(atmosphere()).pack(change(atmosphere()))


def test_coordinates_may_be_rounded_but_not_shifted_or_of_another_level():
    far = xr.Dataset({"h": ("x", np.zeros(5))}, {"x": 7e6 + np.arange(5.0)})
    with pytest.raises(ValueError, match="another grid"):
        pyda.Fields(far).pack(far.assign_coords(x=far.x + 1))
    fine = atmosphere().assign_coords(lon=LON + 0.1)
    rounded = fine.assign_coords(lon=fine.lon.astype(np.float32))
    assert_array_equal(pyda.Fields(fine).pack(rounded), by_hand(fine))
    with pytest.raises(ValueError, match="'level' is 85000"):
        pyda.Fields(fine.isel(level=0)).pack(fine.isel(level=1))


def test_members_that_differ_between_the_fields_of_a_dict_are_refused():
    states = atmosphere(member=2).assign_coords(member=[1, 2])
    with pytest.raises(ValueError, match="member"):
        pyda.Fields(states).pack({"T": states["T"], "ps": states["ps"].sel(member=[2, 1])})


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda f: pyda.Fields(np.zeros(3)), TypeError, "dataset must be"),
        (lambda f: pyda.Fields({}), ValueError, "no fields"),
        (lambda f: pyda.Fields({"a": []}), ValueError, "'a' is empty"),
        (lambda f: pyda.Fields({"a": [1j]}), TypeError, "'a' must hold real numbers"),
        (lambda f: pyda.Fields(atmosphere(), names=["u"]), ValueError, "lacks the fields"),
        (lambda f: pyda.Fields(atmosphere(), leading="run"), ValueError, "leading has 'run'"),
        (lambda f: pyda.Fields(atmosphere(), period=360), ValueError, "period"),
        (lambda f: f.unpack(np.zeros(35)), ValueError, r"shape \(..., 36\)"),
        (lambda f: f.unpack(np.zeros(36), "time"), ValueError, "leading is 'time'"),
        (lambda f: f.unpack(np.zeros((3, 36)), "lat"), ValueError, "'lat' is a dimension"),
        (lambda f: f.indices("u"), ValueError, "no field 'u'"),
        (lambda f: f.indices("T", level=7), ValueError, "no entry at"),
        (lambda f: f.indices("ps", level=50000), ValueError, "no entry at"),
        (lambda f: f.fill({"T": 1}), ValueError, "lacks the fields"),
        (lambda f: f.fill({"T": [1, 2], "ps": 1}), ValueError, "does not broadcast"),
        (lambda f: f.describe(36), ValueError, "entry is 36"),
    ],
)
def test_bad_arguments_are_named(call, kind, message):
    with pytest.raises(kind, match=message):
        call(pyda.Fields(atmosphere()))


def test_what_describes_the_grid_is_kept_but_is_not_state():
    state = atmosphere().assign(
        lat_bounds=(("lat", "side"), np.add.outer(LAT, [-20, 20])), a=("level", [0.0, 1.0]), run="A"
    )
    state["lat"].attrs["bounds"] = "lat_bounds"
    state["level"].attrs["formula_terms"] = "a: a ps: ps"
    fields = pyda.Fields(state)
    assert fields.names == ("T", "ps")
    xr.testing.assert_identical(fields.unpack(fields.pack(state)), state)
    assert pyda.Fields(xr.Dataset({"lat": 1.0, "lon": 2.0, "u": 3.0})).n == 3  # a drifter


def test_indices_pick_by_position_label_and_mask():
    state = atmosphere()
    fields, x, T = pyda.Fields(state), by_hand(state), state["T"]
    assert_array_equal(fields.indices("ps"), np.arange(24, 36))
    assert_array_equal(x[fields.indices("T", np.s_[1, :, ::2])], T.values[1, :, ::2].ravel())
    assert_array_equal(x[fields.indices("T", level=85000)], T.values[1].ravel())
    assert_array_equal(x[fields.indices("T", lat=35, lon=80, method="nearest")], T.values[:, 2, 1])
    assert_array_equal(x[fields.indices("T", (T > 0).T)], T.values[T.values > 0])
    assert_array_equal(x[fields.indices("T", state.lat > 0)], T.values[:, 2].ravel())
    stations = {"lat": xr.DataArray([0, 40], dims="s"), "lon": xr.DataArray([90, 0], dims="s")}
    assert_array_equal(fields.indices("ps", **stations), [24 + 5, 24 + 8])


def test_fill_spreads_a_number_or_a_profile_over_each_field():
    profile = xr.DataArray([1, 2], {"level": LEVELS})
    filled = pyda.Fields(atmosphere()).fill({"ps": 3, "T": profile})
    assert_array_equal(filled, np.repeat([1.0, 2.0, 3.0], 12))


def test_locations_have_hectopascals_and_none_at_the_surface():
    fields = pyda.Fields(atmosphere(member=2))
    p, lat, lon = np.meshgrid([500, 850, np.nan], LAT, LON, indexing="ij")
    assert fields.locations == pyda.Spherical(lat.ravel(), lon.ravel(), p.ravel())
    assert fields.describe(12 + 4 + 3) == "T at level=85000, lat=0, lon=270"
    section = pyda.Fields(atmosphere().sel(lon=90)).locations
    assert section == pyda.Spherical(lat[..., 0].ravel(), 90, p[..., 0].ravel())


def test_a_curvilinear_grid_whose_land_has_no_position():
    lat, lon = np.array([[1.0, 2, np.nan], [4, 5, 6]]), np.array([[7.0, 8, np.nan], [1, 2, 3]])
    sea = xr.Dataset({"sst": (("i", "j"), lat.T), "a": (("j", "i"), lat), "b": (("j", "i"), lon)})
    sea["a"].attrs["units"], sea["b"].attrs["standard_name"] = "degrees_north", "longitude"
    fields, wet = pyda.Fields(sea), ~np.isnan(lat.T)
    assert fields.locations[wet.ravel()] == pyda.Spherical(lat.T[wet], lon.T[wet])
    assert fields.describe(1) == "sst at i=0, j=1, a=4, b=1"
    with pytest.raises(ValueError, match="another grid"):
        fields.pack(sea.assign(a=sea["a"] + 1))
    assert pyda.Fields(sea.assign(sst=sea["sst"].fillna(0))).locations is None


def test_radians_on_an_unstructured_grid():
    angles = {"clat": "latitude", "clon": "longitude"}
    coords = {
        k: ("cell", [0.5, 1], {"standard_name": v, "units": "radian"}) for k, v in angles.items()
    }
    assert_allclose(
        pyda.Fields(xr.Dataset({"T": ("cell", [1, 2])}, coords)).locations.lat, np.degrees([0.5, 1])
    )


def test_flat_grids_with_periods_staggering_and_mixed_units():
    coords = {
        "x": ("x", [0.0, 1], {"units": "km"}),
        "xu": ("xu", [0.5, 1.5], {"units": "km"}),
        "y": ("y", [0, 3000], {"units": "m"}),
        "z": ("z", [100.0], {"units": "m"}),
    }
    blank = np.zeros((1, 2, 2))
    box = xr.Dataset({"T": (("z", "y", "x"), blank), "u": (("z", "y", "xu"), blank)}, coords)
    points = np.column_stack([[0, 1, 0, 1, 0.5, 1.5, 0.5, 1.5], [0, 0, 3, 3] * 2, [0.1] * 8])
    assert pyda.Fields(box, period={"x": 2}).locations == pyda.Cartesian(points, [2, None, None])
    with_surface = box.assign(u=box["u"].isel(z=0, drop=True))
    assert pyda.Fields(with_surface, period=6).locations == pyda.Cartesian(points[:, :2], 6)
    with pytest.raises(ValueError, match="period has 'lon'"):
        pyda.Fields(box, period={"lon": 2})


def test_real_files(data_dir):
    members = xr.load_dataset(data_dir / "grids/era5_members_20170101.nc")
    fields = pyda.Fields(members)
    states = fields.pack(members)
    assert sorted(states.shape[:-1]) == [4, 10]
    assert set(fields.locations.pressure) == {500, 850}
    xr.testing.assert_equal(
        *(
            d.drop_vars(["time", "valid_time"], errors="ignore")
            for d in (fields.unpack(states), members)
        )
    )
    sea = pyda.Fields(xr.load_dataset(data_dir / "grids/ostia_monthly.nc"))
    assert (sea.names, len(sea.locations)) == (("surface_temperature",), 18 * 432)


@pytest.mark.parametrize(
    "example", [atmosphere(), {"T": np.zeros((2, 3, 4)), "ps": np.ones((3, 4))}]
)
def test_a_jax_step_needs_no_packing_code(example):
    pytest.importorskip("jax")
    fields = pyda.Fields(example)

    def step(state, t0, t1):
        now = fields.unpack(state)
        return fields.pack({"ps": now["ps"] + (t1 - t0) * now["T"][1], "T": 2 * now["T"]})

    matrix = np.diag(np.repeat([2.0, 1.0], [24, 12]))
    matrix[24:, 12:24] = 3 * np.eye(12)
    model, x = pyda.models.from_jax(step), np.arange(36.0)
    assert_allclose(model([x, -x], 1, 4), [matrix @ x, -matrix @ x])
    assert_allclose(model.adjoint(x, x, 1, 4), matrix.T @ x)
