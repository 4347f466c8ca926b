"""Slips in a user's files and flags, which must not pass for a good analysis."""

import numpy as np
import pytest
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
