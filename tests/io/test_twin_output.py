"""The output is a copy of the input in all but the analysed values, in memory and in chunks."""

import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pyda
from pyda.io._netcdf._writing import large_enough

FORMATS = "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"
FORMATS += "NETCDF4_CLASSIC", "NETCDF4"
SEEN = pd.DataFrame({"lat": [50.0], "lon": 2.0, "value": 283.0, "error": 0.5, "variable": "t"})
GRID = "member", "lat", "lon"
BACKGROUND = 280 + np.random.default_rng(0).normal(size=(6, 5, 6))
both_ways = pytest.mark.parametrize("chunk_size", [None, 400])


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def add(group, name, kind, dims=(), values=None, storage=None, **attributes):
    variable = group.createVariable(name, kind, dims, **(storage or {}))
    variable.set_auto_maskandscale(False)
    if values is not None:
        variable[...] = values
    variable.setncatts(attributes)
    return variable


def ensemble(file_format="NETCDF4", kind="f4", values=BACKGROUND, storage=None, **attributes):
    """Return an open file with the field t, and dimensions in another order than its own."""
    file = netCDF4.Dataset("in.nc", "w", format=file_format)
    for name, size in ("unused", 4), ("lon", 6), ("lat", 5), ("member", 6):
        file.createDimension(name, size)
    add(file, "t", kind, GRID, values, storage, units="K", **attributes)
    add(file, "lon", "f8", "lon", np.arange(6.0), units="degrees_east")
    add(file, "lat", "f8", "lat", np.arange(48.0, 53), units="degrees_north")
    return file


def add_oddities(file):
    """Add all that the format allows, and that does not survive a trip through xarray."""
    file.setncatts({"latin": b"M\xe9t\xe9o", "empty": "", "pair": np.int16([1, 2])})
    file.createDimension("record", None)
    file.createDimension("chars8", 5)
    add(file, "Times", "S1", ("record", "chars8"), np.array([[*"12:00"], [*"ab\0\0\0"]], "S1"))
    add(file, "flag", "S1", "lat", np.array([*"abcde"], "S1"), _Encoding="ascii")
    add(file, "crs", "S1", grid_mapping_name="latitude_longitude")
    add(file, "square", "f8", ("lat", "lat"), np.arange(25).reshape(5, 5))
    add(file, "unwritten", "f8", "lat")
    add(file, "rounded", "f8", "lat", 1.23456789, least_significant_digit=1)
    add(file, "unsigned", "i1", "lat", -56, _Unsigned="true")
    add(file, "packed", "i2", "lat", np.arange(5), {"fill_value": -1}, scale_factor=np.float32(0.1))
    if file.data_model in {"NETCDF3_64BIT_DATA", "NETCDF4"}:
        add(file, "seed", "i8", (), 2**40, large=np.uint32(3e9))
        add(file, "byte", "u1", "lat", 200, {"fill_value": 255})
    if file.data_model == "NETCDF4":
        file.createDimension("second", None)
        file.setncattr_string("string", "one")
        file.setncattr_string("strings", ["a", "bb"])
        add(file, "names", str, "member", np.array([*"abcdef"], object))
        add(file, "title", str, (), np.array("one", object))
        cloud = file.createEnumType("u1", "cloud_t", {"clear": 0, "overcast": 1})
        add(file, "cloud", cloud, "lat", 1, {"fill_value": 0})
        pair = np.dtype([("a", "f4"), ("b", "i4")])
        add(file, "pairs", file.createCompoundType(pair, "pair_t"), "lat", np.ones(5, pair))
        inner = file.createGroup("physics/soil")
        inner.createDimension("member", 2)  # not the root's
        inner.scheme = "bucket"
        storage = {"compression": "zlib", "complevel": 7, "chunksizes": (1, 2), "fill_value": False}
        add(inner, "water", "f4", ("member", "lat"), np.arange(10).reshape(2, 5), storage)
        ragged = inner.createVariable("ragged", file.createVLType("i4", "ragged_t"), "member")
        ragged[0], ragged[1] = np.int32([1]), np.int32([2, 3])


def contents(path, rows=None):
    """Return all that is in a file, in order, with only any given rows of latitude."""

    def attributes(item):
        names = [name for name in item.ncattrs() if not name.startswith("pyda_")]
        return [(name, repr(item.getncattr(name, "latin-1"))) for name in names]

    def walk(group):
        dims = group.dimensions.values()
        yield group.path, attributes(group)
        yield (
            f"{group.path} dims",
            [(d.name, len(rows if rows and d.name == "lat" else d), d.isunlimited()) for d in dims],
        )
        for name, item in group.variables.items():
            values = np.asarray(item[...])
            for axis in np.flatnonzero(np.array(item.dimensions, str) == "lat"):
                values = values if rows is None else values.take(rows, axis)
            yield f"{name} values", repr(values) if values.dtype.hasobject else values.tobytes()
            yield f"{name} type", str(item.datatype)
            yield f"{name} attributes", attributes(item)
            yield name, (item.dimensions, item.filters(), item.chunking(), item.endian())
        for child in group.groups.values():
            yield from walk(child)

    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        return {"format": file.data_model, **dict(walk(file))}


