"""The tangent linear and the adjoint of the Lorenz models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reference
from pyda import kernels
from pyda.kernels._models import _lorenz
from pyda.models import Lorenz63, Lorenz96

SIZES = [3, 4, 5, 6, 7, 9, 40, 41, 512, 513, 1030, 1536, 1537, 4103]
both = pytest.mark.parametrize("product", ["tangent", "adjoint"])


def make(n):
    return Lorenz63(9.0, 27.0, 2.5, dt=0.02) if n == 3 else Lorenz96(n, 7.5, dt=0.02)


def complex_step(state, vectors, steps, rest):
    """Differentiate the NumPy model, exactly to rounding."""
    run, *parameters = (
        (reference.lorenz63, 9.0, 27.0, 2.5) if len(state) == 3 else (reference.lorenz96, 7.5)
    )
    states = run(state + 1e-30j * vectors, 0.02, steps, *parameters)
    return run(states, rest, 1, *parameters).imag * 1e30


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize(("steps", "rest"), [(0, 0), (0, 0.007), (1, 0), (2, 0), (17, 0.013)])
def test_tangent_matches_numpy_and_the_adjoint_is_its_transpose(rng, n, steps, rest):
    model, span = make(n), (1.0, 1.0 + 0.02 * steps + rest)
    state, (v, g) = 3 * rng.normal(size=n), rng.normal(size=(2, 5, n))
    forward, backward = model.tangent(state, v, *span), model.adjoint(state, g, *span)
    assert_allclose(forward, complex_step(state, v, steps, rest), rtol=0, atol=1e-11)
    assert_allclose(forward @ g.T, v @ backward.T, rtol=0, atol=1e-12 * abs(forward @ g.T).max())
    assert not np.shares_memory(forward, v)
    assert not np.shares_memory(backward, g)


@pytest.mark.parametrize(("n", "steps"), [(12_287, 1), (12_288, 1), (41_003, 2), (57_347, 3)])
def test_a_ring_that_is_cut_into_arcs_matches_numpy(rng, n, steps):
    model, span = make(n), (0.0, 0.02 * steps + 0.013)
    state, (v, g) = 3 * rng.normal(size=n), rng.normal(size=(2, 2, n))
    forward, backward = model.tangent(state, v, *span), model.adjoint(state, g, *span)
    assert_allclose(forward, complex_step(state, v, steps, 0.013), rtol=0, atol=1e-12)
    assert_allclose(forward @ g.T, v @ backward.T, rtol=0, atol=1e-10)


@both
@pytest.mark.parametrize("steps", [1, 2, 5, 50, 70])
def test_cuts_change_no_bit(rng, restore_threads, steps, product):
    """A long ring that repeats a short one must repeat its result, which needs no cuts."""
    n, repeats, dt = 1013, 61, 0.1  # a long step, so that distant points matter
    state, rows = rng.normal(size=n), rng.normal(size=(3, n))
    short = getattr(Lorenz96(n, 4.0, dt), product)(state, rows, 0.0, dt * steps)
    kernels.set_threads(2)
    call = getattr(Lorenz96(n * repeats, 4.0, dt), product)
    long = call(np.tile(state, repeats), np.tile(rows, repeats), 0.0, dt * steps)
    assert np.isfinite(short).all()
    assert_array_equal(long, np.tile(short, repeats))


@both
@pytest.mark.parametrize("n", [3, 5, 40, 4103])
def test_a_row_does_not_depend_on_its_batch_or_on_threads(rng, restore_threads, n, product):
    call, state, rows = getattr(make(n), product), rng.normal(size=n), rng.normal(size=(11, n))
    rows[2, 1] = np.nan
    kernels.set_threads(3)
    together = call(state, rows, 0.0, 0.61)
    kernels.set_threads(1)
    assert np.flatnonzero(np.isnan(together).any(axis=1)).tolist() == [2]
    assert_array_equal(together, [call(state, row, 0.0, 0.61) for row in rows])


@both
@pytest.mark.parametrize("n", [3, 41, 1030])
def test_checkpoints_follow_the_same_chaotic_trajectory(rng, monkeypatch, n, product):
    call, state, rows = getattr(make(n), product), rng.normal(size=n), rng.normal(size=(3, n))
    whole = call(state, rows, 0.0, 50.01)
    monkeypatch.setattr(_lorenz, "_STORED_ENTRIES", 0)
    monkeypatch.setattr(_lorenz, "WORK_PER_CALL", 0)
    assert_allclose(call(state, rows, 0.0, 50.01), whole, rtol=1e-9 if n == 3 else 0)


@both
def test_shapes_and_precision(product):
    call = getattr(make(4), product)
    assert call([1, 2, 3, 4], np.ones((0, 4)), 0, 1).shape == (0, 4)
    assert call([1, 2, 3, 4], np.ones(4, np.float32), 0, 1).dtype == np.float32
    with pytest.raises(ValueError, match=r"state must have shape \(4,\)"):
        call(np.ones((1, 4)), np.ones(4), 0, 1)
    with pytest.raises(ValueError, match=r"(perturbations|gradients) must have shape"):
        call(np.ones(4), np.ones(5), 0, 1)
    with pytest.raises(ValueError, match="t1"):
        call(np.ones(4), np.ones(4), 1, 0)
