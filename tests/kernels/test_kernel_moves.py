"""The threaded passes of the methods on nodes, against NumPy, at sizes that are shared out."""

import numpy as np
import pytest
from scipy.sparse import csr_array

import pyda
from pyda import kernels
from pyda.kernels._local._moves import copy_rows, node_moves
from pyda.kernels._local._patches import Cells, Members

pytestmark = pytest.mark.usefixtures("restore_threads")


def on_any_threads(work):
    results = []
    for threads in (1, 2, 5):
        kernels.set_threads(threads)
        results.append(work())
        np.testing.assert_array_equal(results[-1], results[0])
    return results[0]


def scattered(rng, rows, columns, share):
    return csr_array(rng.random((rows, columns)) * (rng.random((rows, columns)) < share))


@pytest.mark.parametrize("kind", [np.float64, np.float32])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("factor", [1.0, 0.3])
def test_rows_are_copied_to_their_columns(kind, order, factor):
    source = np.random.default_rng(0).normal(size=(7, 30_001)).astype(kind, order=order)

    def copied():
        target = np.zeros((7, 30_010), kind)
        copy_rows(source, target, factor, skip=4)
        return target

    np.testing.assert_array_equal(on_any_threads(copied), np.pad(factor * source, [(0, 0), (4, 5)]))


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_each_entry_moves_by_its_blend_of_the_weights(kind):
    rng = np.random.default_rng(0)
    states = rng.normal(10, 1, (3, 11, 5001)).astype(kind)
    states[..., 0], states[..., 1] = 0.1, np.nan
    weights = rng.normal(size=(31, 11))
    weights -= weights.mean(axis=1, keepdims=True)
    blend, sites = scattered(rng, 400, 30, 0.1), rng.integers(400, size=5001)
    given = weights[1:], weights[0], blend, sites
    expected = np.einsum("pi,tip->tp", (blend @ weights[1:] + weights[0])[sites], states)

    def moved():
        node_moves(copy := states.copy(), *given, add=True)
        return copy

    moves = on_any_threads(lambda: node_moves(states, *given))
    np.testing.assert_allclose(moves, expected, atol=1e-12)
    assert not moves[:, 0].any()
    np.testing.assert_array_equal(on_any_threads(moved), (states + moves[:, None]).astype(kind))


def test_weights_that_threads_lay_out_give_the_same_products():
    rng = np.random.default_rng(0)
    weights, vectors = scattered(rng, 203, 1501, 0.1), rng.normal(size=(1, 1501))
    rows = rng.normal(size=(9, 1501)).astype(np.float32).astype(float)
    members = Members(Cells(np.arange(1501), 1501), rows)
    product = on_any_threads(lambda: members.covariance(weights, vectors))
    expected = vectors @ ((weights.T @ weights).toarray() * (rows.T @ rows))
    np.testing.assert_allclose(product, expected, atol=1e-9)


def test_a_long_trajectory_is_analysed_at_nodes_as_each_of_its_times():
    rng = np.random.default_rng(0)
    points = pyda.Cartesian(rng.uniform(0, 40, (12_000, 2)))
    localizer = pyda.localization.Localizer(pyda.GaspariCohn(9), points)._on_nodes(3.0)
    states, observed = rng.normal(size=(8, 10, 12_000)), rng.integers(2000, size=9000)
    seen = states[-1][:, observed], rng.normal(size=9000), 4.0, points[observed]
    together = on_any_threads(lambda: localizer.letkf(states, *seen))
    for time in (0, 5, 7):
        np.testing.assert_array_equal(together[time], localizer.letkf(states[time], *seen))
