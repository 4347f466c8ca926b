"""Local4DVar on models that are not local, against the Kalman smoother and the adjoint."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pyda
from cases import lorenz96
from pyda.experiments._global import HOUR, area_rms, radiosondes, scattered, unstable_jet
from pyda.localization._nodes import Nodes
from pyda.methods.var4d import _patch_search
from pyda.methods.var4d._roots import Hybrid, NodeLocalized
from pyda.methods.var4d._scales import Scales
from pyda.methods.variational._background import covariance_of

SIDE = 20
POINTS = np.indices((SIDE, SIDE)).reshape(2, -1).T
PLANE = pyda.Cartesian(POINTS, period=SIDE)


@dataclass
class RossbyWaves:
    """Linear waves on a mean flow, whose elliptic equation ties every point to every other."""

    locations = PLANE

    def __call__(self, states, t0, t1):
        k = 2 * np.pi * np.fft.fftfreq(SIDE)
        kx, ky = k[:, None], k[: SIDE // 2 + 1]
        frequency = 0.6 * kx + 0.3 * ky - 0.15 * kx / (kx**2 + ky**2 + 0.1)
        # A row at a time, so that its bits do not depend on the batch.
        spectra = (np.fft.rfft2(row.reshape(SIDE, SIDE)) for row in states)
        turn = np.exp(-1j * frequency * (t1 - t0))
        return np.array([np.fft.irfft2(turn * item).ravel() for item in spectra])


def waves(seed=0, times=4, **settings):
    rng = np.random.default_rng(seed)
    networks = [rng.choice(SIDE**2, 25, replace=False) for _ in range(times)]
    return pyda.experiments.twin(
        RossbyWaves(),
        np.zeros(SIDE**2),
        range(1, times + 1),
        prior_cov=pyda.StaticCovariance(PLANE, std=1.0, length_scale=2.0),
        observation_cov=0.04,
        operators=networks,
        rng=seed,
        **settings,
    )


def solve(problem, rng=0, **settings):
    return pyda.assimilate(problem, pyda.Local4DVar(**{"members": 40} | settings), rng)


def distance(found, exact):
    """Return how far the means lie apart, in the exact posterior's standard deviations."""
    return np.sqrt(np.mean(((found.mean - exact.mean) / exact.spread) ** 2))


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
@pytest.mark.parametrize("weak", [False, True])
def test_left_to_itself_it_finds_the_kalman_smoothers_answer(seed, weak):
    errors = pyda.StaticCovariance(PLANE, std=0.2, length_scale=2.0) if weak else None
    problem = waves(seed, model_error=errors).problem
    found, exact = solve(problem, seed), pyda.assimilate(problem, pyda.KalmanSmoother())
    assert (found.success, found.tangent) == (True, "patches")
    assert "patches" in found.message
    assert found.model_runs <= 220
    assert distance(found, exact) < 0.3
    assert np.mean(found.spread / exact.spread) == pytest.approx(1, abs=0.15)
    assert np.all(np.diff([record.cost for record in found.history]) <= 0)
    assert all(0.01 < record.tangent_error < 0.4 for record in found.history)


@pytest.mark.parametrize("budget", [46, 50, 60, 75, *map(slow, (110, 200))])
def test_a_budget_is_kept_and_used(budget):
    problem = waves().problem
    found = solve(problem, max_runs=budget)
    assert found.model_runs <= budget
    assert distance(found, pyda.assimilate(problem, pyda.KalmanSmoother())) < 1.5 - budget / 170


def test_the_tangent_passes_the_dot_product_test(monkeypatch):
    tangents, make = [], _patch_search.PatchTangent
    monkeypatch.setattr(
        _patch_search, "PatchTangent", lambda *a: tangents.append(make(*a)) or tangents[-1]
    )
    solve(waves(model_error=0.01).problem, tangent="patches", max_runs=100)
    rng = np.random.default_rng(0)
    controls, misfits = rng.standard_normal((3, 5 * SIDE**2)), rng.standard_normal((3, 100))
    assert len(tangents) == 3
    for tangent in tangents:
        products = tangent.forward(controls) @ misfits.T
        assert_allclose(
            controls @ tangent.backward(misfits).T, products, atol=1e-12 * products.max()
        )


