"""The Lorenz kernels."""

import platform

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


@pytest.mark.parametrize("members", [16, 17, 20, 21, 32, 33, 40, 41, 80, 81, 203])
def test_lorenz63_gives_a_member_the_same_bits_in_a_large_batch(rng, members):
    states = rng.normal((0, 0, 25), 5, (members, 3))
    together = kernels.lorenz63(states, 0.01, 300)
    assert_allclose(together, reference.lorenz63(states, 0.01, 300), atol=1e-8)
    assert_array_equal(together, [kernels.lorenz63(state, 0.01, 300) for state in states])


@pytest.mark.skipif(platform.machine() != "x86_64", reason="other CPUs fuse other operations")
def test_lorenz63_rounds_as_in_earlier_releases():
    """A stopped twin resumes only if its observations come out the same. These are from 0.1.0."""
    final = kernels.lorenz63([1.0, 1.0, 1.0], 0.01, 10_000)
    fused, unfused = -9.660963985801304, -6.171185693653795
    assert final[0] in (fused, unfused)


@pytest.mark.parametrize("layout", [np.asfortranarray, lambda x: x[::-2], lambda x: x[:0]])
def test_lorenz63_takes_any_layout(rng, layout):
    states = layout(rng.normal(size=(7, 3)))
    before, final = states.copy(), kernels.lorenz63(states, 0.01, 5)
    assert_allclose(final, reference.lorenz63(before, 0.01, 5), atol=1e-14)
    assert_array_equal(states, before)
    assert final.flags.c_contiguous


@pytest.mark.parametrize(
    "bad", [{"dt": np.nan}, {"steps": -1}, {"steps": True}, {"rho": np.inf}, {"states": np.eye(4)}]
)
def test_lorenz63_refuses_bad_input(bad):
    with pytest.raises((TypeError, ValueError), match=f"^{next(iter(bad))} must"):
        kernels.lorenz63(**{"states": np.eye(3), "dt": 0.01, "steps": 1} | bad)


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
