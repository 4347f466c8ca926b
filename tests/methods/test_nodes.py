"""Localization on nodes, against dense solutions with the taper that the nodes imply."""

import numpy as np
import pytest

import pyda
from pyda._base import _memory
from pyda.localization._node_taper import NodeTaper
from pyda.methods.ensemble import _nodes

MEMBERS = 20
RNG = np.random.default_rng(0)
LAT, LON = np.degrees(np.arcsin(RNG.uniform(-1, 1, 300))), RNG.uniform(0, 360, 300)
LAT[:4] = 90, -90, 88, -85
LEVELS = RNG.choice([200.0, 500.0, 700.0, 1000.0], 300)
SPACES = {
    "ring": (pyda.GaspariCohn(21), pyda.Cartesian(np.arange(100), period=100)),
    "channel": (pyda.GaspariCohn(9), pyda.Cartesian(RNG.uniform(0, 20, (300, 2)), (20, None))),
    "box": (pyda.GaspariCohn(9), pyda.Cartesian(RNG.uniform(-9, 9, (300, 3)))),
    "sphere": (pyda.GaspariCohn(6000), pyda.Spherical(LAT, LON)),
    "levels": (
        pyda.GaspariCohn(9000, vertical=pyda.GaspariCohn(1)),
        pyda.Spherical(LAT, LON, LEVELS),
    ),
    "deep": (
        pyda.GaspariCohn(9000, vertical=pyda.InverseQuadratic()),
        pyda.Spherical(LAT, LON, LEVELS),
    ),
    "only vertical": (
        pyda.GaspariCohn(np.inf, vertical=pyda.GaspariCohn(300)),
        pyda.Spherical(LAT, LON, depth=LEVELS),
    ),
}
ONE_SOLVE = [pyda.En3DVar, pyda.En4DVar, pyda.EnKS]
ALL = [*ONE_SOLVE, pyda.EnKS4DVar]


def implied(taper, places, state=None):
    numbers, values = NodeTaper(taper, state or places).near(places)
    nodes = np.unique(numbers)
    psi = np.zeros((len(places), len(nodes)))
    np.add.at(psi, (np.arange(len(places))[:, None], np.searchsorted(nodes, numbers)), values)
    return psi @ psi.T


def smooth_members(taper, places, members=MEMBERS):
    values, vectors = np.linalg.eigh(implied(taper, places))
    draws = np.random.default_rng(1).normal(size=(members, len(places)))
    return 5 + draws * np.sqrt(np.maximum(values, 0)) @ vectors.T


def kalman(ensemble, rho, operator, values, variance):
    cov = rho * np.cov(ensemble.T)
    gain = np.linalg.solve(
        operator @ cov @ operator.T + variance * np.eye(len(values)), operator @ cov
    )
    mean = ensemble.mean(axis=0)
    return mean + (values - operator @ mean) @ gain, np.sqrt(np.diag(cov - gain.T @ operator @ cov))


def still(states, _t0, _t1):
    return states


def halving(states, _t0, _t1):
    return states / 2


@pytest.mark.parametrize("space", SPACES)
def test_the_implied_taper_is_close_to_the_given_one_and_ends_at_its_cutoff(space):
    taper, places = SPACES[space]
    rho, given = implied(taper, places), taper.weights(places, places).toarray()
    np.testing.assert_allclose(np.diag(rho), 1)
    assert np.abs(rho - given).max() < 0.1
    assert not rho[given == 0].any()


def column(**levels):
    (count,) = map(len, levels.values())
    return pyda.Spherical(np.zeros(count), np.zeros(count), **levels)


@pytest.mark.parametrize(
    ("vertical", "name", "own", "others"),
    [
        (pyda.InverseQuadratic(), "pressure", [850, 500, 200], np.geomspace(5, 1050, 40)),
        (pyda.InverseQuadratic(), "pressure", np.geomspace(25, 950, 8), np.geomspace(9, 999, 40)),
        (pyda.InverseQuadratic(50), "depth", np.geomspace(5, 5000, 20), np.linspace(0, 6000, 99)),
        (pyda.InverseQuadratic(99), "depth", RNG.exponential(700, 250), np.linspace(0, 6000, 50)),
    ],
    ids=["three levels", "eight levels", "stretched", "terrain"],
)
def test_a_vertical_taper_without_a_cutoff_holds_off_the_states_levels(vertical, name, own, others):
    taper, state = pyda.GaspariCohn(900, vertical=vertical), column(**{name: own})
    places = column(**{name: np.append(own, others)})
    errors = np.abs(implied(taper, places, state) - taper.weights(places, places).toarray())
    assert errors[: len(own)].max() < 0.1
    assert errors.max() < 0.3  # between two values that are both far from the state's levels


