"""Proper orthogonal decomposition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyda import kernels

SHAPES = [(1, 1), (1, 9), (9, 1), (7, 7), (12, 757), (40, 20_000), (3000, 11)]


def with_spectrum(rng, shape, values):
    left, right = (np.linalg.qr(rng.normal(size=(m, len(values))))[0] for m in shape)
    return left * values @ right.T


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("span", [2, 99, 101, 1e6, 1e10])
@pytest.mark.parametrize("unit", [1, 1e150, 1e-150, 1e300, 1e-290])
def test_matches_the_singular_value_decomposition(rng, shape, span, unit):
    snapshots = with_spectrum(rng, shape, np.geomspace(1, 1 / span, min(shape)))
    modes, values = kernels.pod(unit * snapshots)
    _, expected, vectors = np.linalg.svd(snapshots, full_matrices=False)
    assert_allclose(values / unit, expected, rtol=1e-11, atol=2e-15)
    assert_allclose(modes @ modes.T, np.eye(len(modes)), rtol=0, atol=1e-11)
    assert_allclose(abs(np.sum(modes * vectors, axis=1)), 1, rtol=1e-9)
    assert_allclose(snapshots @ modes.T @ modes, snapshots, rtol=0, atol=1e-12)


@pytest.mark.parametrize("shape", [(8, 8), (8, 50), (40, 100_000), (5000, 8)])
@pytest.mark.parametrize("rank", [0, 1, 5])
def test_full_energy_gives_the_rank(rng, shape, rank):
    modes, values = kernels.pod(
        rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    )
    assert (modes.shape, values.shape) == ((rank, shape[1]), (rank,))
    assert len(kernels.pod(np.full(shape, 0.1))[1]) == 1


@pytest.mark.parametrize(("energy", "r"), [(1e-300, 1), (0.63, 1), (0.65, 2), (1 - 1e-12, 3)])
def test_energy_keeps_the_fewest_modes(rng, energy, r):
    values = [4, 3, 1e-4, 1e-9]
    assert_allclose(kernels.pod(with_spectrum(rng, (6, 90), values), energy)[1], values[:r])


@pytest.mark.parametrize("shape", [(20, 30_000), (30_000, 20)])
@pytest.mark.parametrize("span", [10, 1e8])
def test_signs_are_fixed_and_threads_change_no_bit(rng, restore_threads, shape, span):
    snapshots = with_spectrum(rng, shape, np.geomspace(span, 1, 20))
    kernels.set_threads(1)
    modes, values = kernels.pod(snapshots)
    kernels.set_threads(3)
    for threaded, serial in zip(kernels.pod(snapshots), (modes, values), strict=True):
        assert_array_equal(threaded, serial)
    signed = modes if shape[0] > shape[1] else modes @ snapshots.T
    assert_array_equal(signed.argmax(axis=1), abs(signed).argmax(axis=1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 2], [np.nan, 3]],), r"snapshots\[1, 0\] is nan"),
        (([[0, np.inf, 0]],), r"snapshots\[0, 1\] is inf"),
        ((np.full((3, 3), 1e308),), "overflows"),
        ((np.ones(3),), "shape"),
        ((np.ones((0, 3)),), "shape"),
        ((np.eye(2), 0), "energy"),
        ((np.eye(2), 1.5), "energy"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        kernels.pod(*arguments)
