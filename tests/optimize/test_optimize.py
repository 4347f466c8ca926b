"""The quadratic model against plain linear algebra, and the promises of the outer loop."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pyda.optimize import (
    FixedDamping,
    LevenbergMarquardt,
    Quadratic,
    Status,
    TrustRegion,
    least_squares,
    minimize,
)

METRICS = {
    "identity": None,
    "diagonal": np.array([0.1, 1, 3, 20]),
    "diagonal with a zero": np.array([0.1, 0, 3, 20]),
    "tall": np.random.default_rng(1).normal(size=(7, 4)),
    "wide": np.random.default_rng(2).normal(size=(3, 4)),
}
each_metric = pytest.mark.parametrize("metric", METRICS.values(), ids=METRICS)
each_adaptive_rule = pytest.mark.parametrize(
    "make_rule", [LevenbergMarquardt, lambda: TrustRegion(10.0)], ids=["lm", "trust"]
)


def linear_problem(rank=4):
    rng = np.random.default_rng(0)
    return rng.normal(size=(9, rank)) @ rng.normal(size=(rank, 4)), rng.normal(size=9)


def as_matrix(metric):
    return np.eye(4) if metric is None else np.diag(metric) if metric.ndim == 1 else metric


@each_metric
@pytest.mark.parametrize("rank", [4, 2])
@pytest.mark.parametrize("damping", [1e-3, 1.0, 1e4])
def test_damped_step_solves_the_stacked_problem(metric, rank, damping):
    jacobian, residual = linear_problem(rank)
    matrix = as_matrix(metric)
    stacked = np.vstack([jacobian, math.sqrt(damping) * matrix])
    expected = -np.linalg.lstsq(stacked, np.pad(residual, (0, len(matrix))))[0]
    after = residual + jacobian @ expected

    step = Quadratic(jacobian, residual, metric).step(damping)

    assert_allclose(step.delta, expected, atol=1e-10)
    assert_allclose(step.reduction, (residual @ residual - after @ after) / 2, rtol=1e-8)
    assert_allclose(step.length, np.linalg.norm(matrix @ expected), rtol=1e-8)


@pytest.mark.parametrize("metric", [None, np.eye(4)])
@pytest.mark.parametrize("rank", [4, 2, 0])
def test_undamped_step_is_the_shortest_minimiser(metric, rank):
    jacobian, residual = linear_problem(rank)
    model = Quadratic(jacobian, residual, metric)
    expected = -np.linalg.lstsq(jacobian, residual)[0]
    assert_allclose(model.step(0).delta, expected, atol=1e-12)
    assert_allclose(model.remaining, np.sum((jacobian @ expected) ** 2) / 2)


@each_metric
def test_bounded_step_ends_on_the_boundary_unless_the_minimum_is_inside(metric):
    model = Quadratic(*linear_problem(), metric)
    full = model.step(0).length
    assert model.bounded_step(2 * full).damping == 0
    assert_allclose(model.step(model.curvature).length, full / 2)
    for fraction in (0.99, 0.1, 1e-6):
        delta = model.bounded_step(fraction * full).delta
        assert_allclose(np.linalg.norm(as_matrix(metric) @ delta), fraction * full, rtol=1e-7)


@dataclass(frozen=True)
class Place:
    x: float
    cost: float


class Line(Quadratic):
    """A model of a function of one variable, with whatever slope the test claims for it."""

    def __init__(self, function, slope, x):
        super().__init__([[slope]], [function(x)])
        self.function, self.x = function, x

    def trial(self, step):
        return place(self.function, self.x + step.delta[0])


def place(function, x):
    return Place(x, function(x) ** 2 / 2)


def descend(function, slope, x, rule, **settings):
    settings = {"max_iterations": 50, "tolerance": 1e-20} | settings
    return minimize(lambda p: Line(function, slope(p.x), p.x), place(function, x), rule, **settings)


def atan_slope(x):
    return 1 / (1 + x * x)


@pytest.mark.parametrize("make_rule", [LevenbergMarquardt, lambda: FixedDamping(0)])
def test_linear_problem_takes_one_step_and_one_to_confirm(make_rule):
    jacobian, offset = linear_problem()
    outcome = least_squares(
        lambda x: offset + jacobian @ x, lambda _: jacobian, np.zeros(4), make_rule()
    )
    assert outcome.status is Status.CONVERGED
    assert [record.trials for record in outcome.history] == [1, 1]
    assert_allclose(outcome.point.x, -np.linalg.lstsq(jacobian, offset)[0])


@each_adaptive_rule
def test_only_accepted_points_are_linearised(make_rule):
    linearised, seen = [], []

    def slope(x):
        linearised.append(x)
        return atan_slope(x)

    outcome = descend(math.atan, slope, 3.0, make_rule(), callback=lambda *call: seen.append(call))
    records, points = zip(*seen, strict=True)

    assert outcome.status is Status.CONVERGED
    assert records == outcome.history
    assert any(record.trials > 1 for record in records)
    assert linearised == [3.0, *(point.x for point in points[:-1])]
    assert all(later.cost <= earlier.cost for earlier, later in pairwise(records))


def test_diverging_gauss_newton_says_so_and_keeps_the_start():
    outcome = descend(math.atan, atan_slope, 2.0, FixedDamping(0), max_iterations=3)
    assert (outcome.status, outcome.point.x) == (Status.MAX_ITERATIONS, 2.0)
    assert "cost rose in 3" in outcome.message


def test_settling_above_an_earlier_cost_is_not_convergence():
    outcome = descend(
        lambda x: x if x > 0.5 else 7.0, lambda x: float(x > 0.5), 1.0, FixedDamping(0)
    )
    assert (outcome.status, outcome.point.x) == (Status.STALLED, 1.0)
    assert "not known to be a minimum" in outcome.message


@pytest.mark.parametrize("make_rule", [LevenbergMarquardt, FixedDamping])
def test_a_tiny_damped_step_is_not_convergence(make_rule):
    outcome = descend(lambda x: x, lambda _: 1.0, 1.0, make_rule(1e30), max_iterations=3)
    assert not outcome.status.success


@pytest.mark.parametrize("unusable", [math.nan, math.inf])
def test_fixed_damping_retries_an_unusable_trial_then_returns_to_its_value(unusable):
    outcome = descend(
        lambda x: math.log(x) if x > 0 else unusable, lambda x: 1 / x, 5.0, FixedDamping(0)
    )
    first, second, *_ = outcome.history
    assert (first.trials, second.damping) == (2, 0)
    assert outcome.point.x == pytest.approx(1)


@each_adaptive_rule
@pytest.mark.parametrize(
    ("allowed", "status"), [(None, "stalled"), (0.4, "stalled"), (0.6, "converged")]
)
def test_a_wrong_slope_stalls_unless_its_promise_is_allowed_for(make_rule, allowed, status):
    outcome = descend(lambda x: x, lambda _: -1.0, 1.0, make_rule(), stall_tolerance=allowed)
    assert (outcome.status, outcome.point.x) == (status, 1.0)
    assert [record.accepted for record in outcome.history] == [False]


def test_no_iterations_return_the_start():
    outcome = descend(math.atan, atan_slope, 2.0, LevenbergMarquardt(), max_iterations=0)
    assert (outcome.point.x, outcome.linearization, outcome.history) == (2.0, None, ())
    assert outcome.status is Status.MAX_ITERATIONS


def test_trust_radius_stops_at_its_maximum():
    outcome = descend(lambda x: x, lambda _: 1.0, 20.0, TrustRegion(1, max_radius=3))
    assert_allclose([record.step_length for record in outcome.history[:4]], [1, 2, 3, 3])


@each_adaptive_rule
def test_iterates_do_not_depend_on_the_units_of_the_parameters(make_rule):
    def costs(unit):
        outcome = least_squares(
            lambda x: [10 * (x[1] * unit - x[0] ** 2), 1 - x[0]],
            lambda x: [[-20 * x[0], 10 * unit], [-1, 0]],
            [-1.2, 1 / unit],
            make_rule(),
            max_iterations=6,
        )
        return [record.cost for record in outcome.history]

    assert_allclose(costs(1e-20), costs(1.0), rtol=1e-9)


def test_a_slope_that_fades_away_is_not_a_minimum():
    outcome = least_squares(
        lambda x: [x[0] - 1, 1e-30 + np.exp(x[1])],
        lambda x: [[1, 0], [0, np.exp(x[1])]],
        [0, 0],
        LevenbergMarquardt(),
    )
    assert not outcome.status.success


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: Quadratic([[1.0, math.nan]], [1.0]), r"jacobian\[0, 1\]"),
        (lambda: Quadratic([[1.0]], [1.0, 2.0]), "residual"),
        (lambda: Quadratic([[1.0]], [1.0], [1.0, 2.0]), "metric"),
        (lambda: FixedDamping(-1), "damping"),
        (lambda: TrustRegion(0), "radius"),
        (lambda: TrustRegion(2, max_radius=1), "max_radius"),
        (lambda: TrustRegion(1, shrink=1), "shrink"),
        (lambda: descend(math.atan, atan_slope, math.nan, FixedDamping(0)), "start"),
        (lambda: least_squares(np.sin, np.cos, [1.0], FixedDamping(0)), "jacobian"),
    ],
)
def test_bad_input_is_named(call, named):
    with pytest.raises(ValueError, match=named):
        call()