def test_a_vertical_taper_that_needs_hundreds_of_modes_is_an_obstacle():
    taper = pyda.GaspariCohn(900, vertical=pyda.InverseQuadratic(10))
    assert "too narrow" in NodeTaper(taper, column(depth=np.arange(0, 6000, 20))).obstacle


@pytest.mark.parametrize("kind", [pyda.En4DVar, pyda.EnKS])
@pytest.mark.parametrize("nodes", [True, False])
@pytest.mark.parametrize("vertical", [pyda.InverseQuadratic(), pyda.GaspariCohn(1.2)], ids=str)
def test_values_off_the_states_levels_are_weighted_by_their_distance(kind, nodes, vertical):
    taper, state = pyda.GaspariCohn(900, vertical=vertical), column(pressure=[850, 500, 200])
    ensemble = np.repeat(np.linspace(-1, 1, 10)[:, None], 3, axis=1)
    method = kind(localization=taper, nodes=nodes, **({} if nodes else _all_modes(kind)))
    for levels in [10], [100], [130, 1300], [320]:
        where, values = column(pressure=levels), np.ones(len(levels))
        seen = pyda.Observation(0, values, 1e-6, np.eye(3)[[0] * len(levels)], where)
        found = pyda.analyze(ensemble, seen, method, state, rng=0).mean(axis=0)
        weights = np.linalg.solve(taper.weights(where, where).toarray(), values)
        np.testing.assert_allclose(found, taper.weights(state, where) @ weights, atol=0.06)


def _all_modes(kind):
    return {"energy": 0.999} if hasattr(kind, "energy") else {}


@pytest.mark.parametrize("kind", [pyda.EnKS, pyda.EnKS4DVar])
@pytest.mark.parametrize("shared", [0, 1])
@pytest.mark.parametrize("variance", [1e-3, 1e-8])
def test_precise_values_leave_the_spread_that_the_localized_covariance_has(kind, shared, variance):
    taper, places = pyda.GaspariCohn(40), pyda.Cartesian(np.arange(400), period=400)
    rough = smooth_members(pyda.GaspariCohn(8), places, 13)
    ensemble = np.column_stack([rough[1:], np.linspace(0, 1, 12)])[:, : 400 + shared]
    seen = [pyda.Observation(1, rough[0, ::3] / 2, variance, np.arange(0, 400, 3))]
    problem = pyda.Problem(halving, ensemble, seen, locations=places.with_global(shared))
    once = {"max_iterations": 1, "first_pass": False} if kind is pyda.EnKS4DVar else {}
    found, by_pairs = (
        pyda.assimilate(problem, kind(localization=taper, nodes=nodes, **once), rng=0).spread
        for nodes in (True, False)
    )
    between = np.flatnonzero(np.arange(400) % 3)
    assert 0.8 < found[0, between].mean() / by_pairs[0, between].mean() < 1.2
    assert np.median(found[1, :400:3]) == pytest.approx(variance**0.5, rel=0.3)
    np.testing.assert_allclose(found[1], found[0] / 2, rtol=1e-3)


@pytest.mark.parametrize("most_dense", [0, 4000], ids=["iterated", "factored"])
@pytest.mark.parametrize("repeats", [1, 4], ids=["among values", "among weights"])
def test_several_fits_at_once_are_the_dense_solutions(most_dense, repeats, monkeypatch):
    monkeypatch.setattr(_nodes, "_MOST_DENSE", most_dense)
    (taper, places), rng = SPACES["ring"], np.random.default_rng(3)
    where = places[np.tile(np.arange(100), repeats)]
    root = _nodes.NodeRoot(NodeTaper(taper, places), where, 8, has_global=False)
    root.use(30 * rng.normal(size=(8, len(where))), None)
    assert (len(where) > root.size) == (repeats > 1)
    innovations, columns = rng.normal(size=(5, len(where))), root.times(np.eye(root.size))
    hessian = np.eye(root.size) + columns @ columns.T
    errors = root.fit(innovations) - np.linalg.solve(hessian, columns @ innovations.T).T
    assert np.einsum("ri,ij,rj->r", errors, hessian, errors).max() < (1e-12 if most_dense else 1e-2)


