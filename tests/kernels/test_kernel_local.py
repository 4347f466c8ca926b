"""The localized kernels, against dense NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

import reference
from pyda import kernels


def problem(rng, members=10, n=30, m=25, variance=0.5):
    """Return an ensemble, its observations, and weights whose rows run from empty to full."""
    ensemble, predicted = rng.normal(3, 1, (members, n)), rng.normal(1, 1, (members, m))
    weights = rng.random((n, m)) * (rng.random((n, m)) < np.linspace(0, 1, n)[:, None])
    return ensemble, (predicted, rng.normal(1, 1, m), variance * rng.uniform(1, 2, m)), weights


@pytest.fixture(params=["letkf", "schur_update"])
def update(request):
    """Each kernel, as a function of (ensemble, observed, weights, sites=None, out=None)."""
    if request.param == "letkf":
        return lambda x, seen, *rest, **keys: kernels.letkf(x, *seen, *rest, **keys)
    return lambda x, seen, *rest, **keys: kernels.schur_update(
        x, seen[0], seen[0] - seen[1], *rest, **keys
    )


@pytest.mark.parametrize("variance", [1e20, 1e4, 1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-8])
@pytest.mark.parametrize(
    ("members", "m"), [(2, 3), (7, 20), (9, 9), (40, 30), (40, 150), (101, 60)]
)
def test_letkf_matches_a_decomposition_at_each_entry(rng, members, m, variance):
    ensemble, observed, weights = problem(rng, members, 40, m, variance)
    analysis = kernels.letkf(ensemble, *observed, csr_array(weights))
    assert_allclose(analysis, reference.letkf(ensemble, *observed, weights), rtol=0, atol=1e-10)


@pytest.mark.parametrize("bound", np.geomspace(1e-15, 4e3, 24))
@pytest.mark.parametrize("members", [5, 20])
def test_the_series_holds_when_an_eigenvalue_reaches_its_bound(rng, members, bound):
    ensemble, (predicted, values, _), _ = problem(rng, members, m=1)
    observed = predicted, values, predicted.var(axis=0, ddof=1) / bound
    analysis = kernels.letkf(ensemble, *observed, csr_array(np.ones((30, 1))))
    assert_allclose(analysis, kernels.etkf(ensemble, *observed), rtol=0, atol=1e-10)


def test_one_very_precise_observation_does_not_drown_the_others(rng):
    ensemble, (predicted, values, variances), _ = problem(rng, 6, 3, 9)
    variances[4] = 1e-16
    analysis = kernels.letkf(ensemble, predicted, values, variances, csr_array(np.ones((3, 9))))
    mean, cov = reference.exact_kalman(ensemble, predicted, values, variances)
    assert_allclose(analysis.mean(axis=0), mean, rtol=0, atol=1e-10)
    assert_allclose(np.cov(analysis.T), cov, rtol=0, atol=1e-10)


def test_schur_kernels_match_dense_products(rng):
    ensemble, (y, _, _), weights = problem(rng)
    u = rng.standard_normal(y.shape)
    expected = ensemble + u @ (weights.T * (y.T @ reference.anomalies(ensemble)))
    assert_allclose(kernels.schur_update(ensemble, y, u, csr_array(weights)), expected, atol=1e-12)
    products = kernels.schur_products(y, csr_array(weights[:25]))
    assert_allclose(products.toarray(), weights[:25] * (y.T @ y), atol=1e-12)


@pytest.mark.parametrize("n", [60, 3000])
def test_entries_at_one_site_and_all_times_share_its_weights(rng, update, n):
    _, observed, weights = problem(rng)
    sites, trajectory = rng.permutation(n) % 30, rng.standard_normal((3, 10, n))
    trajectory[1, :, 5] = np.nan
    expected = [update(x, observed, csr_array(weights[sites])) for x in trajectory]
    assert_allclose(update(trajectory, observed, csr_array(weights), sites), expected, atol=1e-11)


def test_blocks_layouts_and_out_change_no_bit(rng, update):
    ensemble, observed, weights = problem(rng)
    whole = csr_array(weights)
    expected = update(ensemble, observed, whole)
    assert_array_equal(update(ensemble, observed, [whole[:1], whole[1:9], whole[9:]]), expected)
    assert_array_equal(update(np.asfortranarray(ensemble), observed, whole), expected)
    assert update(ensemble.astype(np.float32), observed, whole).dtype == np.float32
    assert update(ensemble, observed, whole, out=ensemble) is ensemble
    assert_array_equal(ensemble, expected)


@pytest.mark.parametrize("variance", [1, 1e-8])
def test_land_agreed_and_unseen_entries_keep_their_bits(rng, update, variance):
    ensemble, observed, weights = problem(rng, variance=variance)
    ensemble[:, 20], ensemble[:, 21], ensemble[0, 0] = np.nan, 0.1, -0.0
    analysis = update(ensemble, observed, csr_array(weights))
    assert analysis[:, [0, 20, 21]].tobytes() == ensemble[:, [0, 20, 21]].tobytes()
    assert np.isnan(analysis).sum() == len(ensemble)


def test_without_observations_nothing_moves(rng, update):
    ensemble, observed, weights = problem(rng, m=0)
    assert_array_equal(update(ensemble, observed, csr_array(weights)), ensemble)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_letkf_works_in_any_units(rng, unit):
    ensemble, (predicted, values, variances), weights = problem(rng)
    weights = csr_array(weights)
    scaled = kernels.letkf(
        ensemble * unit, predicted * unit, values * unit, variances * unit**2, weights
    )
    expected = kernels.letkf(ensemble, predicted, values, variances, weights)
    assert_allclose(scaled / unit, expected, atol=1e-12)


def test_threads_change_no_bit(rng, update, restore_threads):
    ensemble, observed, weights = problem(rng, 40, 700, 90)
    observed[2][0] = 1e-6
    results = []
    for threads in (1, 2, 5):
        kernels.set_threads(threads)
        results.append(update(ensemble, observed, csr_array(weights)).tobytes())
    assert len(set(results)) == 1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, y, w: x.__setitem__((3, 29), np.nan), r"ensemble\[3, 29\]"),
        (lambda x, y, w: x.__setitem__((3, 29), 1e307), "overflow"),
        (lambda x, y, w: y.__setitem__((2, 7), np.inf), r"\[2, 7\] is inf"),
        (lambda x, y, w: w.data.__setitem__(-1, -0.5), "weight must lie"),
        (lambda x, y, w: w.data.__setitem__(-1, np.nan), "weight must lie"),
        (lambda x, y, w: w.indices.__setitem__(-1, 25), "malformed"),
        (lambda x, y, w: w.indptr.__setitem__(5, 10**6), "malformed"),
        (lambda x, y, w: w.resize(29, 25), "29 rows"),
        (lambda x, y, w: w.resize(30, 26), r"shape \(sites, 25\)"),
    ],
)
def test_bad_input_is_named_and_leaves_out_alone(rng, update, spoil, message):
    ensemble, observed, weights = problem(rng)
    weights, out = csr_array(weights), np.zeros_like(ensemble)
    spoil(ensemble, observed[0], weights)
    with pytest.raises(ValueError, match=message):
        update(ensemble, observed, weights, out=out)
    assert not out.any()


def test_bad_sites_and_dense_weights_are_refused(rng, update):
    ensemble, observed, weights = problem(rng)
    with pytest.raises(TypeError, match="csr_array"):
        update(ensemble, observed, weights)
    with pytest.raises(ValueError, match=r"sites\[0\] is -1"):
        update(ensemble, observed, csr_array(weights), np.arange(30) - 1)
    with pytest.raises(ValueError, match="31 sites"):
        update(ensemble, observed, csr_array(weights), np.arange(30) + 1)


def test_a_long_sweep_returns_to_python_often_and_changes_no_bit(rng, update, monkeypatch):
    ensemble, observed, weights = problem(rng, n=300)
    expected = update(ensemble, observed, csr_array(weights))
    statuses = []
    monkeypatch.setattr("pyda.kernels._local._letkf._OPERATIONS_PER_THREAD_AND_CALL", 1)
    monkeypatch.setattr("pyda.kernels._local._letkf.get_threads", lambda: 2)
    monkeypatch.setattr("pyda.kernels._local._letkf.check", statuses.append)
    assert_array_equal(update(ensemble, observed, csr_array(weights)), expected)
    assert len(statuses) > 10
    assert not any(statuses)


@pytest.mark.parametrize("variance", [1, 0.25, 0.03])
def test_a_column_and_its_lone_entries_agree_to_1e_12(rng, variance):
    """The first gets the site's whole transform, and the others the series."""
    ensemble, observed, weights = problem(rng, 40, 2000, 60, variance)
    row = csr_array(weights[-1:])
    together = kernels.letkf(ensemble, *observed, row, np.zeros(2000, int))
    assert_allclose(
        kernels.letkf(ensemble, *observed, row[[0] * 2000]), together, rtol=0, atol=1e-12
    )