@pytest.mark.slow
def test_the_same_bits_for_any_threads_or_workers_and_after_a_kill(tmp_path, monkeypatch):
    monkeypatch.setattr("pyda._driver._checkpoint._SAVE_EVERY", 0)
    problem, method = waves().problem, pyda.Local4DVar(members=20, window=2, max_runs=160)
    expected, threads = pyda.assimilate(problem, method, 0), pyda.get_threads()
    assert expected.tangent == "patches"

    def killed(states, t0, t1):
        if t1 == 4:
            raise KeyboardInterrupt
        return problem.model(states, t0, t1)

    with pytest.raises(KeyboardInterrupt):
        pyda.assimilate(replace(problem, model=killed), method, 0, checkpoint=tmp_path)
    try:
        pyda.set_threads(3)
        results = [pyda.assimilate(problem, method, 0, checkpoint=tmp_path)]
        with ThreadPoolExecutor(2) as pool:
            results.append(pyda.assimilate(problem, method, 0, executor=pool))
    finally:
        pyda.set_threads(threads)
    for result in results:
        assert_array_equal(result.mean, expected.mean)
        assert_array_equal(result.ensemble, expected.ensemble)
        assert (result.model_runs, result.message) == (expected.model_runs, expected.message)


def test_two_fields_in_very_different_units():
    def two(units):
        def model(states, t0, t1):
            a, b = (RossbyWaves()(part, t0, t1) for part in np.split(states / units, 2, axis=1))
            return np.hstack([0.8 * a + 0.6 * b, 0.8 * b - 0.6 * a]) * units

        places = pyda.Cartesian(np.tile(POINTS, (2, 1)), period=SIDE)
        cov = pyda.StaticCovariance(places, units, 2.0, variables=np.repeat([0, 1], SIDE**2))
        seen = [
            replace(item, values=item.values * units[0], cov=0.04 * units[0] ** 2)
            for item in waves().problem.observations
        ]
        problem = pyda.Problem(model, pyda.Gaussian(0 * units, cov), seen, locations=places)
        return solve(problem, max_runs=100).mean / units

    assert_allclose(two(np.repeat([1e9, 1e-9], SIDE**2)), two(np.ones(2 * SIDE**2)), atol=0.02)


@pytest.mark.slow
def test_an_ensemble_prior_with_land():
    case = waves()
    land = (POINTS < 4).all(axis=1)

    def ocean(states, t0, t1):
        return np.where(land, np.nan, RossbyWaves()(np.nan_to_num(states), t0, t1))

    members = np.where(land, np.nan, case.problem.prior.sample(40, 0))
    truth = [np.where(land, np.nan, case.truth[:1])]
    for time in range(4):
        truth.append(ocean(truth[-1], time, time + 1))
    seen = [
        replace(item, values=truth[int(item.time)][0, item.operator])
        for item in case.problem.observations
    ]
    problem = pyda.Problem(ocean, members, seen, locations=PLANE)
    found, unlocalized = solve(problem), pyda.assimilate(problem, pyda.EnKS4DVar(), 0)
    assert found.tangent == "patches"
    assert np.isnan(found.mean[:, land]).all()
    errors = [np.nanstd(result.mean - np.vstack(truth)) for result in (found, unlocalized)]
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize("weight", [1.0, 0.97])  # B has 25 times the errors' variance
@pytest.mark.slow
def test_cycled_windows_beat_the_letkf_with_an_honest_spread(weight):
    case = waves(times=12)
    found = solve(case.problem, window=4, ensemble_weight=weight, max_runs=300)
    letkf = pyda.assimilate(
        case.problem, pyda.LETKF(members=40, localization=pyda.GaspariCohn(10)), 0
    )
    assert found.tangent == "patches"
    assert case.rmse(found, after=4) < case.rmse(letkf, after=4)
    assert 1 / 1.6 < case.spread(found, after=4) / case.rmse(found, after=4) < 1.6


