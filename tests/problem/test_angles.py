"""Angles: where north lies makes no difference to any method."""

from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pyda
from cases import every_method
from pyda._base._circle import Circle

RNG = np.random.default_rng(5)
MEMBERS = [160, 5] + [3, 0.5] * RNG.standard_normal((12, 2))  # a heading, and its rate of turn
READINGS = np.array([166.0, 169, 176, 180, 184])
PLACES = pyda.Cartesian([0.0, 0.5])
TURNS = [180, 185, 200, 1000.5, -340]  # they put north at a reading, between two, and at the start


def circular(angles, period=360):
    return (angles + period / 2) % period - period / 2


@dataclass
class Vessel:
    """It keeps its heading within 360 of `start`, or counts whole turns if that is None."""

    start: float | None = 0.0

    def __call__(self, states, t0, t1):
        later = self.tangent(None, states, t0, t1)
        if self.start is not None:
            later[:, 0] = (later[:, 0] - self.start) % 360 + self.start
        return later

    def tangent(self, state, rows, t0, t1):
        return rows @ np.array([[1, 0], [t1 - t0, 1]])

    def adjoint(self, state, rows, t0, t1):
        return rows @ np.array([[1, t1 - t0], [0, 1]])


def voyage(turn=0.0, period=360, start=0.0, operator=(0,), **options):
    """Return the problem turned by `turn`, with all its headings wrapped if there is a period."""
    prior, readings = MEMBERS + np.array([turn, 0]), READINGS + turn
    if period and start is not None:
        prior[:, 0], readings = ((x - start) % 360 + start for x in (prior[:, 0], readings))
    seen = [
        pyda.Observation(t + 1, [y], 9.0, operator, PLACES[[0]], period=period)
        for t, y in enumerate(readings)
    ]
    model = Vessel(start if period else None)
    return pyda.Problem(model, prior, seen, locations=PLACES, **options)


def assert_turned(result, plain, turn, atol=1e-4):
    for name in ("mean", "ensemble"):
        difference = getattr(result, name) - getattr(plain, name) - [turn, 0]
        assert_allclose(circular(difference), 0, atol=atol)
    assert_allclose(result.spread, plain.spread, atol=atol)
    assert_allclose(result.innovations.bias, plain.innovations.bias, atol=atol)


@every_method()
def test_turning_every_angle_turns_the_answer(method):
    plain = pyda.assimilate(voyage(period=None), method, rng=0)
    for turn in TURNS:
        result = pyda.assimilate(voyage(turn), method, rng=0)
        assert_turned(result, plain, turn)
        for headings in result.mean[:, 0], result.ensemble[:, 0]:
            assert np.all((headings >= 0) & (headings <= 360))


@pytest.mark.parametrize(
    "method",
    [pyda.KalmanSmoother(), pyda.EnKS(), pyda.EnKS4DVar(), pyda.Var4D(), pyda.EnKS4DVar(window=2)],
    ids=repr,
)
def test_model_error_is_measured_the_short_way_round(method):
    plain = pyda.assimilate(voyage(period=None, model_error=[4, 0.01]), method, rng=0)
    for turn in np.arange(175, 201, 2.5):
        result = pyda.assimilate(voyage(turn, model_error=[4, 0.01]), method, rng=0)
        assert_turned(result, plain, turn, atol=1e-3)


def test_a_heading_across_north_is_the_mean_of_its_readings():
    readings = np.array([350.0, 358, 3, 9])
    seen = [pyda.Observation(t + 1, [y], cov=4.0, period=360) for t, y in enumerate(readings)]
    drift = lambda x, t0, t1: (x + 6 * (t1 - t0)) % 360  # noqa: E731
    result = pyda.assimilate(
        pyda.Problem(drift, pyda.Gaussian([346.0], 4.0), seen), pyda.KalmanFilter()
    )
    assert_allclose(result.mean[-1], np.mean([10, 8, 10, 9, 9]), atol=1e-6)
    assert_allclose(result.spread[-1], np.sqrt(4 / 5), atol=1e-6)


@pytest.mark.parametrize("start", [-180, None])
def test_results_keep_the_range_that_the_model_uses(start):
    turn = 10 if start else 190 + 720
    plain = pyda.assimilate(voyage(period=None), pyda.KalmanSmoother())
    result = pyda.assimilate(voyage(turn, start=start), pyda.KalmanSmoother())
    expected = plain.mean[:, 0] + turn
    assert_allclose(result.mean[:, 0], circular(expected) if start else expected, atol=1e-6)


