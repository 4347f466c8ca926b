"""The ETKF and the EnKF give the right numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reference
from pyda import kernels

SHAPES = [(2, 1), (2, 5), (10, 1), (10, 4), (10, 5), (10, 9), (10, 10), (24, 40), (7, 600)]


def case(rng, members, m, n=6):
    return rng.normal(size=(members, n)), rng.normal(size=(members, m)), rng.normal(size=m)


def correlated(rng, m):
    root = rng.normal(size=(m, m))
    return root @ root.T / m + np.eye(m)


@pytest.mark.parametrize(("members", "m"), [*SHAPES, (100, 120), (520, 514)])
@pytest.mark.parametrize("form", ["scalar", "precise", "vector", "matrix"])
def test_analyses_match_numpy(rng, members, m, form):
    forms = {"scalar": 2.0, "precise": 1e-3, "vector": rng.uniform(0.5, 2, m)}
    arguments = *case(rng, members, m), forms[form] if form in forms else correlated(rng, m)
    assert_allclose(kernels.etkf(*arguments), reference.etkf(*arguments), atol=1e-9, rtol=0)
    assert_allclose(kernels.enkf(*arguments, 3), reference.enkf(*arguments, 3), atol=1e-8, rtol=0)


@pytest.mark.parametrize("m", [3, 7, 8, 30, pytest.param(600, marks=pytest.mark.slow)])
@pytest.mark.parametrize("precise", [1, 2])
@pytest.mark.parametrize("ratio", [1, 20, 500, 1e4, 1e6, 1e8, 1e14])
def test_ordinary_observations_count_beside_very_precise_ones(rng, m, precise, ratio):
    ensemble, predicted, values = case(rng, 8, m)
    variances = np.ones(m)
    variances[rng.choice(m, precise, replace=False)] = ratio**-2
    mean, covariance = reference.exact_kalman(ensemble, predicted, values, variances)
    analysis = kernels.etkf(ensemble, predicted, values, variances)
    assert_allclose(analysis.mean(axis=0), mean, atol=1e-10, rtol=0)
    assert_allclose(np.cov(analysis.T), covariance, atol=1e-10, rtol=0)
    perturbed = kernels.enkf(ensemble, predicted, values, variances, 0)
    assert_allclose(perturbed.mean(axis=0), mean, atol=1e-10, rtol=0)


@pytest.mark.parametrize("m", [5, 30])
def test_repeated_precise_observations_act_as_one(rng, m):
    ensemble, predicted, values = case(rng, 8, m)
    predicted[:, 1], values[1] = predicted[:, 0], values[0]
    variances = np.r_[1e-16, 1e-16, np.ones(m - 2)]
    mean, _ = reference.exact_kalman(ensemble, predicted, values, variances)
    assert_allclose(kernels.etkf(ensemble, predicted, values, variances).mean(0), mean, atol=1e-9)


def test_many_repeats_of_few_entries_act_as_their_averages(rng):
    for _ in range(300):
        ensemble = rng.integers(-50, 50, (40, 2)) / 16
        entries = np.r_[0, 1, rng.integers(0, 2, 37)]
        variances = np.where(rng.random(39) < 0.5, 10 ** -rng.uniform(0, 16, 39), 1)
        merged = 1 / np.bincount(entries, 1 / variances)
        values = rng.normal(size=2)
        assert_allclose(
            kernels.etkf(ensemble, ensemble[:, entries], values[entries], variances),
            kernels.etkf(ensemble, ensemble, values, merged),
            atol=1e-8,
        )


@pytest.mark.parametrize("m", [3, 30])
def test_the_enkf_is_continuous_where_its_route_changes(rng, m):
    arguments = case(rng, 8, m)
    ratios = np.geomspace(1e2, 1e5, 40)
    analyses = [kernels.enkf(*arguments, np.r_[r**-2, np.ones(m - 1)], 0) for r in ratios]
    assert np.all(np.abs(np.diff(analyses, axis=0)).max(axis=(1, 2)) < 2 / ratios[1:])


def test_the_enkf_is_continuous_when_the_predictions_lack_rank(rng):
    ensemble = rng.normal(size=(20, 3))
    predicted, values = ensemble @ rng.normal(size=(3, 50)), rng.normal(size=50)
    first, second = (
        kernels.enkf_transform(predicted * scale, values, 1.0, 0).matrix for scale in (1, 1 + 1e-15)
    )
    assert_allclose(first, second, atol=1e-11, rtol=0)


@pytest.mark.parametrize("m", [2, 12])
@pytest.mark.parametrize("precise", [1.0, 1e-14])
def test_the_enkf_has_the_kalman_covariance_on_average(rng, m, precise):
    arguments = *case(rng, 6, m, n=2), np.r_[precise, np.full(m - 1, 2.0)]
    average = np.mean([np.cov(kernels.enkf(*arguments, rng).T) for _ in range(3000)], axis=0)
    expected = reference.exact_kalman(*arguments)[1]
    assert_allclose(average, expected, atol=0.04 * expected.max())


@pytest.mark.parametrize("m", [3, 30])
@pytest.mark.parametrize("cov", [1.0, 1e-20])
def test_the_number_of_draws_depends_only_on_shapes(rng, m, cov):
    used, expected = np.random.default_rng(1), np.random.default_rng(1)
    kernels.enkf(*case(rng, 8, m), cov, used)
    expected.standard_normal(8 * min(m, 8))
    assert used.random() == expected.random()


@pytest.mark.parametrize("m", [3, 30])
@pytest.mark.parametrize("dense", [False, True])
def test_units_change_nothing(analyse, rng, m, dense):
    ensemble, predicted, values = case(rng, 10, m)
    cov = correlated(rng, m) if dense else np.ones(m)
    units = np.resize([1e12, 1, 1e-12], m)
    scaled = cov * np.outer(units, units) if dense else units**2
    assert_allclose(
        analyse(ensemble, predicted * units, values * units, scaled),
        analyse(ensemble, predicted, values, cov),
        atol=1e-12,
    )


@pytest.mark.parametrize("m", [3, 30])
@pytest.mark.parametrize("dense", [False, True])
def test_a_large_mean_costs_no_accuracy(analyse, rng, m, dense):
    ensemble, predicted, values = (101325 + 1e-3 * array for array in case(rng, 10, m))
    cov = 1e-6 * (correlated(rng, m) if dense else 1)
    expected = analyse(ensemble - 101325, predicted - 101325, values - 101325, cov) + 101325
    assert_allclose(analyse(ensemble, predicted, values, cov), expected, rtol=2e-16)


@pytest.mark.parametrize("m", [2, 7, 30])
def test_predictions_without_spread_change_nothing(analyse, rng, m):
    ensemble, _, values = case(rng, 10, m)
    assert_allclose(analyse(ensemble, np.full((10, m), 0.1), values, 1e-30), ensemble, atol=1e-14)


class Diagonal:
    def __init__(self, variances):
        self.variances, self.size = variances, len(variances)

    def whiten(self, rows):
        return rows / np.sqrt(self.variances)

    def restrict(self, indices):
        return Diagonal(self.variances[indices])


@pytest.mark.parametrize("form", ["scalar", "vector", "matrix", "object"])
def test_missing_values_are_dropped_with_their_errors(analyse, rng, form):
    ensemble, predicted, values = case(rng, 10, 6)
    kept, matrix = [0, 2, 3, 5], correlated(rng, 6)
    vector = matrix.diagonal()
    full, reduced = {
        "scalar": (2, 2),
        "vector": (vector, vector[kept]),
        "matrix": (matrix, matrix[np.ix_(kept, kept)]),
        "object": (Diagonal(vector), vector[kept]),
    }[form]
    expected = analyse(ensemble, predicted[:, kept], values[kept], reduced)
    values[1], predicted[3, 1] = np.nan, np.inf
    masked = np.ma.array(values, mask=np.arange(6) == 4)
    assert_allclose(analyse(ensemble, predicted, masked, full), expected, atol=1e-13)

    unchanged = analyse(ensemble, predicted, np.full(6, np.nan), full)
    assert_array_equal(unchanged, ensemble)
    assert not np.shares_memory(unchanged, ensemble)


@pytest.mark.parametrize("members", [3, 24, 41])
def test_the_iterated_root_is_exact_to_rounding_at_every_strength(members):
    # With rank one, an eigenvalue lies at each end of the interval that the iteration allows for.
    axis = np.random.default_rng(0).normal(size=members)
    axis = (axis - axis.mean()) / np.linalg.norm(axis - axis.mean())
    for eigenvalue in [0, *np.geomspace(1e-9, 999, 300)]:
        predicted = np.outer(axis, np.full(50, np.sqrt(eigenvalue * (members - 1) / 50)))
        found = kernels.etkf_transform(predicted, np.zeros(50), 1.0).matrix
        expected = np.eye(members) + ((1 + eigenvalue) ** -0.5 - 1) * np.outer(axis, axis)
        np.testing.assert_allclose(found, expected, rtol=0, atol=4e-15 * (1 + eigenvalue))
