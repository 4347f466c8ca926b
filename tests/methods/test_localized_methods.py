"""The localized methods: against dense formulas, and on the faults that users of others report."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pyda
from cases import lorenz96, random_covariance
from pyda import Cartesian, GaspariCohn, Observation, Spherical
from pyda.localization import Localizer
from pyda.methods.ensemble import _modulation, _schur

KINDS = [pyda.LETKF, pyda.EnKF, pyda.EnKS, pyda.EnPSAS, pyda.En3DVar]
every_kind = pytest.mark.parametrize("kind", KINDS)
RING = Cartesian(range(30), period=30)


def ensemble_of(n, members=8, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((members, n)) + 2 * rng.standard_normal((members, 1))


def increment(kind, taper, ensemble, seen, locations):
    analysis = pyda.analyze(ensemble, seen, kind(localization=taper), locations, rng=0)
    return (analysis - ensemble).mean(axis=0)


@pytest.mark.parametrize("kind", [*KINDS, pyda.EnKS4DVar])
def test_an_infinite_cutoff_is_the_global_method(kind):
    ensemble, seen = ensemble_of(30), Observation(0, np.ones(30), 0.5)
    local = pyda.analyze(ensemble, seen, kind(localization=GaspariCohn(np.inf)), RING, rng=0)
    plain = pyda.ETKF() if kind is pyda.LETKF else kind()
    assert_allclose(local, pyda.analyze(ensemble, seen, plain, rng=0), atol=1e-12)


@pytest.mark.parametrize("route", ["dense", "sparse", "correlated"])
def test_schur_methods_follow_the_dense_formulas(route, monkeypatch):
    if route == "sparse":
        monkeypatch.setattr(_schur, "_DENSE_SIZE", 0)
        monkeypatch.setattr(_schur, "_DENSE_SHARE", 2)
    rng, taper, ensemble = np.random.default_rng(1), GaspariCohn(7), ensemble_of(30)
    indices = rng.choice(30, 12)
    R = random_covariance(12, rng) if route == "correlated" else np.diag(rng.uniform(0.1, 1, 12))
    seen, H = Observation(0, rng.standard_normal(12), R, indices), np.eye(30)[indices]
    mean, P = ensemble.mean(axis=0), taper.weights(RING, RING).toarray() * np.cov(ensemble.T)
    expected = P @ H.T @ np.linalg.solve(H @ P @ H.T + R, seen.values - H @ mean)
    for kind in (pyda.EnKF, pyda.EnPSAS):
        assert_allclose(increment(kind, taper, ensemble, seen, RING), expected, atol=1e-9)

    W = np.linalg.inv(np.linalg.cholesky(R))
    d, V = np.linalg.eigh(W @ H @ P @ H.T @ W.T)
    gain = P @ H.T @ W.T @ (V / (1 + d + np.sqrt(1 + d))) @ V.T @ W
    analysis = pyda.analyze(ensemble, seen, pyda.EnPSAS(localization=taper), RING)
    assert_allclose(
        analysis - mean - expected, (ensemble - mean) @ (np.eye(30) - gain @ H).T, atol=1e-9
    )


def test_all_the_modes_give_the_schur_product_and_nine_tenths_nearly_so(monkeypatch):
    lat, lon, level = np.meshgrid([40, 45, 50], np.arange(0, 50, 5), [300, 500, 850])
    places = Spherical(lat.ravel(), lon.ravel(), level.ravel())
    taper, ensemble = GaspariCohn(2500, vertical=pyda.InverseQuadratic()), ensemble_of(90)
    seen = Observation(0, np.ones(9), 0.5, np.arange(3, 90, 10))
    exact = increment(pyda.EnPSAS, taper, ensemble, seen, places)

    def modulated(energy):
        return increment(
            lambda **given: pyda.En3DVar(energy=energy, **given), taper, ensemble, seen, places
        )

    assert_allclose(modulated(1.0), exact, atol=1e-7)
    assert np.linalg.norm(modulated(0.9) - exact) < 0.25 * np.linalg.norm(exact)


def test_modes_from_a_subset_of_a_fine_grid_still_give_the_taper():
    grid, taper = Cartesian(np.indices((60, 40)).reshape(2, -1).T), GaspariCohn(20)
    modes = _modulation.modes_of(Localizer(taper, grid), 0.99).at_state.horizontal
    assert modes.shape[1] < 200
    exact = taper.weights(grid[::50], grid).toarray()
    assert np.linalg.norm(modes[::50] @ modes.T - exact) < 0.1 * np.linalg.norm(exact)


@pytest.mark.parametrize("kind", [*KINDS, pyda.Var3D])
@pytest.mark.parametrize("vertical", [GaspariCohn(0.6), pyda.InverseQuadratic()])
def test_precise_observations_of_the_surface_and_of_levels_are_all_fitted(kind, vertical):
    places = Spherical([0] * 4, [0] * 4, [np.nan, 1000, 500, 200])
    method = kind(localization=GaspariCohn(1000, vertical=vertical))
    if kind is pyda.En3DVar:
        method = replace(method, energy=1)
    ensemble = 0.1 * ensemble_of(4, 30) + ensemble_of(1, 30, seed=1)
    analysis = pyda.analyze(ensemble, Observation(0, np.ones(4), 0.01), method, places, rng=0)
    assert_allclose(analysis.mean(axis=0), 1, atol=0.05)


@pytest.mark.parametrize("kind", [pyda.EnKF, pyda.EnPSAS, pyda.Var3D])
@pytest.mark.parametrize("taper", [pyda.Boxcar(4), GaspariCohn(45)])
def test_a_taper_that_would_make_the_gain_explode_is_refused(kind, taper):
    ensemble = ensemble_of(1) + 1e-3 * ensemble_of(30)
    with pytest.raises(ValueError, match="indefinite"):
        pyda.analyze(ensemble, Observation(0, np.ones(30), 1e-4), kind(localization=taper), RING)


@pytest.mark.parametrize("kind", [pyda.EnPSAS, pyda.En3DVar])
def test_a_nonlinear_operator_is_fitted_under_localization(kind):
    ensemble = 5 + 0.4 * ensemble_of(30)
    seen = Observation(0, np.full(10, 200.0), 1e-2, lambda x: x[:, ::3] ** 3, RING[::3])
    analysis = pyda.analyze(ensemble, seen, kind(localization=GaspariCohn(4)), RING)
    assert_allclose(analysis.mean(axis=0)[::3] ** 3, 200, atol=0.1)


def test_the_localized_smoother_moves_the_past_by_the_tapered_lagged_covariance():
    ensemble, taper = ensemble_of(30), GaspariCohn(6)
    seen = [Observation(1, [3.0], 0.5, [10])]
    problem = pyda.Problem(lambda x, *t: np.roll(x, 1, axis=1), ensemble, seen, locations=RING)
    result = pyda.assimilate(problem, pyda.EnKS(localization=taper), rng=0)
    P, mean = np.cov(ensemble.T), ensemble.mean(axis=0)
    gain = taper(RING.distance(RING[10])) * P[9] / (P[9, 9] + 0.5)
    assert_allclose(result.mean[0], mean + gain * (3 - mean[9]), atol=1e-12)


def test_a_localized_lag_is_the_smoother_stopped_that_much_later():
    problem, method = (
        lorenz96(0, cycles=6).problem,
        pyda.EnKS(members=8, localization=GaspariCohn(8)),
    )
    lagged = pyda.assimilate(problem, replace(method, lag=2), rng=0)
    shorter = pyda.assimilate(replace(problem, observations=problem.observations[:4]), method, 0)
    assert_allclose(lagged.mean[2], shorter.mean[2])


@pytest.mark.parametrize("kind", [*KINDS, pyda.EnKS4DVar])
@pytest.mark.slow
def test_with_few_members_it_tracks_where_the_global_method_diverges(kind):
    case = lorenz96(0, n=80, cycles=100)
    settings = {"members": 12, "inflation": 1.05}
    if kind in (pyda.EnKS4DVar, pyda.EnKS):
        settings |= {"lag": 3} if kind is pyda.EnKS else {"window": 0.1, "inflation": 1.1}
    local = pyda.assimilate(case.problem, kind(localization=GaspariCohn(10), **settings), rng=0)
    with pytest.warns(pyda.DivergenceWarning, match="has diverged"):
        plain = pyda.assimilate(
            case.problem, (pyda.ETKF if kind is pyda.LETKF else kind)(**settings), 0
        )
    assert local.success
    assert case.rmse(local, after=2) < 0.4
    assert case.rmse(plain, after=2) > 2


@pytest.mark.parametrize("model_error", [None, 1e-6, 1e-2])
def test_localized_enks4dvar_solves_a_window_of_a_state_far_larger_than_the_ensemble(model_error):
    settings = {"prior_cov": 0.25, "observation_cov": 0.04, "model_error": model_error}
    case = lorenz96(1, n=400, cycles=4, **settings)
    method = pyda.EnKS4DVar(members=20, localization=GaspariCohn(6))
    local = pyda.assimilate(case.problem, method, rng=0)
    plain = pyda.assimilate(case.problem, replace(method, localization=None), rng=0)
    assert local.success
    assert np.all(np.diff([record.cost for record in local.history]) <= 0)
    assert local.cost < plain.cost / 2
    assert case.rmse(local) < case.rmse(plain) / 3


@every_kind
@pytest.mark.parametrize("centre", [0, 180])
def test_longitudes_may_be_given_in_any_range_and_cross_any_meridian(kind, centre):
    def at(grid, observed):
        seen = Observation(0, [4.0], 0.5, np.eye(11)[[4]], Spherical([10], [observed]))
        return increment(kind, GaspariCohn(600), ensemble_of(11), seen, Spherical([10] * 11, grid))

    offsets = np.arange(-5, 6)
    expected = at(90 + offsets, 89)
    assert np.all(expected[3:8] != 0)
    for grid in (centre + offsets) % 360, (centre + offsets + 180) % 360 - 180:
        for observed in centre - 1, centre + 359 - 360 * bool(centre) * 2:
            assert_allclose(at(grid, observed), expected, atol=1e-9)


@every_kind
def test_an_observation_at_a_pole_reaches_every_longitude_alike(kind):
    places = Spherical([90] * 12 + [87] * 12, np.tile(np.arange(0, 360, 30), 2))
    ensemble = np.repeat(ensemble_of(2), 12, axis=1)
    moved = increment(kind, GaspariCohn(900), ensemble, Observation(0, [4.0], 0.5, [3]), places)
    assert np.all(np.abs(moved) > 0.01)
    assert_allclose(moved, np.repeat(moved[[0, 12]], 12), atol=1e-9)


@every_kind
def test_rolling_a_periodic_problem_rolls_its_answer(kind):
    ensemble, indices, values = ensemble_of(30), np.array([0, 1, 13, 29]), [1.0, 2, 3, 4]

    def rolled(by):
        seen = Observation(0, values, 0.5, (indices + by) % 30)
        method = kind(localization=GaspariCohn(7))
        return np.roll(pyda.analyze(np.roll(ensemble, by, 1), seen, method, RING, 0), -by, 1)

    assert_allclose(rolled(11), rolled(0), atol=1e-9)


@every_kind
@pytest.mark.parametrize(("cutoff", "count"), [(7, 40), (np.inf, 40), (np.inf, 5)])
def test_shuffled_observations_change_nothing(kind, cutoff, count):
    rng, ensemble = np.random.default_rng(3), ensemble_of(30)
    columns = rng.standard_normal(count), rng.choice([0.2, 1.0], count), rng.choice(30, count)
    method = kind(localization=GaspariCohn(cutoff))
    plain, shuffled = (
        pyda.analyze(ensemble, Observation(0, *(c[order] for c in columns)), method, RING, 0)
        for order in (np.arange(count), rng.permutation(count))
    )
    assert_allclose(shuffled, plain, atol=1e-9)


@every_kind
def test_an_unobserved_variable_is_updated_through_its_correlation(kind):
    first = ensemble_of(30)
    places, seen = Cartesian(np.tile(range(30), 2), 30), Observation(0, [4.0], 0.5, [7])
    moved = increment(kind, GaspariCohn(7), np.hstack([first, 5 - 2 * first]), seen, places)
    assert moved[7] > 1
    assert_allclose(moved[30:], -2 * moved[:30], atol=1e-9)


@every_kind
def test_a_surface_field_is_still_updated_under_vertical_localization(kind):
    places = Spherical([0] * 3, [0] * 3, [850, 200, np.nan])
    taper, ensemble = GaspariCohn(500, vertical=GaspariCohn(0.5)), np.repeat(ensemble_of(1), 3, 1)
    moved = increment(kind, taper, ensemble, Observation(0, [4.0], 0.5, [0]), places)
    assert moved[1] == pytest.approx(0, abs=1e-12)
    assert moved[2] > 0.7 * moved[0] > 0.7


@every_kind
@pytest.mark.parametrize("taper", [GaspariCohn(4.5), pyda.Boxcar(4.5), pyda.SOAR(2, 4.5)])
def test_nothing_moves_beyond_the_cutoff(kind, taper):
    ensemble, seen = ensemble_of(30), Observation(0, [4.0, 3.0], 0.5, [1, 2])
    analysis = pyda.analyze(ensemble, seen, kind(localization=taper), RING, rng=0)
    assert_array_equal(analysis[:, 7:27], ensemble[:, 7:27])
    assert np.all(analysis[:, [29, 5]] != ensemble[:, [29, 5]])


@every_kind
@pytest.mark.parametrize("count", [1600, pytest.param(5000, marks=pytest.mark.slow)])
def test_many_observations_at_one_spot_act_as_their_mean(kind, count):
    ensemble, values = ensemble_of(30), np.random.default_rng(0).normal(3, 10, count)
    many = Observation(0, values, 100.0, np.full(count, 4))
    one = Observation(0, [values.mean()], 100 / count, [4])
    method = kind(localization=GaspariCohn(7))
    found, expected = (pyda.analyze(ensemble, seen, method, RING, 0) for seen in (many, one))
    assert_allclose(found.mean(axis=0), expected.mean(axis=0), atol=1e-8)
    if not isinstance(method, pyda.EnKF):
        assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("kind", [*KINDS, pyda.EnKS4DVar])
def test_localization_is_never_silently_global(kind):
    ensemble, method = ensemble_of(30), kind(localization=GaspariCohn(5))
    with pytest.raises(ValueError, match="needs the locations of the state"):
        pyda.analyze(ensemble, Observation(0, [1.0], 1, [0]), method)
    with pytest.raises(ValueError, match="needs the locations of the observation"):
        pyda.analyze(ensemble, Observation(0, [1.0], 1, np.ones((1, 30))), method, RING)
    with pytest.raises(ValueError, match="one kind and period"):
        pyda.analyze(ensemble, Observation(0, [1.0], 1, [0], Spherical([0], [0])), method, RING)
    with pytest.raises(ValueError, match="locations has 29 places"):
        pyda.analyze(ensemble, Observation(0, [1.0], 1, [0]), method, RING[1:])
    with pytest.raises(TypeError, match="must be a taper"):
        kind(localization=5.0)
    for cutoff in (0, -1):
        with pytest.raises(ValueError, match="cutoff"):
            kind(localization=GaspariCohn(cutoff))


def test_letkf_refuses_what_it_cannot_localize():
    with pytest.raises(ValueError, match="needs a localization"):
        pyda.LETKF(localization=None)
    seen = Observation(0, [1.0, 2.0], [[1, 0.5], [0.5, 1]], [0, 1])
    with pytest.raises(ValueError, match="independent observation errors"):
        pyda.analyze(ensemble_of(30), seen, pyda.LETKF(localization=GaspariCohn(5)), RING)
