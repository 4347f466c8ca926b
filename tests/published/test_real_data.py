"""Other people's data and results."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pyda
from cases import lynx_and_hare, nile


def test_enks4dvar_fits_lynx_and_hare_from_the_vague_prior(data_dir):
    problem = lynx_and_hare(data_dir)
    results = [pyda.assimilate(problem, pyda.EnKS4DVar(members=40), seed) for seed in range(10)]
    fitted = [result for result in results if result.cost <= 18.37]
    assert len(fitted) >= 9
    for result in fitted:
        assert result.success
        best = [34.08, 5.906, 0.5512, 0.02781, 0.7838, 0.02339]
        assert_allclose(np.exp(result.mean[0]), best, rtol=1e-3)
        assert_allclose(result.spread[0], [0.089, 0.085, 0.109, 0.141, 0.104, 0.138], rtol=0.02)


@pytest.mark.parametrize("method", [pyda.KalmanSmoother(), pyda.EnKS4DVar(members=10)], ids=repr)
def test_the_nile_is_smoothed_as_by_durbin_and_koopman(data_dir, method):
    result = pyda.assimilate(nile(data_dir), method, rng=0)
    assert_allclose(result.mean[[0, 49, 99], 0], [1111.668, 834.763, 798.370], atol=1e-3)
    assert_allclose(result.spread[[0, 49, 99], 0] ** 2, [4032.16, 2326.76, 4032.16], atol=1e-2)


def pdaf_fields(folder, pattern):
    return np.array([np.loadtxt(path).ravel() for path in sorted(folder.glob(pattern))])


def pdaf_observation(path, time=None):
    field = np.loadtxt(path).ravel()
    return pyda.Observation(time, np.ma.masked_less_equal(field, -999), 0.25)


PDAF_GRID = pyda.Cartesian(np.indices((18, 36)).reshape(2, -1).T)


def pdaf_method(name, taper):
    inflation = 0.8**-0.5
    return (
        pyda.ETKF(inflation=inflation)
        if name == "etkf"
        else pyda.LETKF(inflation=inflation, localization=taper)
    )


@pytest.mark.parametrize("name", ["etkf", "letkf"])
def test_pdaf_offline_is_matched(data_dir, name):
    folder = data_dir / "pdaf/offline"
    forecast = pdaf_fields(folder, "input/ens_*")
    seen = pdaf_observation(folder / "input/obs.txt")
    analysis = pyda.analyze(forecast, seen, pdaf_method(name, pyda.Boxcar(5)), PDAF_GRID)
    assert_allclose(analysis, pdaf_fields(folder, f"{name}/ens_*"), rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", ["etkf", "letkf"])
@pytest.mark.parametrize("steps", [[9], [9, 18]])
def test_pdaf_online_is_matched(data_dir, name, steps):
    def model(states, t0, t1):
        return np.roll(states.reshape(-1, 18, 36), round(t1 - t0), axis=1).reshape(states.shape)

    folder = data_dir / "pdaf/online"
    seen = [pdaf_observation(folder / f"input/obs_step{step}.txt", step) for step in steps]
    problem = pyda.Problem(model, pdaf_fields(folder, "input/ens_*"), seen, locations=PDAF_GRID)
    result = pyda.assimilate(problem, pdaf_method(name, pyda.GaspariCohn(5)))
    expected = pdaf_fields(folder, f"{name}/ens_*_step{steps[-1]:02}_ana.txt")
    assert_allclose(result.ensemble, expected, rtol=0, atol=1e-12 if name == "etkf" else 1e-10)
