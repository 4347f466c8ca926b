"""The parts of the experiments on other packages' models that need none of those packages."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pyda
from pyda.experiments._outside._hydrostatic import HydrostaticCovariance
from pyda.experiments._outside._shared import spun_up

SIGMA = np.exp(np.linspace(-0.7, 0, 15))


@pytest.fixture(scope="module")
def covariance():
    shapes = dict.fromkeys("uvTq", (SIGMA.size, 64, 32)) | {"ps": (64, 32)}
    fields = pyda.Fields({name: np.zeros(shape) for name, shape in shapes.items()})
    return fields, HydrostaticCovariance(fields, 21, SIGMA)


def test_the_covariances_operations_agree_with_each_other(covariance):
    _, cov = covariance
    rng = np.random.default_rng(0)
    noise, state = rng.normal(size=(2, cov.rank)), rng.normal(size=cov.size)
    assert_allclose(cov.root(noise) @ state, noise @ cov.root_transpose(state))
    assert_allclose(cov.whiten(cov.root(noise)), noise, atol=1e-6)
    assert_allclose(cov._whiten_transpose(noise) @ state, noise @ cov.whiten(state))
    for entry in rng.integers(cov.size, size=10):
        row = cov.root_transpose(np.eye(1, cov.size, entry)[0])
        assert_allclose(row @ row, cov.variances[entry])


def test_the_errors_are_in_thermal_wind_balance(covariance):
    fields, cov = covariance
    error = fields.unpack(cov.sample(1, rng=0)[0])
    lat = np.radians(pyda.models.ShallowWater(21).lat)
    coriolis, spacing = 2 * 7.292e-5 * np.sin(lat), 6.37122e6 * np.cos(lat)

    def eastward(field):
        waves = np.fft.rfft(field, axis=-2) * 1j * np.arange(33)[:, None]
        return np.fft.irfft(waves, axis=-2) / spacing

    shear = np.gradient(error["v"], np.log(SIGMA), axis=0)[1:-1]
    assert_allclose(coriolis * shear, -287 * eastward(error["T"])[1:-1], atol=1e-5)
    assert np.abs(coriolis * shear).max() > 1e-3
    slope = 287 * 288 * eastward(error["ps"]) / 1000
    assert_allclose(coriolis * error["v"][-1], slope, atol=1e-9)


def test_a_spin_up_is_run_once_and_again_if_its_file_is_damaged(tmp_path, monkeypatch):
    calls = []

    def model(states, t0, t1):
        calls.append(t1)
        return states + t1 - t0

    def run():
        assert_array_equal(spun_up("case", model, lambda: np.zeros(2), np.arange(4.0), 2), [3, 3])
        return len(calls)

    monkeypatch.setenv("PYDA_CACHE", str(tmp_path))
    assert (run(), run()) == (3, 3)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-3])
    assert (run(), run()) == (6, 6)
    monkeypatch.setenv("PYDA_CACHE", str(path / "folder"))
    with pytest.warns(RuntimeWarning, match="not kept"):
        assert run() == 9
