"""How much memory an analysis of files takes, and that it takes none of the user's."""

import tracemalloc

import numpy as np
import pytest

import pyda
from pyda._base import _memory
from pyda.localization import _tapers

pd, xr = pytest.importorskip("pandas"), pytest.importorskip("xarray")

MEMBERS = 40


def case(side, dtype="f8", rows=None):
    rng, axis, rows = np.random.default_rng(0), np.linspace(0, 20, side), rows or side**2
    values = rng.normal(280, 1, (MEMBERS, side, side)).astype(dtype)
    forecast = xr.Dataset({"t": (("member", "lat", "lon"), values)}, {"lat": axis, "lon": axis})
    lat, lon = rng.uniform(0, 20, (2, rows))
    seen = pd.DataFrame({"lat": lat, "lon": lon, "value": rng.normal(280, 1, rows), "error": 1.0})
    return forecast, seen


def peak_of(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("method", [pyda.ETKF(), pyda.LETKF(localization=pyda.GaspariCohn(5))])
@pytest.mark.slow
def test_the_peak_is_within_three_ensembles(tmp_path, monkeypatch, method):
    monkeypatch.setattr("pyda.kernels._local._neighbours._PAIRS_PER_CHUNK", 2**12)

    def run(side):
        forecast, seen = case(side)
        forecast.to_netcdf(tmp_path / f"{side}.nc")
        seen.to_csv(tmp_path / f"{side}.csv", index=False)
        inputs = tmp_path / f"{side}.nc", tmp_path / f"{side}.csv"
        return peak_of(lambda: pyda.io.analyze(*inputs, method).write(tmp_path / f"out{side}.nc"))

    run(20)  # which imports all that is needed
    assert run(250) < 3 * 8 * MEMBERS * 250**2


def test_the_users_fields_and_table_are_left_alone():
    forecast, seen = case(12)
    forecast["t"][:, :2] = np.nan
    seen["depth"] = np.nan
    before = forecast.copy(deep=True), seen.copy(deep=True)
    analysis = pyda.io.analyze(forecast, seen, pyda.ETKF(inflation=1.5))
    change = analysis.ensemble["t"].mean("member") - before[0]["t"].mean("member")
    np.testing.assert_allclose(analysis.statistics["t_increment"], change, atol=1e-10)
    analysis.observations.loc[0, "pressure"] = 500.0
    assert analysis.observations["pressure"].count() == 1
    xr.testing.assert_identical(forecast, before[0])
    pd.testing.assert_frame_equal(seen, before[1])


def test_fields_read_in_pieces_land_in_their_places(tmp_path, monkeypatch):
    forecast, seen = case(12)
    forecast["u"] = 2 * forecast["t"].transpose("lon", "member", "lat")
    seen["variable"] = "t"
    expected = pyda.io.analyze(forecast, seen, pyda.ETKF()).ensemble
    forecast.to_netcdf(tmp_path / "in.nc", encoding={"u": {"chunksizes": (5, 7, 4)}})
    monkeypatch.setattr("pyda.io._netcdf._writing._SLAB", 50)
    found = pyda.io.analyze(tmp_path / "in.nc", seen, pyda.ETKF()).ensemble
    np.testing.assert_array_equal(found["t"], expected["t"])
    np.testing.assert_allclose(found["u"].transpose(*found["t"].dims), 2 * found["t"])


@pytest.mark.parametrize(("method", "rows"), [(pyda.Var3D, 50), (pyda.EnKF, 3000)])
def test_a_taper_with_too_many_pairs_is_refused_before_they_are_stored(monkeypatch, method, rows):
    for module in _memory, _tapers:
        monkeypatch.setattr(module, "available", lambda: 150e6)
    forecast, seen = case(55, rows=rows)

    def refused():
        with pytest.raises(MemoryError, match="use a shorter cutoff"):
            pyda.io.analyze(forecast, seen, method(localization=pyda.GaspariCohn(5000)))

    pyda.io.analyze(forecast, seen, method(localization=pyda.GaspariCohn(100)))
    assert peak_of(refused) < 40e6


@pytest.mark.parametrize(
    ("method", "side", "rows", "equivalents"),
    [
        (pyda.ETKF(), 200, 100, False),
        (pyda.En3DVar(), 200, 100, False),
        (pyda.Var3D(), 60, 100, False),
        (pyda.LETKF(localization=pyda.GaspariCohn(20), inflation=1.1), 30, 20_000, True),
    ],
)
def test_the_estimate_is_above_the_peak_but_not_far(monkeypatch, method, side, rows, equivalents):
    estimates, (forecast, seen) = [], case(side, rows=rows)
    monkeypatch.setattr(
        "pyda.io._gridded._memory_job.require_memory", lambda size, *_: estimates.append(size)
    )
    for k in range(MEMBERS * equivalents):
        seen[f"hx_{k + 1}"] = np.random.default_rng(k).normal(280, 1, rows)
    pyda.io.analyze(*case(5), method, rng=0)  # which imports all that is needed
    peak = peak_of(lambda: pyda.io.analyze(forecast, seen, method, rng=0))
    assert peak < estimates[-1] < 3 * peak
