"""The Lorenz kernels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reference
from pyda import kernels

SIZES = [4, 5, 7, 40, 41, 1000, 1024, 1025, 4096, 4097, 4103, 9001]


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("steps", [0, 1, 2, 4, 5, 9, 17])
def test_lorenz96_matches_numpy(rng, n, steps):
    states = 3 * rng.normal(size=(7, n))
    expected = reference.lorenz96(states, 0.02, steps, 7.5)
    assert_allclose(kernels.lorenz96(states, 0.02, steps, 7.5), expected, atol=1e-12, rtol=0)


def test_lorenz63_matches_numpy(rng):
    arguments = rng.normal(size=(19, 3)), 0.01, 50, 9.0, 27.0, 2.5
    assert_allclose(kernels.lorenz63(*arguments), reference.lorenz63(*arguments), atol=1e-11)


@pytest.mark.parametrize("n", [3, *SIZES])
def test_a_member_does_not_depend_on_its_batch_or_on_pauses(rng, n):
    model = kernels.lorenz63 if n == 3 else kernels.lorenz96
    states = rng.normal(size=(11, n))
    states[2, 1], states[7, 0] = np.nan, np.inf
    together = model(states, 0.01, 30)
    assert np.flatnonzero(~np.isfinite(together).all(axis=1)).tolist() == [2, 7]
    assert_array_equal(together, [model(model(state, 0.01, 1), 0.01, 29) for state in states])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(3), 0.1, 1), "states"),
        ((np.ones((2, 2, 4)), 0.1, 1), "states"),
        ((np.ones(4), np.nan, 1), "dt"),
        ((np.ones(4), 0.1, -1), "steps"),
        ((np.ones(4), 0.1, 1.5), "steps"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kernels.lorenz96(*arguments)