def test_a_counter_that_rolls_over_observes_a_total_that_does_not():
    def filling(states, t0, t1):  # it depends on the whole total, and gains most of a period
        return 0.99 * states + 700

    truth = [900.0]
    for _ in range(5):
        truth.append(0.99 * truth[-1] + 700)
    results = [
        pyda.assimilate(
            pyda.Problem(
                filling,
                pyda.Gaussian([880.0], 900.0),
                [
                    pyda.Observation(t, [y % (period or np.inf)], 25.0, period=period)
                    for t, y in enumerate(truth)
                ],
            ),
            pyda.EnKS4DVar(members=5),
            rng=0,
        )
        for period in (None, 1000)
    ]
    assert_allclose(results[1].mean, results[0].mean, atol=1e-5)


@pytest.mark.parametrize(
    "operator",
    [
        np.array([[1.0, 0]]),
        lambda x: x[:, :1],
        lambda x: x[:, :1] % 360,
        lambda x: circular(x[:, :1]),
    ],
    ids=["matrix", "function", "wrapping", "signed"],
)
@pytest.mark.parametrize("method", [pyda.ETKF(), pyda.EnKS4DVar()], ids=repr)
def test_an_entry_is_known_for_an_angle_through_any_operator_that_follows_it(operator, method):
    plain = pyda.assimilate(voyage(period=None), method, rng=0)
    for turn in TURNS:
        assert_turned(pyda.assimilate(voyage(turn, operator=operator), method, rng=0), plain, turn)


@pytest.mark.parametrize("method", [pyda.KalmanFilter(), pyda.ETKF(), pyda.IEnKS()], ids=repr)
def test_a_bearing_from_positions_may_lie_on_the_cut(method):
    def track(angle):
        rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        bearing = lambda x: np.arctan2(x[:, 1:], x[:, :1])  # noqa: E731
        seen = [
            pyda.Observation(
                t, circular(np.array([y + angle]), 2 * np.pi), 1e-3, bearing, period=2 * np.pi
            )
            for t, y in enumerate([0.02, -0.03, 0.01])
        ]
        prior = ([10, 0] + (MEMBERS - MEMBERS.mean(axis=0)) * [0.3, 1]) @ rotation
        problem = pyda.Problem(lambda x, t0, t1: x, prior, seen)
        return pyda.assimilate(problem, method, rng=0).mean @ rotation.T

    assert_allclose(track(np.pi), track(0.0), atol=1e-4)


@pytest.mark.parametrize("method", [pyda.KalmanSmoother(), pyda.ETKF(), pyda.EnKS4DVar()], ids=repr)
def test_a_declared_angle_need_not_be_observed_and_reaches_the_model_in_range(method):
    def solve(turn, period):
        def sail(states, t0, t1):
            heading, distance = states.T
            if period:
                assert np.all((heading >= 0) & (heading <= 360))
            later = heading + 5 * (t1 - t0)
            gained = (t1 - t0) * np.cos(np.radians(heading - turn - 110))
            return np.column_stack([later % 360 if period else later, distance + gained])

        prior = MEMBERS + np.array([turn, 0])
        prior[:, 0] %= 360
        seen = [pyda.Observation(t, [4.9 + 0.5 * t], 0.04, [1]) for t in range(1, 5)]
        return pyda.assimilate(pyda.Problem(sail, prior, seen, period=period), method, rng=0)

    for turn in TURNS:
        assert_turned(solve(turn, [360, None]), solve(0, None), turn, atol=1e-3)
    assert_array_equal(solve(185, {0: 360}).mean, solve(185, [360, np.inf]).mean)


def test_one_observation_may_hold_angles_and_other_values_some_missing():
    def solve(turn, period):
        values = [[(y + turn) % 360, 400.0, np.nan] for y in READINGS]
        values[2][1] = np.nan
        seen = [
            pyda.Observation(t + 1, y, [9, 1e5, 1], [0, 1, 0], period=period)
            for t, y in enumerate(values)
        ]
        return pyda.assimilate(replace(voyage(turn), observations=seen), pyda.ETKF(), rng=0)

    assert_turned(solve(185, [360, None, 360]), solve(0, None), 185)


@pytest.mark.parametrize("period", [None, {1: 360}])
def test_angles_beside_land(period):
    wet = voyage(200)
    problem = pyda.Problem(
        lambda x, t0, t1: np.column_stack([x[:, 0], wet.model(x[:, 1:], t0, t1)]),
        np.column_stack([np.full(len(MEMBERS), np.nan), wet.prior]),
        [replace(item, operator=[1]) for item in wet.observations],
        period=period,
    )
    results = [pyda.assimilate(item, pyda.ETKF(), rng=0) for item in (problem, wet)]
    assert_allclose(results[0].mean[:, 1:], results[1].mean)