@pytest.mark.parametrize("kind", ONE_SOLVE)
@pytest.mark.parametrize("space", SPACES)
def test_one_analysis_has_the_dense_mean_and_about_its_spread(kind, space):
    taper, places = SPACES[space]
    ensemble, seen = smooth_members(taper, places), np.arange(0, len(places), 3)
    values = 5 + np.random.default_rng(2).normal(size=seen.size)
    observation = pyda.Observation(values=values, cov=0.5, operator=seen)
    found = pyda.analyze(ensemble, observation, kind(localization=taper, nodes=True), places, rng=0)
    mean, spread = kalman(ensemble, implied(taper, places), np.eye(len(places))[seen], values, 0.5)
    np.testing.assert_allclose(found.mean(axis=0), mean, atol=1e-3)
    assert 0.85 < np.mean(found.std(axis=0, ddof=1) / spread) < 1.15


@pytest.mark.parametrize("shared", [0, 1])
def test_a_window_with_more_values_than_weights_has_the_dense_solution(shared):
    taper, places = SPACES["ring"]
    ensemble, times = smooth_members(taper, places, 8), np.arange(1, 5)
    values = 5 / 2.0 ** times[:, None] + 0.1 * np.random.default_rng(2).normal(size=(4, 100))
    cov = implied(taper, places) * np.cov(ensemble.T)
    if shared:  # the part that a regression on the global entry explains is not tapered
        ensemble = np.column_stack([ensemble, ensemble[:, ::7].mean(axis=1)])
        full = np.cov(ensemble.T)
        explained = np.outer(full[-1], full[-1]) / full[-1, -1]
        cov = explained + np.pad(implied(taper, places), (0, 1)) * (full - explained)
    seen = [
        pyda.Observation(t, y, 1e-3, np.arange(100)) for t, y in zip(times, values, strict=True)
    ]
    problem = pyda.Problem(halving, ensemble, seen, locations=places.with_global(shared))
    result = pyda.assimilate(problem, pyda.En4DVar(localization=taper, nodes=True))
    operator = np.vstack([np.eye(100, 100 + shared) / 2**t for t in times])
    mean = ensemble.mean(axis=0)
    weights = np.linalg.solve(
        operator @ cov @ operator.T + 1e-3 * np.eye(400), values.ravel() - operator @ mean
    )
    expected = (mean + cov @ operator.T @ weights) / 2.0 ** np.arange(5)[:, None]
    np.testing.assert_allclose(result.mean, expected, atol=2e-3)


def test_a_hybrid_adds_its_static_part():
    taper, places = SPACES["ring"]
    ensemble, values = smooth_members(taper, places), np.full(25, 5.5)
    seen = pyda.Observation(values=values, cov=0.5, operator=np.arange(0, 100, 4))
    method = pyda.En4DVar(localization=taper, nodes=True, cov=2.0, ensemble_weight=0.75)
    rho = 0.75 * implied(taper, places) + np.diag(0.5 / ensemble.var(axis=0, ddof=1))
    expected = kalman(ensemble, rho, np.eye(100)[::4], values, 0.5)[0]
    np.testing.assert_allclose(pyda.analyze(ensemble, seen, method, places).mean(0), expected, 1e-5)


@pytest.mark.parametrize("kind", [pyda.EnKS, pyda.EnKS4DVar])
def test_the_smoothers_carry_an_analysis_back(kind):
    taper, places = SPACES["ring"]
    ensemble = smooth_members(taper, places)
    values = smooth_members(taper, places, 21)[-1, ::2] / 2
    seen = [pyda.Observation(1, values, 0.1, np.arange(0, 100, 2))]
    problem = pyda.Problem(halving, ensemble, seen, locations=places)
    result = pyda.assimilate(problem, kind(localization=taper, nodes=True), rng=0)
    rho = implied(taper, places)
    mean, spread = kalman(ensemble, rho, np.eye(100)[::2] / 2, values, 0.1)
    np.testing.assert_allclose(result.mean, [mean, mean / 2], atol=0.02)
    assert 0.85 < np.mean(result.spread[0] / spread) < 1.15
    if kind is pyda.EnKS4DVar:
        cov = (0.99 * rho + 0.01 * np.eye(100)) * np.cov(ensemble.T)
        step, misfit = result.mean[0] - ensemble.mean(axis=0), result.mean[1, ::2] - values
        cost = step @ np.linalg.solve(cov, step) + misfit @ misfit / 0.1
        assert result.cost == pytest.approx(cost / 2, rel=1e-4)


