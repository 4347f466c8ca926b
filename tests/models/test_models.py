"""The built-in models and the adapter for functions of one state."""

import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyda import kernels
from pyda.models import Lorenz63, Lorenz96, per_member


@pytest.fixture(params=[Lorenz96(n=12), Lorenz63()], ids=["Lorenz96", "Lorenz63"])
def model(request):
    return request.param


@pytest.fixture
def states(model):
    return np.random.default_rng(0).normal(size=(5, model.n))


def stepped(model, states, dt, steps):
    return (kernels.lorenz63 if model.n == 3 else kernels.lorenz96)(states, dt, steps)


@pytest.mark.parametrize("t0", [0.0, 0.1 + 0.2, -7.3, 1.7e9])
@pytest.mark.parametrize("steps", [0, 1, 3, 7])
def test_a_span_within_rounding_of_a_multiple_takes_whole_steps(model, states, t0, steps):
    expected = stepped(model, states, model.dt, steps)
    assert_array_equal(model(states, t0, t0 + steps * model.dt), expected)


@pytest.mark.parametrize(("steps", "fraction"), [(0, 1e-10), (0, 0.3), (2, 0.9)])
def test_other_spans_end_with_a_short_step(model, states, steps, fraction):
    expected = stepped(model, stepped(model, states, model.dt, steps), fraction * model.dt, 1)
    assert_allclose(model(states, 0, (steps + fraction) * model.dt), expected, atol=1e-14, rtol=0)


@pytest.mark.parametrize("t1", [0.0, 0.123])
def test_the_result_is_new_and_keeps_shape_and_precision(model, states, t1):
    before = states.copy()
    result = model(states, 0, t1)
    assert not np.shares_memory(result, states)
    assert_array_equal(states, before)
    assert_array_equal(model(states[1].tolist(), 0, t1), result[1], strict=True)
    assert model(states.astype(np.float32), 0, t1).dtype == np.float32


def test_models_are_frozen_and_picklable(model):
    assert pickle.loads(pickle.dumps(model)) == model
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.dt = 1.0


def test_bad_input_is_refused(model, states):
    with pytest.raises(ValueError, match="before t0"):
        model(states, 1.0, 0.5)
    with pytest.raises(ValueError, match="t1"):
        model(states, 0.0, np.inf)
    with pytest.raises(ValueError, match="states must have shape"):
        model(states[:, 1:], 0.0, 1.0)
    with pytest.raises(ValueError, match="dt"):
        dataclasses.replace(model, dt=0)


def test_per_member_equals_the_batch_and_can_be_pickled(model, states):
    adapted = pickle.loads(pickle.dumps(per_member(model)))
    assert_array_equal(adapted(states, 0, 0.2), model(states, 0, 0.2))


def test_per_member_protects_the_input_and_passes_locations():
    def double(state, _t0, _t1):
        state *= 2
        return state

    double.locations = "somewhere"
    states = np.ones((2, 3))
    assert_array_equal(per_member(double)(states, 0, 1), 2 * states)
    assert per_member(double).locations == "somewhere"


def test_per_member_names_the_member_at_fault():
    with pytest.raises(ZeroDivisionError, match="member 1"):
        per_member(lambda state, *_: 1 / float(state[0]))([[1.0], [0.0]], 0, 1)
    with pytest.raises(ValueError, match="member 0 must have shape"):
        per_member(lambda *_: 0.0)(np.ones((2, 3)), 0, 1)
