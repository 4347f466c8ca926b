"""Each example runs as a user would run it, and its answer is checked by other means."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib import image
from numpy.testing import assert_allclose
from scipy.integrate import odeint
from scipy.linalg import expm
from scipy.optimize import least_squares

import pyda.cli

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def test_ode_parameters_finds_scipys_minimum():
    example = runpy.run_path(EXAMPLES / "ode_parameters.py")
    result, truth, counts = example["result"], example["truth"], example["counts"]

    def sir(people, _, infection, recovery):
        cases = infection * people[0] * people[1] / 10_000
        return -cases, cases - recovery * people[1]

    def residuals(logs):
        x = np.exp(logs)
        sick = odeint(sir, x[:2], [0, *counts], tuple(x[2:]), rtol=1e-11, atol=1e-11)[1:, 1]
        prior = (logs - np.log([10_000, 30, 0.3, 0.1])) / [0.01, 1, 0.5, 0.5]
        return np.concatenate([prior, (np.log(sick) - list(counts.values())) / 0.15])

    best = least_squares(residuals, truth, diff_step=1e-6)
    spread = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
    assert result.success
    assert_allclose(result.cost, best.cost, rtol=1e-5)
    assert_allclose((result.mean[0] - best.x) / spread, 0, atol=0.01)
    assert_allclose(result.spread[0], spread, rtol=0.01)
    assert np.all(np.abs(result.mean[0] - truth) < 3 * spread)


@pytest.fixture(scope="module")
def external_model(tmp_path_factory):
    """A copy of the example's folder, with its program compiled."""
    if not shutil.which("gfortran") and not os.environ.get("CI"):
        pytest.skip("the example needs gfortran")
    folder = tmp_path_factory.mktemp("example") / "external_model"
    shutil.copytree(EXAMPLES / "external_model", folder, ignore=shutil.ignore_patterns("*-runs"))
    subprocess.run(["gfortran", "-O2", "-o", "tracer", "tracer.f90"], cwd=folder, check=True)
    return folder


def tracer_matrix(duration):
    ahead = np.roll(np.eye(24), 1, axis=1)
    return expm(duration * (0.05 * (ahead - 2 * np.eye(24) + ahead.T) - (ahead - ahead.T) / 2))


def test_external_model_is_the_kalman_filter(external_model):
    example = runpy.run_path(external_model / "assimilate.py")
    mean, cov = example["ensemble"].mean(axis=0), np.cov(example["ensemble"].T)
    M, H = tracer_matrix(2), np.eye(24)[::8]
    for observation in example["observations"]:
        mean, cov = M @ mean, M @ cov @ M.T
        gain = cov @ H.T @ np.linalg.inv(H @ cov @ H.T + 0.05**2 * np.eye(3))
        mean, cov = mean + gain @ (observation.values - H @ mean), cov - gain @ H @ cov
    assert_allclose(example["result"].mean[-1], mean, atol=1e-8)
    assert_allclose(example["result"].spread[-1], np.sqrt(cov.diagonal()), atol=1e-8)
    assert rms(mean - example["truth"]) < rms(example["unaided"] - example["truth"]) / 4


def test_the_experiment_follows_the_exact_solution(external_model):
    assert pyda.cli.main(["run", str(external_model / "experiment.toml")]) == 0
    results = sorted(external_model.glob("experiment-runs/*/result.nc"))
    smoothed, filtered = (xr.load_dataset(path) for path in results)
    truth = filtered["truth"].values
    assert_allclose(truth[-1], tracer_matrix(12) @ truth[0], atol=1e-8)
    # The model is linear, so 4D-Var ends where the filter does.
    assert_allclose(smoothed["mean"][-1], filtered["mean"][-1], atol=1e-6)
    unaided = tracer_matrix(12) @ filtered["mean"].values[0]
    assert rms(filtered["mean"].values[-1] - truth[-1]) < rms(unaided - truth[-1]) / 3