@pytest.mark.parametrize("model_error", [None, 0.01])
def test_enks4dvar_on_nodes_is_as_accurate_as_with_schur_products(model_error):
    model = pyda.models.Lorenz96(n=120)
    start = model(8 + np.random.default_rng(0).normal(size=120), 0, 5)
    case = pyda.experiments.twin(
        model,
        start,
        [0.05, 0.1, 0.15],
        prior_cov=0.25,
        observation_cov=0.1,
        model_error=model_error,
        rng=0,
    )
    on_nodes, by_pairs = (
        case.rmse(pyda.assimilate(case.problem, method, rng=0), after=0)
        for nodes in (True, False)
        for method in [pyda.EnKS4DVar(members=20, localization=pyda.GaspariCohn(10), nodes=nodes)]
    )
    assert on_nodes < 1.1 * by_pairs


@pytest.mark.parametrize("kind", ALL)
def test_known_entries_land_and_entries_out_of_reach_stay(kind):
    taper, places = SPACES["ring"]
    ensemble = smooth_members(taper, places)
    ensemble[:, 12], ensemble[:, 14] = 0.1, np.nan
    seen = [pyda.Observation(1, [6.0, 4.0], 0.5, [10, 16])]
    problem = pyda.Problem(still, ensemble, seen, locations=places)
    result = pyda.assimilate(problem, kind(localization=taper, nodes=True), rng=0)
    np.testing.assert_allclose(result.ensemble[:, 12], 0.1, rtol=1e-14)
    assert np.isnan(result.mean[:, 14]).all()
    np.testing.assert_allclose(result.mean[-1, 38:88], ensemble.mean(axis=0)[38:88], atol=1e-9)
    assert abs(result.mean[-1, 10] - ensemble[:, 10].mean()) > 0.1


@pytest.mark.parametrize("kind", [pyda.En3DVar, pyda.En4DVar, pyda.EnKS])
def test_a_function_between_the_entries_is_a_matrix_there(kind):
    taper, places = SPACES["ring"]
    ensemble, where = smooth_members(taper, places), pyda.Cartesian([30.5, 99.5], period=100)
    operator = (np.eye(100)[[30, 99]] + np.eye(100)[[31, 0]]) / 2
    seen = pyda.Observation(
        values=[6.0, 4.0], cov=0.5, operator=lambda x: x @ operator.T, locations=where
    )
    found = pyda.analyze(ensemble, seen, kind(localization=taper, nodes=True), places, rng=0)
    joined = np.hstack([ensemble, ensemble @ operator.T])
    rho = implied(taper, pyda.localization.Locations.concatenate([places, where]))
    expected = kalman(joined, rho, np.eye(102)[100:], np.array([6.0, 4.0]), 0.5)[0]
    # En3DVar iterates on the function itself, which sees ψ at the entries and not between them.
    close = 1e-2 if kind is pyda.En3DVar else 1e-4
    np.testing.assert_allclose(found.mean(axis=0), expected[:100], atol=close)


def test_very_precise_values_are_fitted_without_disturbing_the_rest():
    taper, places = SPACES["channel"]
    ensemble, values = smooth_members(taper, places), np.linspace(4, 6, 10)
    seen = pyda.Observation(values=values, cov=1e-10, operator=np.arange(10))
    found = pyda.analyze(ensemble, seen, pyda.EnKS(localization=taper, nodes=True), places)
    expected = kalman(ensemble, implied(taper, places), np.eye(300)[:10], values, 1e-10)[0]
    np.testing.assert_allclose(found.mean(axis=0), expected, atol=1e-4)


def test_a_solve_that_is_cut_short_warns(monkeypatch):
    monkeypatch.setattr(_nodes, "_MOST_ITERATIONS", 2)
    monkeypatch.setattr(_nodes, "_MOST_DENSE", 10)
    taper, places = SPACES["ring"]
    seen, method = (
        pyda.Observation(values=np.full(100, 5.0), cov=1.0),
        pyda.EnKS(localization=taper, nodes=True),
    )
    with pytest.warns(RuntimeWarning, match="did not converge"):
        pyda.analyze(smooth_members(taper, places), seen, method, places)


def plane(side, members=8):
    rng = np.random.default_rng(0)
    places = pyda.Cartesian(np.indices((side, side)).reshape(2, -1).T)
    seen = np.arange(0, side**2, 7)
    observations = [pyda.Observation(1, rng.normal(size=seen.size), 1.0, seen)]
    return pyda.Problem(still, rng.normal(size=(members, side**2)), observations, locations=places)


