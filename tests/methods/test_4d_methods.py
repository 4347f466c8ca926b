"""The window methods: exact on linear problems, and as published on Lorenz-96."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pyda
from cases import Affine, linear, lorenz96, random_covariance
from pyda.experiments._cases import alternate_halves, free_run

STRONG = [pyda.En4DVar, pyda.EnKF4D, pyda.IEnKS, pyda.POD4DEnKF, pyda.TR4DEnKF]
EITHER = [pyda.Var4D, pyda.Local4DVar]
EXACT = {"rtol": 0, "atol": 1e-8}


@pytest.mark.parametrize("loops", [1, 3])
@pytest.mark.parametrize("members", [None, 9], ids=["gaussian", "ensemble"])
@pytest.mark.parametrize(
    ("kind", "weak"), [(k, False) for k in STRONG + EITHER] + [(k, True) for k in EITHER]
)
def test_on_a_linear_problem_the_kalman_smoother_is_found(kind, weak, members, loops):
    case = linear(loops, weak=weak, members=members)
    result = pyda.assimilate(case.problem, kind(members=members or 5, max_iterations=loops), rng=0)
    mean, spread, last = case.exact()
    assert_allclose([result.mean, result.spread], [mean, spread], **EXACT)
    assert_allclose(np.cov(result.ensemble.T), last, **EXACT)
    assert result.cost == pytest.approx(case.cost(mean), abs=1e-8)
    assert result.success or loops == 1


@pytest.mark.parametrize("kind", STRONG + EITHER)
def test_cycled_windows_end_on_the_kalman_filter(kind):
    case = linear(4, steps=6, members=9)
    result = pyda.assimilate(case.problem, kind(window=2), rng=0)
    assert_allclose(result.mean[2::2], case.filtered()[0, 2::2], **EXACT)


@pytest.mark.parametrize("kind", [*STRONG, pyda.ISM])
def test_with_few_members_the_cost_is_the_true_j(kind):
    case = linear(0, n=12)
    result = pyda.assimilate(case.problem, kind(members=5), rng=0)
    assert result.cost == (None if kind is pyda.ISM else pytest.approx(case.cost(result.mean)))


@pytest.mark.parametrize("kind", [*STRONG, pyda.ISM, pyda.FGAT])
def test_model_error_is_never_silently_ignored(kind):
    with pytest.raises(ValueError, match=r"assumes a perfect model.*EnKS4DVar"):
        pyda.assimilate(linear(0, weak=True).problem, kind(members=5))


def test_without_an_adjoint_var4d_names_the_methods_that_need_none():
    problem = replace(linear(0).problem, model=lambda x, t0, t1: x)
    with pytest.raises(
        TypeError, match=r"needs the model's tangent and adjoint.*Local4DVar, EnKS4DVar"
    ):
        pyda.assimilate(problem, pyda.Var4D())


@pytest.mark.parametrize("model_error", [None, 0.01])
def test_both_forms_of_var4d_find_the_minimum_that_enks4dvar_does(model_error):
    settings = {"operator": lambda x: x[:, ::2] + x[:, ::2] ** 3 / 100, "model_error": model_error}
    problem = lorenz96(0, cycles=6, prior_cov=0.25, **settings).problem
    expected = pyda.assimilate(problem, pyda.EnKS4DVar(members=41, tolerance=1e-9), rng=0)
    for incremental in (True, False):
        result = pyda.assimilate(problem, pyda.Var4D(incremental=incremental, tolerance=1e-9))
        assert result.status == "converged"
        assert result.cost == pytest.approx(expected.cost, abs=1e-5)
        assert_allclose([result.mean, result.spread], [expected.mean, expected.spread], atol=2e-3)


@pytest.mark.parametrize("weak", [False, True])
def test_the_perturbed_solves_of_a_large_problem_give_the_posterior_spread(weak, monkeypatch):
    monkeypatch.setattr("pyda.methods.var4d._method._SMALL", 0)
    case = linear(2, weak=weak)
    result = pyda.assimilate(case.problem, pyda.Var4D(members=3000), rng=0)
    assert_allclose(result.spread, case.exact()[1], rtol=0.07)
    assert "spread needs members" in pyda.assimilate(case.problem, pyda.Var4D()).message


def test_fgat_is_3dvar_on_the_departures_from_the_trajectory():
    case = linear(3)
    x, observed = free_run(pyda.experiments.Twin(case.problem, None)), case.observed
    hessian = np.linalg.inv(case.B) + sum(H.T @ np.linalg.solve(R, H) for _, H, R, _ in observed)
    pull = sum(H.T @ np.linalg.solve(R, y - H @ x[i]) for i, H, R, y in observed)
    result = pyda.assimilate(case.problem, pyda.FGAT())
    assert_allclose(result.mean[0], x[0] + np.linalg.solve(hessian, pull), **EXACT)
    assert result.cost == pytest.approx(case.cost(result.mean))


@pytest.mark.parametrize("kind", [pyda.Var4D, pyda.FGAT])
def test_a_static_covariance_is_cycled(kind):
    case = lorenz96(0, cycles=100, prior_cov=0.2)
    result = pyda.assimilate(case.problem, kind(window=0.1))
    assert case.rmse(result, after=1) < (0.45 if kind is pyda.Var4D else 0.7)


def test_en4dvar_uses_the_localized_hybrid_covariance():
    rng, ring, taper = np.random.default_rng(2), pyda.Cartesian(range(20), 20), pyda.GaspariCohn(10)
    ensemble, static = rng.standard_normal((6, 20)), random_covariance(20, rng)
    indices = [[0, 3, 4, 15], [9, 10]]
    seen = [pyda.Observation(t, np.ones(len(i)), 0.5, i) for t, i in enumerate(indices, 1)]
    problem = pyda.Problem(lambda x, t0, t1: x, ensemble, seen, locations=ring)
    method = pyda.En4DVar(localization=taper, energy=1, cov=static, ensemble_weight=0.75)
    B = 0.25 * static + 0.75 * taper.weights(ring, ring).toarray() * np.cov(ensemble.T)
    H, mean = np.eye(20)[np.concatenate(indices)], ensemble.mean(axis=0)
    expected = mean + B @ H.T @ np.linalg.solve(H @ B @ H.T + np.eye(6) / 2, 1 - H @ mean)
    assert_allclose(pyda.assimilate(problem, method).mean[0], expected, atol=1e-7)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_localized_en4dvar_tracks_with_10_members_where_the_global_one_diverges(seed):
    case, method = lorenz96(seed, cycles=400), pyda.En4DVar(members=10, window=0.1, inflation=1.08)
    local = pyda.assimilate(case.problem, replace(method, localization=pyda.GaspariCohn(12)), seed)
    with pytest.warns(pyda.DivergenceWarning):
        plain = pyda.assimilate(case.problem, method, seed)
    assert case.rmse(local, after=5) < 0.35
    assert case.rmse(plain, after=5) > 2


@pytest.mark.parametrize(("window", "shift"), [(3, 1), (4, 2), (2, 2), (20, 1)])
def test_a_sliding_window_is_the_fixed_lag_smoother(window, shift):
    case = linear(5, steps=8, members=9)
    result = pyda.assimilate(case.problem, pyda.IEnKS(window=window, shift=shift))
    for i in range(9):
        mean, spread, _ = case.exact(up_to=(i + window) // shift * shift)
        assert_allclose([result.mean[i], result.spread[i]], [mean[i], spread[i]], **EXACT)


def test_a_longer_sliding_window_smooths_lorenz96_better():
    case = lorenz96(0, cycles=200)
    method = pyda.IEnKS(members=30, inflation=1.02, window=0.05, shift=0.05)
    short, long = (pyda.assimilate(case.problem, replace(method, window=w), 0) for w in (0.05, 0.4))
    assert case.rmse(long, after=2) < 0.75 * case.rmse(short, after=2)


def test_coordinate_search_comes_near_the_exact_subproblem():
    problem = alternate_halves(0).problem
    exact, searched = (
        pyda.assimilate(problem, pyda.ISM(members=20, subproblem=name), rng=0)
        for name in ("exact", "coordinate")
    )
    assert_allclose(searched.mean, exact.mean, atol=1e-3)


def test_pod_keeps_only_the_leading_modes():
    ensemble = np.array([[3.0, 3.1], [-3, -3.1], [0.1, -0.1], [-0.1, 0.1]])
    seen = pyda.Observation(0, [1.0, -1.0], 0.01)
    whole, cut = (pyda.analyze(ensemble, seen, pyda.POD4DEnKF(energy=e)).mean(0) for e in (1, 0.9))
    assert whole[0] - whole[1] > 1
    assert abs(cut[0] - cut[1]) < 0.01


def test_the_trust_radius_bounds_each_step():
    problem = alternate_halves(0).problem
    method = pyda.TR4DEnKF(members=20, radius=0.01, max_radius=100, max_iterations=1)
    step = pyda.assimilate(problem, method, rng=0).mean[0] - problem.prior.mean
    assert np.linalg.norm(step) == pytest.approx(0.01)


def test_tr4denkf_rejects_a_rise_in_j():
    problem = lorenz96(0, cycles=30, prior_cov=4.0).problem
    history = pyda.assimilate(problem, pyda.TR4DEnKF(members=45, max_iterations=15), 0).history
    assert not all(record.accepted for record in history)
    assert np.all(np.diff([record.cost for record in history]) <= 0)
    assert history[-1].cost < history[0].cost


@pytest.mark.slow
def test_the_reduced_methods_rank_and_score_as_expected_on_lorenz96():
    table = np.array([[75, 65, 64], [72, 58, 58], [65, 46, 44], [56, 34, 33]]) / 1000
    cases = [alternate_halves(seed) for seed in range(3)]
    background = np.mean([case.rmse(free_run(case)) for case in cases])
    found = np.array(
        [
            [
                np.mean(
                    [c.rmse(pyda.assimilate(c.problem, kind(members=members), 0)) for c in cases]
                )
                for kind in (pyda.POD4DEnKF, pyda.ISM, pyda.TR4DEnKF)
            ]
            for members in (10, 20, 40, 80)
        ]
    )
    assert np.all(found[:, 0] < background)
    assert np.all(found[:, 1:] < found[:, :1])
    assert np.all(np.diff(found, axis=0) < 0)
    assert np.all(found < 1.1 * table)


@pytest.mark.parametrize("kind", STRONG + EITHER)
@pytest.mark.parametrize(("n", "count", "variance"), [(30, 10, 1e-12), (210, 70, 0.01)])
def test_one_loop_is_exact_for_precise_observations_and_for_large_states(kind, n, count, variance):
    rng = np.random.default_rng(0)
    model, values = (
        Affine(np.linalg.qr(rng.standard_normal((n, n)))[0], 0),
        rng.standard_normal(count),
    )
    prior = pyda.Gaussian(np.zeros(n), rng.uniform(0.5, 2, n))
    problem = pyda.Problem(model, prior, [pyda.Observation(1, values, variance, range(count))])
    result = pyda.assimilate(problem, kind(members=n + 1, max_iterations=1), rng=0)
    assert_allclose(result.mean, pyda.assimilate(problem, pyda.KalmanSmoother()).mean, **EXACT)


@pytest.mark.parametrize("kind", [*STRONG, pyda.EnKS4DVar, pyda.Local4DVar])
@pytest.mark.filterwarnings("ignore::pyda.MisfitWarning")
def test_a_window_without_values_costs_nothing_and_counts_its_runs(kind):
    seen = [pyda.Observation(time, [np.nan], 1.0) for time in (1, 2)]
    result = pyda.assimilate(pyda.Problem(lambda x, *t: x, [[0.0], [1.0]], seen), kind(window=1))
    assert (result.cost, result.model_runs) == (0, 2 * 2)  # two members, over two windows