def differences(before, after):
    assert list(before) == list(after)
    return {key for key in before if before[key] != after[key]}


def analysed(chunk_size=None, given="in.nc", **options):
    analysis = pyda.io.analyze(given, SEEN, pyda.ETKF(), chunk_size=chunk_size, **options)
    analysis.write("out.nc")
    with netCDF4.Dataset("out.nc") as file:
        return file["t"][:]


def kalman_mean(members):
    """Return the posterior mean, given the observation of the point [2, 2]."""
    anomalies = members - members.mean(axis=0)
    cov = np.tensordot(anomalies[:, 2, 2], anomalies, 1) / (len(members) - 1)
    return members.mean(axis=0) + cov / (cov[2, 2] + 0.25) * (283 - members[:, 2, 2].mean())


@both_ways
@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("file_format", FORMATS)
def test_only_the_analysed_values_differ(file_format, cut, chunk_size):
    with ensemble(file_format) as file:
        add_oddities(file)
    rows = [0, 1, 2, 4] if cut else range(5)
    found = analysed(chunk_size, exclude={"lat": 51} if cut else {})
    assert_allclose(found.mean(axis=0), kalman_mean(BACKGROUND)[rows], atol=2e-4)
    assert differences(contents("in.nc", rows), contents("out.nc")) == {"t values"}


