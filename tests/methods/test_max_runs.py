"""`max_runs` is never passed, and what it allows is a usable answer."""

import math
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pyda
from cases import KINDS, linear, lorenz96

pytestmark = pytest.mark.filterwarnings("ignore::pyda.DivergenceWarning")

N, STEPS, SPAN = 8, 4, 0.1
TAPER = pyda.GaspariCohn(3)
BUDGETED = [kind for kind in KINDS if hasattr(kind, "max_runs")]
METHODS = {kind.__name__: kind(members=10) for kind in BUDGETED} | {
    "no first pass": pyda.EnKS4DVar(members=10, first_pass=False),
    "few members": pyda.EnKS4DVar(members=6, first_pass=False),
    "published": pyda.EnKS4DVar(
        members=10, first_pass=False, sampled=True, damping=1.0, max_iterations=6
    ),
    "localized": pyda.EnKS4DVar(members=6, first_pass=False, localization=TAPER),
    "modulated": pyda.En4DVar(members=6, localization=TAPER),
    "outer loops": pyda.EnKF4D(members=10, max_iterations=5),
    "L-BFGS": pyda.Var4D(incremental=False, max_iterations=20),
}
WEAK = pyda.EnKS4DVar, pyda.Var4D, pyda.Local4DVar
every_budgeted = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


class Counting:
    """Lorenz-96, which counts its rows, and may round or be stopped."""

    def __init__(self, n=N, decimals=None, stop_after=math.inf):
        self.model, self.decimals, self.stop_after = pyda.models.Lorenz96(n), decimals, stop_after
        self.locations, self.rows = self.model.locations, 0

    def count(self, rows):
        self.rows += len(rows)
        if self.rows > self.stop_after:
            raise KeyboardInterrupt

    def __call__(self, states, t0, t1):
        self.count(states)
        states = self.model(states, t0, t1)
        return states if self.decimals is None else states.round(self.decimals)

    def tangent(self, state, rows, t0, t1):
        self.count(rows)
        return self.model.tangent(state, rows, t0, t1)

    def adjoint(self, state, rows, t0, t1):
        self.count(rows)
        return self.model.adjoint(state, rows, t0, t1)


def twin(n=N, weak=False):
    problem = lorenz96(0, n=n, cycles=STEPS, steps=2, observation_cov=0.25).problem
    return replace(problem, model_error=0.01) if weak else problem


def run(problem, method, budget, decimals=None, **options):
    """Return the result, having compared the model's own count with it and with the budget."""
    model = Counting(problem.n, decimals)
    method = replace(method, max_runs=budget)
    result = pyda.assimilate(replace(problem, model=model), method, 0, **options)
    whole = method.window is None or getattr(method, "shift", None)
    intervals = len(problem.times) - 1 if whole else round(method.window / SPAN)
    assert math.ceil(model.rows / intervals) == result.model_runs <= (budget or math.inf)
    return result


def advised(error):
    return int(re.search(r"about (\d+) runs", str(error))[1])


def least_budget(problem, method):
    model = Counting(problem.n)
    with pytest.raises(ValueError, match="max_runs is 1, but one iteration") as caught:
        pyda.assimilate(replace(problem, model=model), replace(method, max_runs=1), 0)
    assert model.rows == 0
    return advised(caught.value)


def assert_same(a, b):
    for name in "mean", "spread", "ensemble":
        assert_array_equal(getattr(a, name), getattr(b, name))
    assert (a.cost, a.model_runs, a.message) == (b.cost, b.model_runs, b.message)


