"""Local4DVar, given only a plain function, against 4D-Var by the adjoint."""

import re
from dataclasses import replace

import numpy as np
import pytest

import pyda
from cases import lorenz96, rk4
from pyda.experiments._cases import alternate_halves, on_attractor


def plain(problem):
    return replace(problem, model=problem.model.__call__)


def never_rises(result):
    return np.all(np.diff([record.cost for record in result.history]) <= 0)


@pytest.mark.parametrize("n", [400, 4000, pytest.param(40_000, marks=pytest.mark.slow)])
def test_24_members_match_the_adjoint_within_200_runs(n):
    case = alternate_halves(0, n)
    result = pyda.assimilate(plain(case.problem), pyda.Local4DVar(members=24), rng=0)
    adjoint = pyda.assimilate(case.problem, pyda.Var4D())
    assert result.status == "converged"
    assert result.model_runs <= 200
    assert case.rmse(result) == pytest.approx(case.rmse(adjoint), rel=0.01)
    assert result.cost == pytest.approx(adjoint.cost, rel=1e-4)
    assert case.spread(result) == pytest.approx(case.rmse(result), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_window_four_times_as_long(seed):
    case = alternate_halves(seed, times=33)
    result = pyda.assimilate(plain(case.problem), pyda.Local4DVar(members=24), rng=0)
    adjoint = pyda.assimilate(case.problem, pyda.Var4D())
    assert case.rmse(result) == pytest.approx(case.rmse(adjoint), rel=0.05)
    assert case.rmse(result) < 0.01


class AdvectionDiffusion:
    """A tracer in a fixed, sheared flow on a periodic grid. It is linear, so it has a matrix."""

    def __init__(self, side=24):
        y, x = np.indices((side, side))
        u, v = 1 + 0.5 * np.sin(2 * np.pi * y / side), 0.5 * np.cos(2 * np.pi * x / side)

        def tendency(c):
            east, west, north, south = (np.roll(c, s, a) for a in (2, 1) for s in (-1, 1))
            return (
                0.2 * (east + west + north + south - 4 * c)
                - (u * (east - west) + v * (north - south)) / 2
            )

        self.locations = pyda.Cartesian(np.column_stack([y.ravel(), x.ravel()]), period=side)
        self.matrix = rk4(tendency, np.eye(side**2).reshape(-1, side, side), 1.0, 4).reshape(
            side**2, -1
        )

    def __call__(self, states, t0, t1):
        return states @ self.matrix

    def tangent(self, state, perturbations, t0, t1):
        return perturbations @ self.matrix

    def adjoint(self, state, gradients, t0, t1):
        return gradients @ self.matrix.T


@pytest.mark.slow
def test_two_dimensions_with_64_members():
    model, rng = AdvectionDiffusion(), np.random.default_rng(0)
    cov = pyda.StaticCovariance(model.locations, std=1.0, length_scale=1.5)
    networks = [rng.choice(576, 100, replace=False) for _ in range(8)]
    case = pyda.experiments.twin(
        model,
        np.zeros(576),
        range(1, 9),
        prior_cov=cov,
        observation_cov=0.01,
        operators=networks,
        rng=0,
    )
    result = pyda.assimilate(plain(case.problem), pyda.Local4DVar(members=64), rng=0)
    assert result.success
    assert case.rmse(result) == pytest.approx(
        case.rmse(pyda.assimilate(case.problem, pyda.Var4D())), rel=0.05
    )


@pytest.mark.parametrize("located", [True, False])
def test_model_error_and_a_callable_operator(located):
    def operator(states):
        return states[:, ::2] * states[:, 1::2] / 4

    if located:
        operator.locations = pyda.Cartesian(np.arange(0.5, 240, 2), period=240)
    case = lorenz96(
        0, 240, 5, prior_cov=0.1, observation_cov=0.01, operator=operator, model_error=1e-3
    )
    result = pyda.assimilate(plain(case.problem), pyda.Local4DVar(members=24), rng=0)
    assert result.success
    assert result.cost == pytest.approx(pyda.assimilate(case.problem, pyda.Var4D()).cost, rel=1e-4)


def test_two_variables_in_different_units_at_each_point():
    ring, units = pyda.models.Lorenz96(150, dt=0.025), np.repeat([1e6, 1e-6], 150)

    def model(states, t0, t1):
        a, b = (ring(part, t0, t1) for part in np.split(states / units, 2, axis=1))
        return np.hstack([0.9 * a + 0.1 * b, 0.1 * a + 0.9 * b]) * units

    model.locations = pyda.Cartesian(np.tile(range(150), 2), period=150)
    start = np.hstack([on_attractor(ring, seed) for seed in (0, 1)]) * units
    settings = {"prior_cov": (0.1 * units) ** 2, "observation_cov": 1e8, "operator": range(150)}
    problem = pyda.experiments.twin(model, start, 0.05 * np.arange(1, 7), rng=0, **settings).problem
    exact = pyda.assimilate(problem, pyda.EnKS4DVar(members=301), rng=0)
    result = pyda.assimilate(problem, pyda.Local4DVar(members=48), rng=0)
    assert result.cost == pytest.approx(exact.cost, rel=1e-4)


def test_cycled_windows_track_the_truth():
    case = lorenz96(0, n=200, cycles=120)
    method = pyda.Local4DVar(members=24, window=0.2, inflation=1.08)
    result = pyda.assimilate(plain(case.problem), method, rng=0)
    assert result.success
    assert case.rmse(result, after=2) < 0.27
    assert 0.7 < case.spread(result, after=2) / case.rmse(result, after=2) < 1.5


def test_too_few_members_are_pointed_out_with_a_number_that_would_do():
    case = lorenz96(0, n=300, cycles=2, steps=6, prior_cov=0.01, observation_cov=1e-3)
    result = pyda.assimilate(plain(case.problem), pyda.Local4DVar(members=10), rng=0)
    assert not result.success
    assert never_rises(result)
    needed = int(re.search(r"not local enough.*About (\d+) members", result.message)[1])
    assert needed < 100
    enough = pyda.assimilate(plain(case.problem), pyda.Local4DVar(members=needed), rng=0)
    assert "not local enough" not in enough.message
    assert case.rmse(enough) == pytest.approx(
        case.rmse(pyda.assimilate(case.problem, pyda.Var4D())), rel=0.1
    )


def test_a_model_that_is_not_local_at_all_needs_a_member_for_each_entry():
    mixing = np.linalg.qr(np.random.default_rng(0).standard_normal((100, 100)))[0]
    problem = replace(lorenz96(0, n=100, cycles=3).problem, model=lambda x, t0, t1: x @ mixing)
    result = pyda.assimilate(problem, pyda.Local4DVar(members=24), rng=0)
    assert not result.success
    assert "About 100 members" in result.message
    assert never_rises(result)


def test_reach_is_used_as_given():
    problem = plain(alternate_halves(0).problem)
    assert pyda.assimilate(problem, pyda.Local4DVar(members=24, reach=8), rng=0).success
    assert (
        "Raise reach" in pyda.assimilate(problem, pyda.Local4DVar(members=24, reach=1), 0).message
    )
    with pytest.raises(ValueError, match=r"takes in up to 41 entries.*about 57"):
        pyda.assimilate(problem, pyda.Local4DVar(members=24, reach=20))
    with pytest.raises(ValueError, match="needs their locations"):
        pyda.assimilate(replace(problem, locations=None), pyda.Local4DVar(members=24))


@pytest.mark.slow
def test_the_spread_is_right_under_precise_observations():
    model, rng = AdvectionDiffusion(side=15), np.random.default_rng(0)
    networks = [rng.choice(225, 75, replace=False) for _ in range(3)]
    settings = {"prior_cov": 1.0, "observation_cov": 1e-6, "operators": networks}
    problem = pyda.experiments.twin(model, np.zeros(225), [1, 2, 3], rng=0, **settings).problem
    found = pyda.assimilate(problem, pyda.Var4D(members=40, inner_iterations=5000), rng=0)
    ratio = found.spread[0] / pyda.assimilate(problem, pyda.KalmanSmoother()).spread[0]
    assert np.median(ratio) == pytest.approx(1, abs=0.1)


def test_a_few_long_links_are_pointed_out():
    ring = pyda.models.Lorenz96(400, dt=0.025)

    def linked(states, t0, t1):
        return ring(states, t0, t1) + 0.3 * np.eye(400)[0] * states[:, 200:201]

    settings = {"prior_cov": 0.01, "observation_cov": 1e-4, "operator": range(0, 400, 3), "rng": 0}
    case = pyda.experiments.twin(linked, on_attractor(ring, 0), [0.05, 0.1, 0.15], **settings)
    result = pyda.assimilate(
        replace(case.problem, locations=ring.locations), pyda.Local4DVar(members=24), 0
    )
    assert int(re.search(r"in places by (\d+)%", result.message)[1]) > 10
