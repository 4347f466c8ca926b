"""Ensemble statistics and transforms."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reference
from pyda import kernels


@pytest.mark.parametrize("shape", [(2, 1), (5, 512), (9, 513), (3, 70_000)])
def test_statistics_are_accurate_beside_a_large_mean(rng, shape):
    ensemble = 101325 + 1e-3 * rng.normal(size=shape)
    other = rng.normal(size=(4, shape[1]))
    small = ensemble - 101325
    anomalies = reference.anomalies(small)
    mean, spread = kernels.moments(ensemble)
    assert_allclose(mean, 101325 + small.mean(axis=0), rtol=2e-16)
    assert_allclose(spread, small.std(axis=0, ddof=1), rtol=1e-13)
    assert_allclose(kernels.anomalies(ensemble), anomalies, atol=1e-17)
    assert_allclose(kernels.inflate(ensemble, 1.5), ensemble + anomalies / 2, rtol=2e-16)
    assert_allclose(kernels.anomaly_products(ensemble), anomalies @ anomalies.T, rtol=1e-11)
    expected = anomalies @ reference.anomalies(other).T
    assert_allclose(kernels.anomaly_products(ensemble, other), expected, rtol=1e-10)


def test_inflation_in_place_and_by_one(rng):
    ensemble = rng.normal(size=(5, 700))
    assert_array_equal(kernels.inflate(ensemble, 1), ensemble)
    expected = kernels.inflate(ensemble, 2)
    assert_array_equal(kernels.inflate(ensemble, 2, out=ensemble), expected)


def test_inflation_does_not_turn_a_bad_member_into_land():
    with pytest.raises(ValueError, match="member 1 must be finite at index 0"):
        kernels.inflate([[1.0], [np.nan]], 1.1)


def analysis_transform(rng, members, m):
    return kernels.enkf_transform(rng.normal(size=(members, m)), rng.normal(size=m), 1.0, rng)


@pytest.mark.parametrize("first", [0, 1, 4, 20])
@pytest.mark.parametrize("second", [0, 2, 4, 20])
def test_transforms_compose_and_apply_as_their_matrices(rng, first, second):
    a, b = analysis_transform(rng, 12, first), analysis_transform(rng, 12, second)
    both = pickle.loads(pickle.dumps(a.then(b)))
    assert_allclose(both.matrix, b.matrix @ a.matrix, atol=1e-14)
    assert_allclose(both.matrix.sum(axis=1), 1, rtol=1e-13)
    trajectory = rng.normal(size=(3, 12, 600))
    expected = both.matrix @ trajectory
    assert_allclose(kernels.Transform(both.matrix).apply(trajectory), expected, atol=1e-13)
    assert_allclose(both.apply(trajectory, out=trajectory), expected, atol=1e-13)


def test_few_observations_of_many_members_stay_factored(rng):
    members = 200_000
    both = analysis_transform(rng, members, 3).then(analysis_transform(rng, members, 3))
    assert "rank 6" in repr(both)
    assert np.isfinite(both.apply(rng.normal(size=(members, 2)))).all()


def test_any_weights_can_be_applied(rng):
    ensemble, weights = rng.normal(size=(6, 1000)), rng.normal(size=(6, 6))
    assert_allclose(kernels.transform(ensemble, weights), weights @ ensemble, atol=1e-13)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kernels.Transform(np.ones((2, 2))), "sum to one"),
        (lambda: kernels.Transform(np.ones((1, 2))), "matrix must have shape"),
        (lambda: kernels.Transform(np.eye(2)).apply(np.ones((3, 2))), "ensemble must have shape"),
        (lambda: kernels.Transform(np.eye(2)).then(kernels.Transform(np.eye(3))), "3 members"),
        (lambda: kernels.transform(np.eye(2), np.full((2, 2), np.nan)), "weights"),
        (lambda: kernels.moments([[1.0]]), "at least 2 members"),
        (lambda: kernels.inflate(np.eye(2), -1), "factor"),
        (lambda: kernels.anomaly_products(np.eye(2), np.eye(3)), "entries"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("members", [2, 3, 9])
def test_random_rotations_keep_the_moments_and_are_uniform(members):
    rng, identity = np.random.default_rng(0), kernels.Transform.identity(members)
    draws = np.array([identity._rotated(rng).matrix for _ in range(4000)])
    np.testing.assert_allclose(draws @ draws.mT - np.eye(members), 0, atol=1e-14)
    np.testing.assert_allclose(draws.sum(axis=1), 1, atol=1e-14)
    # Under the uniform measure on the orthogonal group, the trace has mean 0 and variance 1.
    traces = np.trace(draws, axis1=1, axis2=2) - 1
    np.testing.assert_allclose([traces.mean(), traces.var()], [0, 1], atol=0.1)
    np.testing.assert_allclose(draws.mean(axis=0), 1 / members, atol=0.04)