def sweep(problem, method, decimals=None):
    free, least = run(problem, method, None, decimals), least_budget(problem, method)
    assert_same(run(problem, method, 20 * free.model_runs, decimals), free)
    most = max(free.model_runs, least + 3)
    for budget in sorted({*range(least, least + 3), *np.geomspace(least, most, 8).astype(int)}):
        try:
            result = run(problem, method, max(budget, least), decimals)
        except ValueError as error:
            if decimals is None:  # else the cost could not be known beforehand
                raise
            result = run(problem, method, advised(error), decimals)
        assert np.isfinite(result.mean).all()
        assert np.isfinite(result.ensemble).all()
        assert 0.4 < np.mean(result.spread) / np.mean(free.spread) < 2.5
        if "max_runs" in result.message:
            assert result.status == "max_iterations"
        elif result.success:  # which it may claim only for the answer that needs no budget
            assert_allclose(result.mean, free.mean, atol=0.05)


def test_every_4d_method_has_the_setting():
    assert {kind.__name__ for kind in BUDGETED} == {
        kind.__name__ for kind in KINDS if hasattr(kind, "window")
    }


@every_budgeted
@pytest.mark.parametrize(
    ("window", "decimals"),
    [
        (2 * SPAN, None),
        (None, 2),
        pytest.param(None, None, marks=pytest.mark.slow),
        pytest.param(2 * SPAN, 2, marks=pytest.mark.slow),
    ],
)
def test_no_budget_is_passed(method, window, decimals):
    for weak in [False, True][: 1 + isinstance(method, WEAK)]:
        sweep(twin(weak=weak), replace(method, window=window), decimals)


@pytest.mark.parametrize("decimals", [None, 2], ids=["smooth", "rounding"])
def test_sliding_windows_share_the_budget(decimals):
    sweep(twin(), pyda.IEnKS(members=10, window=2 * SPAN, shift=SPAN), decimals)


@pytest.mark.parametrize("method", [pyda.Var4D(members=4), pyda.Local4DVar(members=30)], ids=str)
@pytest.mark.slow
def test_a_large_state_keeps_runs_for_its_posterior(method):
    sweep(twin(n=210), method)


@pytest.mark.parametrize("kind", WEAK)
@pytest.mark.slow
def test_a_restart_may_be_cut_anywhere(kind):
    problem = lorenz96(1, n=N, cycles=20, steps=2, prior_cov=9.0).problem
    method = kind(members=10)
    free = run(problem, method, None)
    assert any(math.isnan(record.ratio) for record in free.history[1:])  # it does restart
    for budget in np.linspace(30, free.model_runs, 8).astype(int):
        result = run(problem, method, budget)
        assert result.cost == min(record.cost for record in result.history)
        assert np.isfinite(result.spread).all()


@pytest.mark.parametrize("name", ["no first pass", "Local4DVar", "Var4D", "IEnKS", "TR4DEnKF"])
def test_the_last_linearisation_is_not_wasted(name):
    problem, method = twin(), METHODS[name]
    least = least_budget(problem, method)
    first, more = (run(problem, method, least + extra) for extra in (0, 4))
    assert len(first.history) == 1
    assert "max_runs" in first.message
    if name != "Var4D":  # whose conjugate gradients can use any two runs
        assert_same(more, first)


@pytest.mark.parametrize("name", ["no first pass", "Local4DVar", "IEnKS", "En4DVar"])
def test_the_least_budget_solves_a_linear_problem(name):
    case = linear(0, members=10)
    with pytest.raises(ValueError, match="max_runs") as caught:
        pyda.assimilate(case.problem, replace(METHODS[name], max_runs=1), 0)
    method = replace(METHODS[name], max_runs=advised(caught.value))
    result, (mean, spread, _) = pyda.assimilate(case.problem, method, 0), case.exact()
    assert_allclose(result.mean, mean, atol=1e-6)
    assert_allclose(result.spread, spread, atol=1e-6)


@pytest.mark.parametrize("name", ["no first pass", "Local4DVar"])
def test_a_linearisation_that_is_cut_leaves_the_last_posterior(name, monkeypatch):
    problem, method = twin(), METHODS[name]
    least = least_budget(problem, method)
    expected = run(problem, method, least)
    monkeypatch.setattr(pyda.methods.core._runner.Runner, "require", lambda self, runs: None)
    result = run(problem, method, least + 5)
    assert result.model_runs > expected.model_runs
    assert_array_equal(result.spread, expected.spread)
    assert_array_equal(result.ensemble, expected.ensemble)


