"""Local regression against numpy.linalg.lstsq, and its Jacobian against SciPy's products."""

import numpy as np
import pytest

from pyda import kernels
from pyda.kernels._local._regression import LocalRegression


def ring(n, width):
    """Return the indices, counts and sites of a ring's stencils."""
    offsets = (np.arange(width) + 1) // 2 * (-1) ** np.arange(width)
    return (np.arange(n)[:, None] + offsets) % n, np.full(n, width), np.arange(n)


def ragged(n, width):
    """Return stencils that are scattered, shared, and of every length."""
    rng = np.random.default_rng(1)
    indices = np.array([rng.permutation(n)[:width] for _ in range(40)])
    counts = np.arange(40) % (width + 1)
    indices[np.arange(width) >= counts[:, None]] = -1
    return indices, counts, rng.integers(40, size=77)


def least_squares(noise, indices, counts, sites, differences, size):
    """Return the dense Jacobian, and the squared error of each output that moves."""
    members, n = noise.shape
    matrix, squares = np.zeros((len(sites), n)), []
    for row, site, y in zip(matrix, sites, differences.T, strict=True):
        k = min(size, counts[site])
        entries = indices[site, :k]
        row[entries] = np.linalg.lstsq(noise[:, entries], y, rcond=None)[0]
        if y.any():
            variance = np.sum((y - noise @ row) ** 2) / (members - k)
            squares.append(variance * (1 + k / (members - k - 1)) / np.mean(y**2))
    return matrix, np.array(squares)


@pytest.mark.parametrize("layout", [ring, ragged])
@pytest.mark.parametrize(("members", "width"), [(5, 3), (24, 17), (13, 11)])
def test_every_prefix_matches_lstsq(rng, layout, members, width):
    noise, stencils = rng.normal(size=(members, 130)), layout(130, width)
    differences = rng.normal(size=(members, len(stencils[2])))
    differences[:, 3] = 0
    regression = LocalRegression(noise, *stencils)
    for size in range(1, width + 1):
        fit = regression.fit(differences, size)
        matrix, squares = least_squares(noise, *stencils, differences, size)
        np.testing.assert_allclose(fit.jacobian.tocsr().toarray(), matrix, atol=1e-10)
        assert fit.errors[size - 1] == pytest.approx(np.sqrt(squares.mean()))
        tail = np.sort(squares)[-1 - len(squares) // 100 :]
        assert fit.worst == pytest.approx(np.sqrt(tail.mean()))
    assert regression.fit(differences).size == fit.errors.argmin() + 1


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_small_errors_are_resolved_in_any_unit(rng, unit):
    noise = rng.normal(size=(24, 2000))
    local = noise + np.roll(noise, 2, axis=1)
    differences = unit * (local + 1e-10 * rng.normal(size=noise.shape))
    fit = LocalRegression(noise, *ring(2000, 17)).fit(differences)
    assert fit.size == 4
    assert fit.errors[3] == pytest.approx(1e-10 * np.sqrt(23 / 19 / 2), rel=0.1)


def test_one_output_that_is_not_local_shows(rng):
    noise = rng.normal(size=(24, 2000))
    differences = noise.copy()
    differences[:, 7] = noise.sum(axis=1)
    fit = LocalRegression(noise, *ring(2000, 5)).fit(differences)
    assert fit.errors.min() < 0.05 < 0.2 < fit.worst


def test_square_stencils_have_unknown_errors_and_sound_coefficients(rng):
    noise = rng.normal(size=(8, 20_000))
    fit = LocalRegression(noise, *ring(20_000, 8)).fit(noise, size=8)
    assert np.isinf(fit.errors).tolist() == [False] * 6 + [True] * 2
    assert fit.worst == np.inf
    np.testing.assert_allclose(fit.jacobian.forward(np.ones((1, 20_000))), 1, atol=1e-5)


def test_outputs_that_never_move_have_a_zero_jacobian(rng):
    fit = LocalRegression(rng.normal(size=(8, 9)), *ring(9, 3)).fit(np.zeros((8, 9)))
    assert (fit.size, fit.worst, fit.jacobian.tocsr().count_nonzero()) == (1, 0, 0)


@pytest.mark.parametrize("layout", [ring, ragged])
@pytest.mark.parametrize("k", [0, 1, 3, 4, 8, 21])
def test_products_match_the_matrix(rng, layout, k):
    stencils = layout(130, 7)
    m = len(stencils[2])
    regression = LocalRegression(rng.normal(size=(12, 130)), *stencils)
    jacobian = regression.fit(rng.normal(size=(12, m)), size=5).jacobian
    scales, x, y = rng.normal(size=130), rng.normal(size=(k, 130)), rng.normal(size=(k, m))
    matrix = jacobian.tocsr().toarray() * scales
    jacobian.rescale(scales)
    np.testing.assert_allclose(jacobian.forward(x), x @ matrix.T, atol=1e-13)
    np.testing.assert_allclose(jacobian.backward(y), y @ matrix, atol=1e-13)


@pytest.mark.usefixtures("restore_threads")
def test_threads_do_not_change_the_bits(rng):
    noise, differences = rng.normal(size=(2, 24, 40_000))
    results = []
    for threads in (1, 3):
        kernels.set_threads(threads)
        jacobian, _, errors, worst = LocalRegression(noise, *ring(40_000, 17)).fit(differences, 17)
        maps = jacobian.forward, jacobian.backward
        results.append([errors, worst, *(f(noise[:k]) for f in maps for k in (1, 3, 24))])
    np.testing.assert_equal(*results)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"perturbations": np.full((8, 3), np.nan)}, r"perturbations\[0, 0\]"),
        ({"perturbations": np.zeros((8, 3))}, "singular.*entry 0"),
        ({"indices": [[1, 1]]}, "singular.*entry 1"),
        ({"indices": [[0, 3]]}, r"indices\[0, 1\]"),
        ({"indices": [[0, 2**32]]}, r"indices\[0, 1\]"),
        ({"indices": [[0.0, 1.0]]}, "integers"),
        ({"indices": [[0] * 9]}, "members"),
        ({"counts": [3]}, r"counts\[0\]"),
        ({"counts": [2, 2]}, "counts must have shape"),
        ({"sites": [0, -1]}, r"sites\[1\]"),
        ({"sites": []}, "sites"),
    ],
)
def test_bad_stencils_are_named(rng, change, message):
    arguments = {"indices": [[0, 1]], "counts": [2], "sites": [0]}
    with pytest.raises((TypeError, ValueError), match=message):
        LocalRegression(**{"perturbations": rng.normal(size=(8, 3))} | arguments | change)


def test_bad_differences_and_rows_are_named(rng):
    noise = rng.normal(size=(8, 9))
    regression = LocalRegression(noise, *ring(9, 3))
    for bad in (np.nan, np.inf):
        differences = np.zeros((8, 9))
        differences[2, 5] = bad
        with pytest.raises(ValueError, match=r"differences\[2, 5\]"):
            regression.fit(differences)
    with pytest.raises(ValueError, match="differences must have shape"):
        regression.fit(noise.T)
    with pytest.raises(ValueError, match="size"):
        regression.fit(noise, size=0)
    jacobian = regression.fit(noise).jacobian
    for method in (jacobian.forward, jacobian.backward, jacobian.rescale):
        with pytest.raises(ValueError, match="must have shape"):
            method(noise.T)