@pytest.mark.parametrize("kind", ALL)
def test_nodes_are_the_default_of_large_states_with_the_same_bits_on_any_threads(kind):
    def mean(side, threads, **nodes):
        before, once = pyda.get_threads(), {"max_iterations": 2} if kind is pyda.EnKS4DVar else {}
        pyda.set_threads(threads)
        try:
            method = kind(localization=pyda.GaspariCohn(10), **once, **nodes)
            return pyda.assimilate(plane(side), method, rng=0).ensemble
        finally:
            pyda.set_threads(before)

    assert np.array_equal(mean(72, 2), mean(72, 1, nodes=True))
    assert np.array_equal(mean(12, 1), mean(12, 1, nodes=False))


@pytest.mark.parametrize(
    ("taper", "cov", "reason"),
    [
        (pyda.Boxcar(5), 1.0, "shape of Boxcar"),
        (pyda.GaspariCohn(99), 1.0, "half way round"),
        (pyda.GaspariCohn(5), [[1, 0.5], [0.5, 1]], "not diagonal"),
    ],
)
def test_where_nodes_cannot_serve_they_are_refused_or_passed_over(taper, cov, reason, monkeypatch):
    places = SPACES["ring"][1]
    ensemble = smooth_members(*SPACES["ring"])
    seen = pyda.Observation(values=[5.0, 6.0], cov=cov, operator=[3, 50])

    def analysis(nodes):
        return pyda.analyze(
            ensemble, seen, pyda.EnKS(localization=taper, nodes=nodes), places, rng=0
        )

    with pytest.raises(ValueError, match=f"nodes=True cannot be used.*{reason}"):
        analysis(True)
    monkeypatch.setattr(_nodes, "LARGE", 10)
    assert np.array_equal(analysis(None), analysis(False))


@pytest.mark.parametrize("kind", ALL)
def test_bad_settings_are_named(kind):
    with pytest.raises(ValueError, match="nodes=True needs a localization"):
        kind(nodes=True)
    with pytest.raises(TypeError, match="nodes"):
        kind(nodes=800, localization=pyda.GaspariCohn(5))
    if hasattr(kind, "energy"):
        with pytest.raises(ValueError, match="energy"):
            kind(nodes=True, energy=0.99, localization=pyda.GaspariCohn(5))


WIDE = pyda.GaspariCohn(40)


@pytest.mark.parametrize(
    "method",
    [
        pyda.EnKS4DVar(localization=WIDE, nodes=False),
        pyda.EnKS(localization=WIDE, nodes=False),
        pyda.EnKF(localization=WIDE),
        pyda.EnPSAS(localization=WIDE),
        pyda.Var3D(localization=WIDE),
        pyda.Local4DVar(localization=WIDE, tangent="stencils"),
    ],
    ids=lambda method: type(method).__name__,
)
def test_too_many_pairs_are_refused_before_the_model_runs(method, monkeypatch):
    monkeypatch.setattr(_memory, "available", lambda: 1e8)
    large = plane(200)
    problem = pyda.Problem(
        lambda *_: pytest.fail("the model ran"),
        large.prior,
        large.observations,
        locations=large.locations,
    )
    with pytest.raises(MemoryError, match=r"on 40,000 entries.*use a shorter cutoff"):
        pyda.assimilate(problem, method)


@pytest.mark.parametrize("kind", ALL)
def test_a_value_that_is_global_reaches_every_entry_as_without_a_taper(kind):
    taper, places = SPACES["ring"]
    ensemble, mean = smooth_members(taper, places), np.full((1, 100), 0.01)
    where = pyda.Cartesian([]).with_global(1)
    seen = pyda.Observation(values=[5.3], cov=0.1, operator=mean, locations=where)
    found = pyda.analyze(ensemble, seen, kind(localization=taper, nodes=True), places, rng=0)
    expected = kalman(ensemble, 1, mean, np.array([5.3]), 0.1)[0]
    close = 0.1 if kind is pyda.EnKS4DVar else 1e-6  # its J takes B to be the localized one
    np.testing.assert_allclose(found.mean(axis=0), expected, atol=close)


@pytest.mark.parametrize("kind", ALL)
def test_a_value_of_a_known_entry_changes_nothing_and_float32_stays(kind):
    taper, places = SPACES["ring"]
    ensemble = smooth_members(taper, places).astype(np.float32)
    ensemble[:, 3] = 5
    seen = pyda.Observation(values=[5.5], cov=1.0, operator=[3])
    with pytest.warns(pyda.MisfitWarning, match="identical"):
        found = pyda.analyze(ensemble, seen, kind(localization=taper, nodes=True), places, rng=0)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, ensemble, atol=1e-5)
