import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import pyda
from cases import random_covariance
from pyda.covariance._composite import block_diagonal


@pytest.fixture(params=["scalar", "diagonal", "dense", "low rank", "many modes", "blocks"])
def pair(request):
    """A covariance of 6 entries, and the same as a dense matrix."""
    rng = np.random.default_rng(0)
    diagonal, dense = rng.uniform(0.5, 2, 6), random_covariance(6, rng)
    few, many = rng.standard_normal((2, 6)), rng.standard_normal((9, 6))
    blocks = [pyda.DenseCovariance(dense[:4, :4]), pyda.ScalarCovariance(3, 2)]
    return {
        "scalar": (pyda.ScalarCovariance(2.5, 6), 2.5 * np.eye(6)),
        "diagonal": (pyda.DiagonalCovariance(diagonal), np.diag(diagonal)),
        "dense": (pyda.DenseCovariance(dense), dense),
        "low rank": (pyda.LowRankCovariance(few, diagonal), few.T @ few + np.diag(diagonal)),
        "many modes": (pyda.LowRankCovariance(many, 0.5), many.T @ many + np.eye(6) / 2),
        "blocks": (block_diagonal(blocks), block_diag(dense[:4, :4], 3 * np.eye(2))),
    }[request.param]


def test_operations_equal_those_of_the_dense_matrix(pair):
    cov, matrix = pair
    identity, vector = np.eye(6), np.arange(6.0)
    root = cov.root(identity)
    assert_allclose(root.T @ root, matrix, atol=1e-13)
    assert_allclose(cov.root_transpose(identity), root.T, atol=1e-13)
    assert_allclose(cov.whiten(root), identity, atol=1e-13)
    assert_allclose(cov.apply(vector), matrix @ vector, atol=1e-12)
    assert_allclose(cov.solve(vector), np.linalg.solve(matrix, vector), atol=1e-12)
    assert_allclose(cov.variances, np.diag(matrix))
    assert_allclose(pickle.loads(pickle.dumps(cov)).apply(identity), matrix, atol=1e-13)


def test_restriction_is_the_matching_block(pair):
    cov, matrix = pair
    kept = np.array([0, 3, 5])
    assert_allclose(cov.restrict(kept).apply(np.eye(3)), matrix[np.ix_(kept, kept)], atol=1e-13)


def test_samples_have_the_covariance(pair):
    cov, matrix = pair
    scale = np.sqrt(np.outer(cov.variances, cov.variances))
    assert_allclose(np.cov(cov.sample(40_000, rng=1).T) / scale, matrix / scale, atol=0.04)


def test_vectors_of_the_wrong_length_are_refused(pair):
    with pytest.raises(ValueError, match=r"vectors must have shape \(6,\)"):
        pair[0].solve(np.ones(1))


def test_low_rank_never_grows_dense():
    factor = np.random.default_rng(0).standard_normal((3, 200_000))
    tracemalloc.start()
    cov = pyda.LowRankCovariance(factor, 0.1)
    vector = cov.sample(1, rng=0)[0]
    returned = cov.solve(cov.apply(vector))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(returned, vector, atol=1e-6)
    assert peak < 10 * factor.nbytes