def test_sea_temperature_is_the_local_kalman_update():
    example = runpy.run_path(EXAMPLES / "sea_temperature.py")
    past, estimate = example["past"].astype(float), example["estimate"]
    buoys, truth = example["buoys"].dropna(), example["truth"]
    at_buoys = past.sel(buoys[["latitude", "longitude"]].to_xarray()).values
    lat, lon = np.radians(buoys[["latitude", "longitude"]].to_numpy(float).T)
    Y, innovation = at_buoys - at_buoys.mean(axis=0), buoys["value"].values - at_buoys.mean(axis=0)

    for row, column in (9, 280), (0, 100), (12, 431), (17, 200):
        point = past[:, row, column]
        here = np.radians([float(point.latitude), float(point.longitude)])
        cosine = np.sin(lat) * np.sin(here[0])
        cosine += np.cos(lat) * np.cos(here[0]) * np.cos(lon - here[1])
        weights = pyda.GaspariCohn(4000)(6371 * np.arccos(cosine)) / 0.2**2
        precision = (len(Y) - 1) * np.eye(len(Y)) + Y * weights @ Y.T
        w = np.linalg.solve(precision, Y * weights @ innovation)
        expected = point.values.mean() + w @ (point.values - point.values.mean())
        assert_allclose(estimate[row, column], expected, atol=1e-3, equal_nan=False)
    assert np.array_equal(np.isnan(estimate), np.isnan(truth))
    assert rms(estimate - truth) < rms(past.mean("time") - truth) / 3


@pytest.fixture
def run_quick(spin_ups, tmp_path, monkeypatch):
    """Runs the small form of an example on another package's model, and checks its figure."""
    import jax

    def run(name):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(tmp_path / "map.png")])
        example = runpy.run_path(str(EXAMPLES / name))
        assert image.imread(tmp_path / "map.png").std() > 0.05
        return example["case"], example["result"]

    double = jax.config.jax_enable_x64
    yield run
    jax.config.update("jax_enable_x64", double)
    plt.close("all")


@pytest.mark.slow
def test_ocean_eddies_reaches_a_minimum_that_fits_the_statistics(run_quick):
    case, result = run_quick("ocean_eddies.py")
    count = result.innovations_by_name["altimeter"].used.sum()
    assert result.status == "converged"
    assert abs(2 * result.cost - count) < 4 * np.sqrt(2 * count)  # 2J is χ² with that many degrees
    before, after = (case.field_errors(run, "upper").mean() for run in (case.free_run, result))
    assert after < before / 2

    # The step is pyqg-jax's own: its run from the same start gives the same stream function.
    import jax
    import pyqg_jax as qg

    core = qg.qg_model.QGModel(nx=16, L=250e3, precision=qg.state.Precision.DOUBLE)
    stepped = qg.steppers.SteppedModel(core, qg.steppers.AB3Stepper(dt=7200.0))
    states, step = [stepped.create_initial_state(jax.random.key(1))], jax.jit(stepped.step_model)
    for _ in range(12):
        states.append(step(states[-1]))
    first, last = (core.get_full_state(states[k].state).p.ravel() * 1e-2 / 9.81 for k in (0, -1))
    assert rms(case.problem.model(first, 0, 1) - last) < 1e-9 * rms(last - first)


@pytest.mark.slow
def test_speedy_radiosondes_corrects_every_observed_field_in_single_precision(run_quick):
    case, result = run_quick("speedy_radiosondes.py")
    start = case.problem.start
    assert case.problem.model(case.truth[:1], start, start + 6).dtype == np.float32
    assert list(result.innovations_by_name) == ["u", "v", "T", "ps"]
    for name, seen in result.innovations_by_name.items():
        assert 0.6 < seen.chi2[1] < 1.6
        assert case.field_errors(result, name)[-1] < case.field_errors(case.free_run, name)[-1]