@both_ways
@pytest.mark.parametrize("file_format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_packed_field_becomes_floats_and_nothing_else_changes(file_format, chunk_size):
    stored = np.round((BACKGROUND - 280) * 1e4).astype("i2")
    stored[:, 0, 0] = -32767
    packing = {"scale_factor": np.float32(1e-4), "add_offset": np.float32(280)}
    storage = {"fill_value": -32767, "zlib": True, "chunksizes": (2, 5, 3)}
    with ensemble(file_format, "i2", stored, storage, **packing, actual_range=[1.0, 2.0], z=1) as f:
        add_oddities(f)
    found = analysed(chunk_size)
    assert_array_equal(found.mask, stored == -32767)
    assert_allclose(found.mean(axis=0)[1:], kalman_mean(280 + stored * 1e-4)[1:], atol=2e-4)
    after = contents("out.nc")
    assert differences(contents("in.nc"), after) == {"t values", "t type", "t attributes"}
    assert set(dict(after["t attributes"])) == {"_FillValue", "units", "actual_range", "z"}
    with netCDF4.Dataset("out.nc") as file:
        assert_array_equal(file["t"].actual_range, [found.min(), found.max()])


def test_a_file_that_the_library_cannot_append_to_is_copied_all_the_same():
    h5py = pytest.importorskip("h5py")
    with h5py.File("in.nc", "w") as file:  # which does not record the order of its items
        file["t"] = BACKGROUND
        for axis, (name, size) in enumerate(zip(GRID, BACKGROUND.shape, strict=True)):
            file[name] = np.arange(size) + 48.0 * (name == "lat")
            file[name].make_scale(name)
            file["t"].dims[axis].attach_scale(file[name])
    with pytest.raises(OSError, match="write"):
        netCDF4.Dataset("in.nc", "a")
    assert_allclose(analysed().mean(axis=0), kalman_mean(BACKGROUND))
    assert differences(contents("in.nc"), contents("out.nc")) == {"t values"}


def test_a_string_attribute_stays_a_string_and_text_stays_text():
    h5py = pytest.importorskip("h5py")
    with ensemble() as file:
        add_oddities(file)
    analysed(exclude={"member": "@0"})
    with h5py.File("in.nc") as before, h5py.File("out.nc") as after:
        for name in "string", "latin", "empty":
            assert repr(after.attrs[name]) == repr(before.attrs[name])


@both_ways
@pytest.mark.parametrize("select", [{}, {"lon": "0..5", "member": "@0..@4"}])
@pytest.mark.parametrize(
    ("kind", "storage"),
    [
        ("f4", {"zlib": True, "complevel": 7, "chunksizes": (1, 5, 3), "fletcher32": True}),
        ("f8", {"compression": "zstd", "shuffle": False, "chunksizes": (2, 2, 2)}),
        (">f4", {"endian": "big"}),
        ("f8", {"least_significant_digit": 1}),
        ("f8", {"significant_digits": 3}),
    ],
)
def test_a_field_is_stored_as_it_was_but_never_rounded(kind, storage, select, chunk_size):
    if storage.get("compression") == "zstd" and not netCDF4.__has_zstandard_support__:
        pytest.skip("this build of netCDF4 has no Zstandard")
    ensemble(kind=kind, storage=storage).close()
    members = xr.load_dataset("in.nc")["t"].values[: 5 if select else 6].astype(float)
    found = analysed(chunk_size, select=select)
    assert_allclose(found.mean(axis=0), kalman_mean(members), atol=2e-4)
    assert differences(contents("in.nc"), contents("out.nc")) <= {"t values", "/ dims"}


@both_ways
def test_land_keeps_its_bits_whatever_marks_it(chunk_size):
    values = BACKGROUND.astype("f4")
    values[:, 0, :5] = -999, -888, np.nan, 1e30, 5000
    marks = {"missing_value": np.float32([-999, -888]), "valid_max": 400.0, "scale_factor": 1.0}
    ensemble("NETCDF3_CLASSIC", values=values, storage={"fill_value": 1e30}, **marks).close()
    pyda.io.analyze("in.nc", SEEN, chunk_size=chunk_size).write("out.nc")
    assert differences(contents("in.nc"), contents("out.nc")) == {"t values"}
    found = xr.load_dataset("out.nc", decode_cf=False)["t"].values
    assert found[:, 0, :5].tobytes() == values[:, 0, :5].tobytes()


@both_ways
def test_a_wider_valid_range_does_not_turn_land_into_sea(chunk_size):
    values = np.minimum(BACKGROUND, 281.4)
    values[:, 0, :2] = 281.6, 500
    ensemble(kind="f8", values=values, valid_range=[200.0, 281.5]).close()
    assert analysed(chunk_size).max() == 281.5
    for path in Path().glob("out*"):
        path.unlink()
    found = analysed(chunk_size, bounds="none")
    assert found.max() > 281.6
    assert_array_equal(found.mask, values > 281.5)


@both_ways
def test_each_member_is_the_twin_of_its_own_file(chunk_size):
    names = [f"m{k}.nc" for k in range(6)]
    for k, name in enumerate(names):
        with ensemble(FORMATS[k % 5]) as file:
            file.renameVariable("t", "all")
            file.renameDimension("member", "other")
        with netCDF4.Dataset("in.nc", "a") as file:
            add(file, "t", "f8", ("lon", "lat"), BACKGROUND[k].T, seed=k)
        Path("in.nc").rename(name)
    analysis = pyda.io.analyze(names, SEEN, pyda.ETKF(), variables="t", chunk_size=chunk_size)
    analysis.write("new/{stem}.nc")
    for name in names:
        assert differences(contents(name), contents(f"new/{name}")) == {"t values"}
    found = np.mean([xr.load_dataset(f"new/{name}")["t"].T for name in names], axis=0)
    assert_allclose(found, kalman_mean(BACKGROUND))


@both_ways
@pytest.mark.parametrize("file_format", FORMATS)
def test_a_dataset_is_written_as_it_stands_in_its_files_format(file_format, chunk_size):
    wide = file_format in {"NETCDF3_64BIT_DATA", "NETCDF4"}
    with ensemble(file_format) as file:
        add(file, "seed", "i8" if wide else "i4", (), 2**40 if wide else 7)
    given = xr.load_dataset("in.nc")
    given["seed"] += 1
    assert_allclose(analysed(chunk_size, given).mean(axis=0), kalman_mean(BACKGROUND), atol=2e-4)
    with netCDF4.Dataset("out.nc") as file:
        assert (file.data_model, file["seed"][...]) == (file_format, given["seed"])


def test_edits_to_the_result_are_written():
    with ensemble() as file:
        add(file, "step", "i4", "lat", 1)
    analysis = pyda.io.analyze("in.nc", SEEN)
    analysis.ensemble["t"][:, 0, 0] = 7
    analysis.ensemble.attrs["history"] = "edited"
    analysis.write("twin.nc")
    assert differences(contents("in.nc"), contents("twin.nc")) == {"t values", "/"}
    analysis.ensemble["step"][0] = 2
    analysis.write("other.nc")
    for name, step in ("twin.nc", 1), ("other.nc", 2):
        found = xr.load_dataset(name)
        assert (found["t"][3, 0, 0], found.history, found["step"][0]) == (7, "edited", step)


def test_an_input_that_has_changed_is_not_copied():
    ensemble().close()
    whole, chunked = (pyda.io.analyze("in.nc", SEEN, chunk_size=size) for size in (None, 400))
    shutil.copy("in.nc", "next.nc")
    with netCDF4.Dataset("next.nc", "a") as file:
        file["lat"][:] += 10
    Path("next.nc").replace("in.nc")
    with pytest.raises(ValueError, match="changed or removed since it was read"):
        chunked.write("out.nc")
    with pytest.warns(UserWarning, match="not a copy"):
        whole.write("out.nc")
    assert xr.load_dataset("out.nc")["lat"][0] == 48


@pytest.mark.parametrize("files", ["one", "joined", "dataset"])
@pytest.mark.slow
def test_writing_holds_no_copy_of_the_ensemble(files):
    values = np.random.default_rng(0).normal(280, 1, (40, 300, 400))
    values[:, :9] = np.nan
    grid = {"lat": np.linspace(40, 60, 300), "lon": np.linspace(0, 20, 400)}
    given = xr.Dataset({"t": (GRID, values)}, grid)
    given["t"].encoding["_FillValue"] = -999.0
    if files == "one":
        given.to_netcdf("in.nc", format="NETCDF3_64BIT")
    given = {
        "one": "in.nc",
        "joined": [given.isel(member=[*range(k, k + 20)]) for k in (0, 20)],
    }.get(files, given)
    analysis = pyda.io.analyze(given, SEEN, pyda.ETKF())
    tracemalloc.start()
    analysis.write("out.nc")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * values.nbytes
    assert_array_equal(xr.load_dataset("out.nc")["t"], analysis.ensemble["t"])


@pytest.mark.parametrize(
    ("lengths", "expected"),
    [((2**28, 2**30), 0), ((2**28, 2**28, 1), 1), ((2**30, 1), 2)],
)
def test_a_classic_format_gives_way_only_where_the_library_refuses_it(lengths, expected):
    """The files have no records and no fill, so they take no room."""
    code = f"""
import netCDF4, os, sys
file = netCDF4.Dataset("large.nc", "w", format=sys.argv[1])
file.set_fill_off()
file.createDimension("record", None)
for k, length in enumerate({lengths}):
    file.createDimension(f"d{{k}}", length)
    file.createVariable(f"v{{k}}", "f4", ("record", f"d{{k}}"))
try:
    file.close()
except RuntimeError:
    os._exit(1)
"""
    assert large_enough(FORMATS[0], [4 * length for length in lengths]) == FORMATS[expected]
    for k in range(max(expected - 1, 0), expected + 1):
        refused = subprocess.run([sys.executable, "-c", code, FORMATS[k]], check=False).returncode
        assert bool(refused) == (k < expected)


@pytest.mark.slow
@pytest.mark.parametrize(("room", "chunk_size"), [(100, None), (2**18, None), (2**14, "1MB")])
def test_a_disk_that_fills_while_a_classic_file_is_written_is_an_error(room, chunk_size):
    with ensemble("NETCDF3_CLASSIC", "i4") as file:
        file.createDimension("long", 2**16)
        add(file, "bulk", "f8", "long", 1.0)
    code = f"""
import gc, resource, pandas, pyda
seen = pandas.DataFrame({SEEN.to_dict()})
analysis = pyda.io.analyze("in.nc", seen, chunk_size={chunk_size!r})
resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))
try:
    analysis.write("out.nc")
except OSError as error:
    print(error)
gc.collect()
"""
    said = subprocess.check_output([sys.executable, "-B", "-c", code], text=True)
    assert "could not write out.nc, and no file was changed" in said
    assert [path.name for path in Path().iterdir()] == ["in.nc"]


@both_ways
def test_a_result_that_appears_during_the_work_is_kept(monkeypatch, chunk_size):
    from pyda.io._tables import _writing

    ensemble().close()
    write_table = _writing.write_table

    def finish_another_run(*arguments):
        Path("out.nc").write_text("the other run's")
        write_table(*arguments)

    monkeypatch.setattr(_writing, "write_table", finish_another_run)
    with pytest.raises(FileExistsError, match=r"out\.nc appeared .* --overwrite"):
        analysed(chunk_size)
    assert Path("out.nc").read_text() == "the other run's"
    assert {path.name for path in Path().iterdir()} == {"in.nc", "out.nc"}


def test_a_range_of_choices_is_never_expanded():
    ensemble().close()
    assert analysed(select={"member": f"@2..@{10**400}", "lon": "1..1e300"}).shape == (4, 5, 5)
    with pytest.raises(ValueError, match="the limit is 100,000"):
        analysed(select={"member": range(10**12)})
    with pytest.raises(ValueError, match="wider than a file's name"):
        pyda.io.analyze("in.nc", SEEN).write("{member:099999999999}.nc")