@pytest.mark.slow
def test_the_spread_keeps_up_with_the_error_over_many_windows():
    ratios = []
    for case in (waves(seed, times=40) for seed in range(3)):
        found = solve(case.problem, members=24, window=4, max_runs=600)
        ratios.append(case.spread(found, after=32) / case.rmse(found, after=32))
    assert 1 / 1.6 < np.mean(ratios) < 1.6


def test_a_local_model_gets_stencils_unless_patches_are_asked_for():
    cov = pyda.StaticCovariance(pyda.models.Lorenz96(200).locations, 0.1, 2.0)
    problem = lorenz96(0, n=200, cycles=4, prior_cov=cov, observation_cov=0.01).problem
    exact = pyda.assimilate(problem, pyda.Var4D())
    found, forced = solve(problem, members=24), solve(problem, members=24, tangent="patches")
    assert (found.tangent, forced.tangent) == ("stencils", "patches")
    assert "stencils" in found.message
    assert found.cost == pytest.approx(exact.cost, rel=1e-4)
    assert 0 < found.history[0].tangent_error < 0.05
    assert distance(forced, exact) < 0.3
    assert solve(waves().problem, tangent="stencils", max_iterations=1).tangent == "stencils"


class Modes(pyda.Covariance):
    """The singular covariance ``rows.T @ rows``."""

    def __init__(self, rows):
        self.rows, self.inverse, self.size = rows, np.linalg.pinv(rows), rows.shape[1]

    rank = property(lambda self: len(self.rows))
    variances = property(lambda self: np.square(self.rows).sum(axis=0))
    restrict = None

    def _root(self, vectors):
        return vectors @ self.rows

    def _root_transpose(self, vectors):
        return vectors @ self.rows.T

    def _whiten(self, vectors):
        return vectors @ self.inverse

    def _whiten_transpose(self, vectors):
        return vectors @ self.inverse.T


def with_modes(rank, times=4, where=1.0):
    """Return a twin whose prior has only `rank` smooth modes, which are zero outside `where`."""
    draws = waves().problem.prior.cov.sample(rank, 1) * where / np.sqrt(rank)
    networks = [item.operator for item in waves(times=times).problem.observations]
    settings = {"prior_cov": Modes(draws), "observation_cov": 0.04, "operators": networks}
    times = range(1, times + 1)
    return pyda.experiments.twin(RossbyWaves(), np.zeros(SIDE**2), times, rng=0, **settings)


@pytest.mark.parametrize("rank", [1, 2, 3, 12])
def test_a_prior_of_fewer_modes_than_members_is_solved_exactly(rank):
    problem = with_modes(rank).problem
    found = solve(problem, members=400, tangent="patches")
    exact = pyda.assimilate(problem, pyda.KalmanSmoother())
    assert found.success
    assert distance(found, exact) < 0.05
    assert_allclose(found.spread, exact.spread, rtol=4 / np.sqrt(2 * 400))  # sampling error


def test_errors_that_the_model_carries_out_of_the_static_range_are_kept():
    case = with_modes(60, times=12, where=POINTS[:, 0] < SIDE / 2)
    found = solve(case.problem, window=3, max_runs=400)
    assert found.cost < 1.5 * 12 * 25 / 2
    assert case.rmse(found, after=3) < 2 * case.spread(found, after=3)


def test_a_minimum_that_no_run_can_reach_is_no_success():
    problem = waves().problem

    def fragile(states, t0, t1):
        return np.where(
            abs(states).max(axis=1)[:, None] > 3.5, np.nan, problem.model(states, t0, t1)
        )

    seen = [replace(item, values=item.values + 6) for item in problem.observations]
    prior = pyda.Gaussian(0 * problem.prior.mean, problem.prior.cov)
    assert not solve(replace(problem, model=fragile, prior=prior, observations=seen)).success


def test_a_hybrid_is_refused_where_there_is_no_run():
    problem, method = waves().problem, pyda.Local4DVar(cov=1.0, ensemble_weight=0.5)
    with pytest.raises(ValueError, match="at one time, use Var3D"):
        pyda.analyze(problem.prior.sample(10, 0), problem.observations[0], method, PLANE)


