"""The shallow-water model's tangent and adjoint, and 4D-Var with them."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import pyda
from pyda import kernels
from pyda.kernels._models._shallow_water import Dynamics
from pyda.models import BalancedCovariance, ShallowWater, Stations, WindSpeed, williamson
from pyda.models._shallow_water import _linear

HOUR = 3600.0
BOTH = pytest.mark.parametrize("name", ["tangent", "adjoint"])


def noise(model, rows, seed=0):
    """Rows with every scale of the grid, and a change of mass."""
    rng = np.random.default_rng(seed)
    heights = model.pack(u=0, v=0, h=10) * rng.normal(size=(rows, 1))
    return rng.normal(size=(rows, model.n)) * model.pack(u=1, v=1, h=10) + heights


def flow(truncation=10, *, forced=True, **settings):
    """An unbalanced wave, which if forced crosses a mountain and is drawn to a zonal flow."""
    mountain, zonal = williamson(5, truncation=truncation)
    if forced:
        settings |= {"orography": mountain.orography, "relaxation": (zonal, 30 * HOUR)}
    model = ShallowWater(truncation, **settings)
    return model, williamson(6, truncation=truncation)[1] + 3 * noise(model, 1, seed=9)[0]


def differences(function, x, directions):
    """Fourth-order central differences along each row."""
    near, far = (function(x + k * directions) - function(x - k * directions) for k in (1, 2))
    return (8 * near - far) / 12


def assert_close(actual, desired, tolerance):
    assert np.linalg.norm(actual - desired) <= tolerance * np.linalg.norm(desired)


@pytest.fixture
def recorded(monkeypatch):
    """The number of steps in each recording that is made."""
    counts, record = [], Dynamics.record

    def counting(self, state, dt, steps):
        counts.append(steps)
        return record(self, state, dt, steps)

    monkeypatch.setattr(Dynamics, "record", counting)
    return counts


CASES = pytest.mark.parametrize(
    ("settings", "hours"),
    [
        ({"truncation": 3}, 5),
        ({"truncation": 10}, 0.3),
        ({"truncation": 10, "dt": 60}, 0.51),
        ({"truncation": 13, "forced": False, "diffusion": None}, 24),
        ({"truncation": 21, "diffusion": 600}, 7.4),
        ({"truncation": 42}, 32.5),
    ],
)


@CASES
def test_the_tangent_is_the_derivative_of_the_run(settings, hours):
    model, state = flow(**settings)
    span, rows = (100.0, 100 + hours * HOUR), noise(model, 3) / 20
    rows[0] = model.pack(u=0, v=0, h=1)  # acts only through the mean depth
    expected = differences(lambda x: model(x, *span), state, rows)
    for ours, theirs in zip(model.tangent(state, rows, *span), expected, strict=True):
        assert_close(ours, theirs, 1e-9)


@CASES
def test_the_adjoint_is_the_transpose_of_the_tangent(settings, hours):
    model, state = flow(**settings)
    v = noise(model, 3)
    images = model.tangent(state, v, 0, hours * HOUR)
    g = images + noise(model, 3, seed=1)  # so that no product is small by chance
    back = model.adjoint(state, g, 0, hours * HOUR)
    np.testing.assert_allclose(np.sum(v * back, axis=1), np.sum(images * g, axis=1), rtol=1e-12)


def test_the_whole_matrices_are_transposes():
    model, state = flow(5)
    identity = np.eye(model.n)
    tangent, adjoint = (f(state, identity, 0, 2.5 * HOUR) for f in (model.tangent, model.adjoint))
    np.testing.assert_allclose(adjoint, tangent.T, rtol=0, atol=1e-13 * np.abs(tangent).max())


def test_the_model_and_its_operators_pass_the_checks():
    model, state = flow(21)
    scale = model.pack(u=1, v=1, h=10)
    report = pyda.checks.check_model(model, state, 0, 6.5 * HOUR, scale=scale, rng=0)
    assert report
    assert report["tangent convergence"].figure == pytest.approx(2, abs=0.1)
    assert report["adjoint identity"].figure < 1e-12
    rows = noise(model, 2) / 1000
    for operator in (kind(model, [-90, 10, 52], [0, 359, 7]) for kind in (Stations, WindSpeed)):
        assert_close(rows @ operator.jacobian(state).T, differences(operator, state, rows), 1e-8)


@BOTH
def test_the_bits_depend_on_neither_threads_nor_batch_nor_earlier_calls(name):
    def product(rows):
        model, state = flow(21)
        return getattr(model, name)(state, rows, 0, 3.5 * HOUR)

    model, state = flow(21)
    rows, before = noise(model, 27), kernels.get_threads()
    try:
        kernels.set_threads(1)
        expected = product(rows)
        for threads in (2, 3):
            kernels.set_threads(threads)
            assert np.array_equal(product(rows), expected)
    finally:
        kernels.set_threads(before)
    for row in (0, 1, 7, 26):
        assert np.array_equal(getattr(model, name)(state, rows[row], 0, 3.5 * HOUR), expected[row])


def test_a_run_is_recorded_once_and_never_mistaken_for_another(recorded):
    model, state = flow()
    (row,) = noise(model, 1)
    for _ in range(2):
        model.adjoint(state.copy(), model.tangent(state, row, 0, 2.5 * HOUR), 0, 2.5 * HOUR)
    assert recorded == [2, 1]
    state[7] += 1e-6
    for hours in (2.5, 2.25, 3):
        fresh = flow()[0].tangent(state, row, 0, hours * HOUR)
        assert np.array_equal(model.tangent(state, row, 0, hours * HOUR), fresh)


@BOTH
def test_a_long_span_takes_bounded_memory(name, monkeypatch):
    model, state = flow()
    (row,), span = noise(model, 1), (0, 200.5 * HOUR)
    expected = getattr(flow()[0], name)(state, row, *span)
    step = model._dynamics.recorded_bytes
    monkeypatch.setattr(_linear, "_PIECE_BYTES", 3 * step)
    monkeypatch.setattr(_linear, "_KEPT_BYTES", 8 * step)
    monkeypatch.setattr(_linear, "_CHECKPOINTS", 4)
    tracemalloc.start()
    try:
        result = getattr(model, name)(state, row, *span)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_close(result, expected, 1e-12)
    assert peak < 20 * step


def test_threads_may_share_a_model(monkeypatch):
    model, state = flow()
    monkeypatch.setattr(_linear, "_KEPT_BYTES", 8 * model._dynamics.recorded_bytes)
    rows = noise(model, 5)

    def product(k):
        return model.adjoint(state + rows[k % 5], rows[0], 0, 2.5 * HOUR)

    expected = [product(k) for k in range(5)]
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(product, range(100))), expected * 20)


def test_recordings_are_not_pickled_and_old_pickles_have_a_tangent():
    stored = Path(__file__).parents[1] / "stored" / "pickled-parts-1.pickle"
    old, (new, state) = pickle.loads(stored.read_bytes())[0], flow(5, forced=False)
    size, rows = len(pickle.dumps(new)), noise(new, 2)
    assert_close(old.tangent(state, rows, 0, HOUR), new.tangent(state, rows, 0, HOUR), 1e-12)
    assert len(pickle.dumps(new)) == size


@BOTH
def test_shapes_and_precision_are_kept_and_the_inputs_left_alone(name):
    model, state = flow()
    product, rows = getattr(model, name), noise(model, 3)
    state.flags.writeable = rows.flags.writeable = False
    expected = product(state, rows, 0, HOUR)
    assert np.array_equal(product(list(state), np.asfortranarray(rows), 0, HOUR), expected)
    assert product(state, rows.astype(np.float32), 0, HOUR).dtype == np.float32
    assert product(state, rows[:0], 0, HOUR).shape == (0, model.n)
    same = product(state, rows, 5, 5)
    assert np.array_equal(same, rows)
    assert not np.shares_memory(same, rows)


@pytest.mark.parametrize(("name", "rows"), [("tangent", "perturbations"), ("adjoint", "gradients")])
def test_bad_input_is_refused(name, rows):
    model, state = flow()
    holed = np.where(np.arange(model.n) == 5, np.nan, state)
    for arguments, message in [
        ((state[None], state, 0, HOUR), "state must have shape"),
        ((holed, state, 0, HOUR), r"state\[5\]"),
        ((0 * state, state, 0, HOUR), "state must have a positive mean depth"),
        ((state, state[1:], 0, HOUR), f"{rows} must have shape"),
        ((state, holed, 0, HOUR), rf"{rows}\[5\]"),
        ((state, state, HOUR, 0), "t1"),
    ]:
        with pytest.raises(ValueError, match=message):
            getattr(model, name)(*arguments)


@BOTH
def test_a_blow_up_is_reported_at_the_time_of_the_forward_run(name, monkeypatch):
    model, state = flow(21, dt=6 * HOUR)
    monkeypatch.setattr(_linear, "_PIECE_BYTES", 0)
    with pytest.raises(pyda.ModelError) as forward:
        model(state, HOUR, 1000 * HOUR)
    with pytest.raises(pyda.ModelError, match="blew up") as linear:
        getattr(model, name)(state, state, HOUR, 1000 * HOUR)
    assert linear.value.time == forward.value.time


def twin():
    model, start = williamson(5, truncation=10)
    lat, lon = (axis.ravel() for axis in np.meshgrid([-50, 5, 60], np.arange(0, 360, 90)))
    cov = BalancedCovariance(model, height_std=30, length_scale=2000)
    rng, times = np.random.default_rng(0), [0, 6 * HOUR, 8.5 * HOUR, 12 * HOUR]
    operators = [
        Stations(model, lat, lon),
        WindSpeed(model, lat, lon),
        Stations(model, lon / 4, lat),
    ]

    def predict(states):
        values = []
        for operator, t0, t1 in zip(operators, times, times[1:], strict=False):
            states = model(states, t0, t1)
            values.append(operator(states))
        return values

    root = cov._root(np.eye(cov.rank))
    values = [
        y + rng.normal(size=y.size) for y in predict(start + rng.normal(size=cov.rank) @ root)
    ]
    observations = [
        pyda.Observation(time=time, values=y, cov=1.0, operator=operator)
        for time, y, operator in zip(times[1:], values, operators, strict=True)
    ]
    problem = pyda.Problem(model, pyda.Gaussian(start, cov), observations)
    return problem, root, lambda w: np.hstack(predict(start + w @ root)) - np.hstack(values)


@pytest.mark.slow
def test_var4d_reaches_the_minimum_of_gauss_newton_on_finite_differences():
    problem, root, misfits = twin()
    w, identity = np.zeros(len(root)), np.eye(len(root))
    for _ in range(8):
        slopes = (misfits(w + 1e-4 * identity) - misfits(w - 1e-4 * identity)) / 2e-4
        step = np.linalg.solve(identity + slopes @ slopes.T, w + slopes @ misfits(w))
        w -= step
    assert np.linalg.norm(step) < 1e-6

    result = pyda.assimilate(problem, pyda.Var4D(), rng=0)
    assert result.success
    assert result.cost == pytest.approx((w @ w + misfits(w) @ misfits(w)) / 2, rel=1e-8)
    assert_close(result.mean[0] - problem.prior.mean, w @ root, 1e-4)


def test_a_checkpoint_is_resumed_whatever_the_model_has_recorded(tmp_path):
    problem, method = twin()[0], pyda.Var4D(max_iterations=1, inner_iterations=3)
    state = problem.prior.mean
    problem.model.tangent(state, state, 0, 6 * HOUR)
    first, again = (pyda.assimilate(problem, method, rng=0, checkpoint=tmp_path) for _ in range(2))
    assert np.array_equal(first.mean, again.mean)
