"""A checkpoint tells one model from another by what it computes, in any stored format."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, make_dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pyda
import released_cases as released
from pyda._driver import _checkpoint

STORED = Path(__file__).parents[1] / "stored"
ENSEMBLE = np.array([[6.0, 1.0], [8.0, 3.0], [10.0, -1.0], [7.0, 0.5]])
FILTER = pyda.ETKF(members=4)
RATE = 0.9


def solve(model, folder=None, method=FILTER, prior=ENSEMBLE, times=12, operator=(0,), **options):
    seen = [pyda.Observation(t, [5.0], 100.0, operator) for t in range(1, times + 1)]
    return pyda.assimilate(
        pyda.Problem(model, prior, seen), method, 0, checkpoint=folder, **options
    )


def decay(rate, during=range(99), stop_at=None):
    def model(states, t0, t1):
        if t1 == stop_at:
            raise KeyboardInterrupt
        states *= rate if t1 in during else 0.9
        return states

    return model


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_refused(model, folder, what="model", **options):
    before = contents(folder)
    with pytest.raises(ValueError, match=f"differs in its {what}"):
        solve(model, folder, **options)
    assert contents(folder) == before


@dataclass
class Forced:
    folder: Path
    calls: int = 0
    cache: dict = field(default_factory=dict)

    def __call__(self, states, t0, t1):
        self.calls += 1
        return states * self.cache.setdefault(t0, float((self.folder / "rate").read_text()))


@pytest.mark.parametrize(
    "make",
    [
        decay,
        released.Decay,
        lambda rate: released.Decay(rate).__call__,
        lambda rate: pyda.models.per_member(decay(rate)),
        lambda rate: decay(rate, during=[1]),
        lambda rate: decay(rate, during=[12]),
        lambda rate: decay(rate, during=[5, 6, 7]),
        lambda rate: lambda states, *_: (states * rate).astype(np.float32),
        lambda rate: lambda states, *_: (states * [0.9, rate]).tolist(),
        lambda rate: lambda states, *_: states * (0.9 + 1e-9 * rate),
        lambda rate: lambda states, *_: rate * states + states.mean(axis=0) / 20,
    ],
)
def test_another_model_is_refused_and_the_same_one_is_not(make, tmp_path):
    first = solve(make(0.9), tmp_path)
    assert_refused(make(0.1), tmp_path)
    assert_array_equal(solve(make(0.9), tmp_path).mean, first.mean)
    assert_array_equal(solve(make(0.1), tmp_path, same_model=True).mean, first.mean)


@dataclass
class Rained:
    rain: object
    buffer: np.ndarray = field(default_factory=lambda: np.zeros(4))

    def __call__(self, states, t0, t1):
        self.buffer += 1
        return 0.9 * states + self.rain[int(t0)]


@pytest.mark.parametrize(
    "make",
    [
        Rained,
        lambda rain: Rained(rain.tolist()).__call__,
        lambda rain: pyda.models.per_member(lambda x, t0, t1: 0.9 * x + rain[int(t0)]),
    ],
)
def test_a_forcing_that_differs_at_one_time(make, tmp_path):
    model = make(np.ones(40))
    first = solve(model, tmp_path, times=40)
    for day in range(40):
        assert_refused(make(np.ones(40) + np.eye(40)[day]), tmp_path, times=40)
    for same in model, make(np.ones(40)):
        assert_array_equal(solve(same, tmp_path, times=40).mean, first.mean)


def test_files_and_globals_count_but_counters_and_caches_do_not(tmp_path, monkeypatch):
    (tmp_path / "rate").write_text("0.9")
    model, folder = Forced(tmp_path), tmp_path / "run"
    first = solve(model, folder)
    assert model.calls == 12  # none is made for the checkpoint's sake
    assert_array_equal(solve(model, folder).mean, first.mean)
    assert model.calls == 12 + 5
    assert_array_equal(solve(lambda states, *_: RATE * states, folder).mean, first.mean)
    monkeypatch.setitem(globals(), "RATE", 0.1)
    assert_refused(lambda states, *_: RATE * states, folder)
    (tmp_path / "rate").write_text("0.1")
    assert_refused(Forced(tmp_path), folder)


@pytest.mark.parametrize("wrap", [lambda model: model, pyda.models.per_member])
@pytest.mark.parametrize("method", [pyda.KalmanFilter(), pyda.EnKS4DVar(members=4), FILTER])
def test_a_prior_mean_that_both_models_leave_alone(method, wrap, tmp_path):
    options = {"method": method, "prior": pyda.Gaussian([0.0, 0.0], 1.0), "times": 1}
    solve(wrap(decay(np.array([0.9, 0.9]))), tmp_path, **options)
    assert_refused(wrap(decay(np.array([0.9, 0.1]))), tmp_path, **options)


def test_land_an_executor_and_a_member_that_fails(tmp_path):
    def model(rate):
        return lambda states, *_: np.where(states[:, :1] > 9, np.nan, rate * states)

    prior = np.column_stack([ENSEMBLE, np.full(4, np.nan)])
    options = {"prior": prior, "times": 1, "on_failure": "drop"}
    with pytest.warns(RuntimeWarning, match="Going on with 3"):
        first = solve(model(0.9), tmp_path, **options)
    with ThreadPoolExecutor(2) as pool:
        assert_refused(model(0.1), tmp_path, executor=pool, **options)
        assert_array_equal(solve(model(0.9), tmp_path, executor=pool, **options).mean, first.mean)


@pytest.mark.parametrize("noise", [1e-15, 1e-9, 1e-2])
def test_a_model_that_does_not_repeat_itself(noise, tmp_path):
    def model(rate, seed):
        rng = np.random.default_rng(seed)
        return lambda states, *_: rate * states + rng.normal(0, noise, states.shape)

    assert_array_equal(solve(model(0.9, 0), tmp_path).mean, expected := solve(model(0.9, 0)).mean)
    for seed in range(20):
        assert_array_equal(solve(model(0.9, seed), tmp_path).mean, expected)
    assert_refused(model(0.8, 0), tmp_path)


def test_a_run_stopped_in_its_first_window(tmp_path, monkeypatch):
    monkeypatch.setattr(_checkpoint, "_WORTH_KEEPING", -1)
    with pytest.raises(KeyboardInterrupt):
        solve(decay(0.9, stop_at=6), tmp_path)
    assert_refused(decay(0.1), tmp_path)
    assert_refused(decay(0.1, during=[5]), tmp_path)
    assert_refused(lambda *_: 1 / 0, tmp_path, "model, which cannot repeat")
    # What differs only in times not yet reached gets its own answer.
    resumed, unbroken = (solve(decay(0.1, during=[9]), folder) for folder in (tmp_path, None))
    assert_array_equal(resumed.mean, unbroken.mean)
    assert resumed.model_runs == unbroken.model_runs


def test_a_model_that_was_vouched_for_is_the_runs_model_from_then_on(tmp_path, monkeypatch):
    monkeypatch.setattr(_checkpoint, "_SAVE_EVERY", -1)
    method = pyda.IEnKS(window=1)
    with pytest.raises(KeyboardInterrupt):
        solve(decay(0.9, stop_at=6), tmp_path, method)
    first = solve(decay(0.9001), tmp_path, method, same_model=True)
    assert_array_equal(solve(decay(0.9001), tmp_path, method).mean, first.mean)
    assert_refused(decay(0.9), tmp_path, method=method)


def test_a_finished_result_opens_where_the_model_cannot_run(tmp_path):
    first = solve(decay(0.9), tmp_path / "run")
    with pytest.warns(RuntimeWarning, match="model could not be checked.*FileNotFoundError"):
        assert_array_equal(solve(Forced(tmp_path), tmp_path / "run").mean, first.mean)


def test_an_edited_program_is_refused_unless_only_its_comments_changed(tmp_path):
    def program(rate, comment=""):
        script, log = tmp_path / "model.sh", tmp_path / "log"
        script.write_text(f"#{comment}\necho >> '{log}'; awk '{{ print {rate} * $1 }}' $1 > $2")
        log.write_text("")
        return pyda.models.Command(["sh", script, "{input}", "{output}"])

    first = solve(program(0.9), tmp_path / "run")
    assert_refused(program(0.1), tmp_path / "run")
    assert_array_equal(solve(program(0.9, "new"), tmp_path / "run").mean, first.mean)
    assert (tmp_path / "log").read_text().count("\n") == 6


@pytest.mark.parametrize("stop_at", [None, 6])
def test_another_operator_is_refused(stop_at, tmp_path, monkeypatch):
    def operator(gain):
        return lambda states: gain * states[:, :1]

    monkeypatch.setattr(_checkpoint, "_WORTH_KEEPING", -1)
    prior = pyda.Gaussian([0.0, 0.0], 1.0)
    try:
        solve(decay(0.9, stop_at=stop_at), tmp_path, prior=prior, operator=operator(1))
    except KeyboardInterrupt:
        assert stop_at
    assert_refused(decay(0.9), tmp_path, "observations", prior=prior, operator=operator(2))
    assert_array_equal(
        *(solve(decay(0.9), f, prior=prior, operator=operator(1)).mean for f in (tmp_path, None))
    )


@pytest.mark.parametrize("name", released.METHODS)
def test_checkpoints_of_format_1_open_whole(name, tmp_path):
    folder = shutil.copytree(STORED / f"checkpoint-1-{name}", tmp_path / "run")
    problem, method = released.problem(released.Decay()), released.METHODS[name]
    with pytest.raises(ValueError, match="differs in its model"):
        pyda.assimilate(replace(problem, model=decay(0.5)), method, 0, checkpoint=folder)
    expected = pyda.assimilate(problem, method, 0)
    for _ in range(2):
        found = pyda.assimilate(problem, method, 0, checkpoint=folder)
        for part in ("mean", "spread", "ensemble"):
            assert_allclose(getattr(found, part), getattr(expected, part), atol=1e-6)
        assert_allclose(found.innovations.chi2, expected.innovations.chi2, atol=1e-6)
        assert (found.status, bool(found.history)) == (expected.status, bool(expected.history))


def test_the_journal_of_format_1_shows_another_model(tmp_path):
    folder = shutil.copytree(STORED / "checkpoint-1-journal", tmp_path / "run")
    before = contents(folder)
    with pytest.raises(ValueError, match="differs in its model, which gives another forecast"):
        pyda.assimilate(released.problem(released.Decay(0.6)), pyda.ETKF(), 0, checkpoint=folder)
    assert contents(folder) == before


def test_a_later_release_may_change_defaults_and_add_fields(tmp_path, monkeypatch):
    def extended(kind, *fields):
        return make_dataclass(kind.__name__, fields, bases=(kind,), frozen=True, kw_only=True)

    old = shutil.copytree(STORED / "checkpoint-1-finished", tmp_path / "old")
    problem, method = released.problem(released.Decay()), released.METHODS["finished"]
    pyda.assimilate(problem, method, 0, checkpoint=tmp_path / "new")
    record = json.loads((tmp_path / "new/records.jsonl").read_text().splitlines()[0])
    assert "step_length" in record["outcomes"][0]["history"][0]
    for name in ("Iteration", "Verdict"):
        monkeypatch.setattr(
            _checkpoint, name, extended(getattr(_checkpoint, name), ("new", int, 7))
        )
    later = extended(pyda.EnKS4DVar, ("tau", float, 3e-3))(window=1)
    for folder in (old, tmp_path / "new"):
        assert pyda.assimilate(problem, later, 0, checkpoint=folder).history[0].new == 7