def test_a_tangent_that_is_too_poor_is_no_success():
    order = np.random.default_rng(0).permutation(SIDE**2)
    problem = replace(waves().problem, model=lambda states, t0, t1: states[:, order])
    found = solve(problem, members=16, tangent="patches")
    assert not found.success
    assert "too poor to be trusted" in found.message
    assert "More members" in found.message


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tangent": "patch"}, "tangent must be"),
        ({"tangent": "patches", "reach": 2}, "go with neither"),
        ({"tangent": "stencils", "cov": 1.0}, "go with neither"),
        ({"tangent": "patches", "members": 4}, "at least 8 members"),
        ({"ensemble_weight": 2}, "at most 1"),
    ],
)
def test_settings_that_do_not_fit(settings, message):
    with pytest.raises(ValueError, match=message):
        solve(waves().problem, **settings)


@pytest.mark.parametrize("length", [1.5, 2.0, 3.0])
@pytest.mark.parametrize("form", ["object", "matrix", "ensemble"])
def test_the_correlation_length_is_found_from_any_form_of_b(length, form):
    places = pyda.Cartesian(np.indices((30, 30)).reshape(2, -1).T, period=30)
    cov = pyda.StaticCovariance(places, 1.0, length)
    if form == "matrix":
        cov = pyda.DenseCovariance(cov.apply(np.eye(900)) + 1e-6 * np.eye(900))
    elif form == "ensemble":
        cov = covariance_of(cov.sample(40, 0), None)
    assert Scales.of(cov, places).length == pytest.approx(length, rel=0.2)
    assert Scales.of(pyda.ScalarCovariance(1.0, 900), places).length == 0


def test_nodes_cover_the_sphere_evenly_though_its_grid_does_not():
    places = pyda.models.ShallowWater(21).locations
    nodes = Nodes(places, 1500, 700)
    assert len(nodes.nodes) == pytest.approx(4 * np.pi * 6371**2 / 1500**2, rel=0.25)
    assert_allclose(nodes.weights(2200, power=1).sum(axis=0), 1)
    assert places.distance(nodes.centres[nodes.cell_of_entry]).max() < 900
    assert nodes.area.sum() == pytest.approx(3 * len(nodes.centres))


def test_localization_on_nodes_is_the_schur_product_with_nearly_gaspari_cohn():
    ensemble = np.random.default_rng(0).standard_normal((5, SIDE**2))
    static = pyda.ScalarCovariance(2.0, SIDE**2)
    root = Hybrid([(0.75, NodeLocalized(ensemble, PLANE, 8.0, None)), (0.25, static)])
    B = root.root(root.root_transpose(np.eye(SIDE**2)))
    taper = pyda.GaspariCohn(8.0).weights(PLANE, PLANE).toarray()
    assert_allclose((B - 0.5 * np.eye(SIDE**2)) / (0.75 * np.cov(ensemble.T)), taper, atol=0.12)


@pytest.mark.slow
def test_on_the_sphere_it_nears_the_adjoints_minimum_and_stays_balanced_when_cycled():
    model, state = unstable_jet(21)
    case = radiosondes(model, state, *scattered(200, 0), 6 * HOUR * np.arange(1, 5), 0)
    found, exact = solve(case.problem), pyda.assimilate(case.problem, pyda.Var4D(max_iterations=3))
    errors = [area_rms(model, result.mean - case.truth).mean() for result in (found, exact)]
    assert (found.success, found.tangent) == (True, "patches")
    assert found.model_runs <= 220
    assert errors[0] < 1.25 * errors[1]
    assert 1 / 1.5 < area_rms(model, found.spread).mean() / errors[0] < 1.5

    cov, members = case.problem.prior.cov, case.problem.prior.sample(40, 0)
    hybrid = solve(replace(case.problem, prior=members), cov=cov, max_runs=100)
    increment = hybrid.mean[0] - members.mean(axis=0)
    assert_allclose(cov.root(cov.whiten(increment)), increment, atol=1e-6)
