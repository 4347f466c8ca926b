"""Experiments on real observations."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pyda
from pyda.cli import main
from runs_cases import stored, written

LOTKA_VOLTERRA = """
import numpy as np
from cases import rk4

def tendency(logs):
    hare, lynx, alpha, beta, gamma, delta = np.exp(logs).T
    return np.column_stack([alpha - beta * lynx, delta * hare - gamma, 0 * logs[:, 2:]])

def step(states, t0, t1):
    with np.errstate(all="ignore"):
        return rk4(tendency, states, t1 - t0, 20)
"""


def test_the_nile_is_smoothed_as_by_durbin_and_koopman(tmp_path, data_dir):
    text = f"""
    method = "KalmanSmoother"
    model = {{ name = "persistence" }}
    model_error = {{ cov = 1469.1 }}
    prior = {{ mean = 0, cov = 1e14 }}
    observations = {{ file = '{data_dir}/series/nile.csv', columns = ["volume"], cov = 15099 }}
    """
    assert main(["run", str(written(tmp_path, text))]) == 0
    run = pyda.experiments.load_run(tmp_path / "case-runs/kalmansmoother_seed=0")
    level = stored(run).sel(time=[1871, 1920, 1970], state=0)
    assert_allclose(level["mean"], [1111.668, 834.763, 798.370], atol=1e-3)
    assert_allclose(level["spread"] ** 2, [4032.16, 2326.76, 4032.16], atol=1e-2)


def test_lynx_and_hare_reach_their_minimum(tmp_path, data_dir):
    (tmp_path / "pelts.py").write_text(LOTKA_VOLTERRA)
    text = f"""
    model.function = "pelts:step"
    method = {{ name = "EnKS4DVar", members = 40 }}
    prior.mean = {np.log([10, 10, 1, 0.05, 1, 0.05]).tolist()}
    prior.std = [1, 1, 0.5, 1, 0.5, 1]
    [observations]
    file = '{data_dir}/series/hudson-bay-lynx-hare.csv'
    columns = {{ lynx = 1, hare = 0 }}
    transform = "log"
    std = 0.25
    """
    (run,) = pyda.experiments.run(written(tmp_path, text))
    assert run.scores["cost"] == pytest.approx(18.359, abs=2e-3)
    best = [34.08, 5.906, 0.5512, 0.02781, 0.7838, 0.02339]
    assert_allclose(np.exp(stored(run)["mean"][0]), best, rtol=1e-3)


CONSTANT = """
method = "KalmanFilter"
model = { name = "persistence" }
prior = { mean = [0, 0], std = 1e6 }
[observations]
file = "seen.csv"
"""
WIDE = 'columns = ["a", "b"]\nstd = 0.5\n'


@pytest.mark.parametrize(
    ("table", "settings"),
    [
        ("time,b,a\n0,4,1.5\n2,NA,2.5\n", WIDE),
        ("My gauges\n\nTime ; A ; B\n2;2,5;-999\n;;\n0;1,5;4\n", WIDE),
        ("day\ta\tb\n# early\n0\t1.5\t4\n2\t2.5\t-1\n", WIDE + 'time = "day"\nmissing = -1'),
        ("date,a,b\n2024-02-28,1.5,4\n2024-03-01,2.5,\n", WIDE + 'time_unit = "days"'),
        ("time,index,value,error\n2,0,2.5,0.5\n0,1,4,0.5\n0,0,1.5,0.5\n2,1,,\n", ""),
        ("t,index,value\n2,0,2.5\n0,1,4\n0,0,1.5\n", "cov = 0.25"),
    ],
)
def test_a_series_may_be_written_in_many_ways(tmp_path, table, settings):
    (tmp_path / "seen.csv").write_text(table, encoding="utf-16", newline="\r\n")
    dataset = stored(pyda.experiments.run(written(tmp_path, CONSTANT + settings))[0])
    assert dataset["time"].values.tolist() == [0, 2]
    assert_allclose(dataset["mean"][-1], [2, 4], rtol=1e-6)
    assert_allclose(dataset["spread"][-1], [0.5 / np.sqrt(2), 0.5], rtol=1e-3)


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        ("time,a,b\n0,1,2\n1,x,2\n", WIDE, "line 3: 'x' in column 'a' is not a number"),
        ("time,a,b\n0,1,2\n1,x,2\n", WIDE, "give missing = 'x'"),
        ("time,a,b\n0,1,2\n1,--decimal,2\n", WIDE, "line 3: '--decimal' in column 'a'"),
        ('time,a,b\n0,"1,234",2\n', WIDE, "decimal = ',' or decimal = '.'"),
        ("time,a,b\n0,1,2\n,1,2\n", WIDE, "line 3: 'time' has no time"),
        ("time,a,b\n0,1,2\n1,1", WIDE, "seems truncated"),
        ("time,a,b\n0,1,2\n1,0,2\n", WIDE + 'transform = "log"', "line 3: a value that is not"),
        ("date,a,b\n2024-02-28,1,2\n", WIDE, 'time_unit = "day"'),
        ("time,a,b\n0,,2\n", WIDE, "every value in the column 'a' is missing"),
        ("when,a,b\n0,1,2\n", WIDE, 'time = "NAME"'),
        ("time,flow\n0,1\n", 'columns = ["flwo"]\nstd = 1', "Did you mean 'flow'?"),
        ("time,flow\n0,1\n", "std = 1", "columns = { flow = 0 }"),
        ("time,index,value,error\n0,2,1,1\n", "", "line 2: the index must be"),
        ("time,index,value,error\n0,1,1,0\n", "", "line 2: the error must be"),
    ],
)
def test_a_faulty_series_is_explained(tmp_path, capsys, table, settings, message):
    (tmp_path / "seen.csv").write_text(table)
    assert main(["run", str(written(tmp_path, CONSTANT + settings))]) == 1
    assert message in capsys.readouterr().err


def test_runs_on_changed_data_are_not_pooled(tmp_path):
    path = written(tmp_path, CONSTANT + WIDE)
    for value in (1, 2):
        (tmp_path / "seen.csv").write_text(f"time,a,b\n0,{value},2\n")
        pyda.experiments.run(path, tmp_path / f"runs/{value}")
    with pytest.raises(FileExistsError, match=r"seen\.csv has changed"):
        pyda.experiments.run(path, tmp_path / "runs/1")
    assert pyda.experiments.compare(tmp_path / "runs")["runs"].tolist() == [1, 1]


def test_a_name_that_looks_like_a_formula_stays_text(tmp_path):
    (tmp_path / "seen.csv").write_text("time,a,b\n0,1,2\n")
    (tmp_path / "=1+1").write_text("time,a,b\n0,1,2\n")
    sweep = f"[sweep]\nobservations.file = {json.dumps(['seen.csv', '=1+1'])}"
    pyda.experiments.run(written(tmp_path, CONSTANT + WIDE + sweep))
    assert main(["compare", str(tmp_path), "--output", str(tmp_path / "table.csv")]) == 0
    assert ",'=1+1," in (tmp_path / "table.csv").read_text()


def test_radiosondes_are_assimilated_as_from_python(tmp_path, data_dir):
    sondes = data_dir / "stations/temp_20081208T12.csv"
    text = f"""
    model = {{ name = "shallow-water", truncation = 10, flow = "williamson-5" }}
    prior = {{ height_std = 100 }}
    method = {{ name = "ETKF", members = 20 }}
    [observations]
    file = '{sondes}'
    pressure = 500
    columns = {{ h = "z_m2s2" }}
    std = {{ h = 50 }}
    """
    with pytest.raises(ValueError, match="the units must differ"):
        pyda.experiments.run(written(tmp_path, text))
    (run,) = pyda.experiments.run(written(tmp_path, text + "scale = { h = 0.10197 }"))

    rows = pd.read_csv(sondes).query("pressure_hPa == 500").dropna(subset="z_m2s2")
    model, state = pyda.models.williamson(5, truncation=10)
    operator = pyda.models.Stations(model, rows["lat"], rows["lon"], ["h"])
    seen = pyda.Observation(0, rows["z_m2s2"] * 0.10197, 50.0**2, operator)
    prior = pyda.Gaussian(state, pyda.models.BalancedCovariance(model, 100))
    expected = pyda.assimilate(pyda.Problem(model, prior, seen), pyda.ETKF(members=20), rng=0)
    assert_allclose(stored(run)["mean"], expected.mean, atol=1e-8)