def test_each_window_gets_its_share():
    model, ends = Counting(), []
    method = pyda.Local4DVar(members=10, window=SPAN, max_runs=120, tolerance=0)

    def note(record, trajectory):
        ends.extend([0] * (record.iteration == 1))
        ends[-1] = model.rows

    pyda.assimilate(replace(twin(), model=model), method, 0, callback=note)
    assert len(ends) == STEPS
    for k, (before, after) in enumerate(zip([0, *ends], ends, strict=False)):
        assert 0 <= (120 - before) / (STEPS - k) - (after - before) < N + 2


@every_budgeted
def test_a_kill_or_an_executor_changes_no_bit(method, tmp_path):
    problem, method = twin(), replace(method, window=SPAN)
    method = replace(method, max_runs=least_budget(problem, method) + 23)
    expected = run(problem, method, method.max_runs)
    stopped = replace(problem, model=Counting(stop_after=0.7 * expected.model_runs))
    with pytest.raises(KeyboardInterrupt):
        pyda.assimilate(stopped, method, 0, checkpoint=tmp_path)
    problem = replace(problem, model=Counting())
    assert_same(pyda.assimilate(problem, method, 0, checkpoint=tmp_path), expected)
    with ThreadPoolExecutor(2) as pool:
        assert_same(pyda.assimilate(problem, method, 0, executor=pool), expected)


@pytest.mark.parametrize("kind", [pyda.IEnKS, pyda.EnKS4DVar, pyda.TR4DEnKF, pyda.ISM])
@pytest.mark.filterwarnings("ignore:Going on with")
def test_the_runs_before_a_member_is_dropped_count(kind):
    ensemble, rows = np.random.default_rng(0).standard_normal((8, 12)), []
    ensemble[5, 0] = 100

    def fragile(states, t0, t1):
        rows.append(len(states))
        return np.where(states[:, :1] > 50, np.nan, np.sin(states))

    seen = [pyda.Observation(time, np.ones(6), 0.1, range(6, 12)) for time in (1, 2)]
    problem = pyda.Problem(fragile, ensemble, seen)
    result = pyda.assimilate(problem, kind(max_runs=30), 0, on_failure="drop")
    assert math.ceil(sum(rows) / 2) == result.model_runs <= 30
    assert len(result.failures) == 1
    assert "max_runs" in result.message


@every_budgeted
@pytest.mark.filterwarnings("ignore:Not converged within max_iterations")
def test_a_window_of_one_time_needs_no_runs(method):
    ensemble = np.random.default_rng(0).standard_normal((method.members or 10, N))
    seen, places = pyda.Observation(values=np.ones(N), cov=1.0), Counting().locations
    free, held = (
        pyda.analyze(ensemble, seen, replace(method, max_runs=budget), locations=places, rng=0)
        for budget in (None, 1)
    )
    assert_array_equal(held, free)


@pytest.mark.parametrize("budget", [0, -5, 2.5, "many"])
def test_a_bad_budget_is_named(budget):
    with pytest.raises((TypeError, ValueError), match="max_runs"):
        pyda.EnKS4DVar(max_runs=budget)


def test_a_toml_file_sets_the_budget(tmp_path):
    (tmp_path / "twin.toml").write_text(
        'model = { name = "lorenz96" }\n'
        "prior = { std = 1 }\n"
        "observations = { interval = 0.05, count = 8, std = 1 }\n"
        'method = { name = "IEnKS", members = 20, window = 0.2, max_runs = 90 }\n'
    )
    (found,) = pyda.experiments.run(tmp_path / "twin.toml", tmp_path / "runs")
    assert found.scores["model_runs"] <= 90
    assert "max_runs" in found.message