@pytest.mark.parametrize("method", [pyda.KalmanSmoother(), pyda.ETKF(), pyda.EnKS4DVar()], ids=repr)
@pytest.mark.parametrize("model_error", [None, [4, 0.01]])
def test_output_times_and_forecasts_cross_north(method, model_error):
    options = {"output_times": np.arange(0.25, 9, 0.5), "model_error": model_error}
    plain = pyda.assimilate(voyage(period=None, **options), method, rng=0)
    for turn in np.arange(160, 201, 4):
        result = pyda.assimilate(voyage(turn, **options), method, rng=0)
        assert_turned(result, plain, turn, atol=1e-3)
        assert np.all((result.mean[:, 0] >= 0) & (result.mean[:, 0] <= 360))


def test_a_checkpoint_resumes_with_its_angles_and_knows_their_period(tmp_path):
    def stop_late(record, trajectory):
        if trajectory[-1, 0] < 100:
            raise KeyboardInterrupt

    problem, method = voyage(185), pyda.EnKS4DVar(window=1)
    with pytest.raises(KeyboardInterrupt):
        pyda.assimilate(problem, method, rng=0, checkpoint=tmp_path, callback=stop_late)
    with pytest.raises(ValueError, match="period"):
        pyda.assimilate(voyage(185, period=720), method, rng=0, checkpoint=tmp_path)
    resumed = pyda.assimilate(problem, method, rng=0, checkpoint=tmp_path)
    assert_array_equal(resumed.mean, pyda.assimilate(problem, method, rng=0).mean)


def one_analysis(method, turn, period, form="indices", chunks=None):
    forecast = MEMBERS + np.array([turn, 0])
    forecast[:, 0] %= 360
    how = {
        "indices": {"operator": [0]},
        "function": {"operator": lambda x: x[:, :1] % 360},
        "predicted": {"predicted": forecast[:, :1]},
    }[form]
    seen = pyda.Observation(
        values=[(164 + turn) % 360], cov=4, locations=PLACES[[0]], period=period, **how
    )
    declared = {"period": [period, None]} if form == "predicted" else {}
    given = forecast if chunks is None else da.from_array(forecast, chunks)
    return np.asarray(pyda.analyze(given, seen, method, PLACES, rng=0, **declared))


@every_method()
@pytest.mark.parametrize("form", ["indices", "function", "predicted"])
def test_analyze_turns_with_its_angles(method, form):
    method = replace(method, inflation=1.1) if hasattr(method, "inflation") else method
    plain = one_analysis(method, 0, None, form)
    for turn in 197, 200:
        expected = (plain + np.array([turn, 0])) % 360
        assert_allclose(one_analysis(method, turn, 360, form), expected, atol=1e-4)


@pytest.mark.parametrize("form", ["indices", "function", "predicted"])
@pytest.mark.parametrize(
    "method", [pyda.ETKF(), pyda.LETKF(localization=pyda.GaspariCohn(3))], ids=repr
)
def test_a_chunked_ensemble_of_angles_is_analysed_as_one_in_memory(method, form):
    whole = one_analysis(method, 200, 360, form)
    assert_allclose(one_analysis(method, 200, 360, form, chunks=(5, 1)), whole, atol=1e-9)


@pytest.mark.parametrize("period", [0, -360, np.nan, [360, 360, 360], "360", {5: 360}])
def test_a_bad_period_is_named(period):
    with pytest.raises((ValueError, TypeError), match="period"):
        pyda.Observation(0, [1.0, 2.0], 1.0, period=period)
    with pytest.raises((ValueError, TypeError), match="period"):
        replace(voyage(), period=period)


@pytest.mark.parametrize("columns", [1, 60_000])  # in one block of members, and in several
@pytest.mark.parametrize(
    ("angles", "expected"),
    [([350, np.nan, 10, 715], [350, np.nan, 370, 355]), ([np.nan, 350, 20], [np.nan, -10, 20])],
)
def test_a_missing_angle_does_not_keep_the_others_apart(angles, expected, columns):
    members = np.tile(np.array(angles)[:, None], columns)
    Circle(360.0).gather(members)
    np.testing.assert_array_equal(members, np.tile(np.array(expected)[:, None], columns))
