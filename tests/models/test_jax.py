"""Models written in JAX, against the built-in adjoint, plain NumPy and exact solutions."""

import copy
import math
import multiprocessing
import pickle
import subprocess
import sys
import textwrap
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import pyda
from pyda.models import Lorenz96, _jax_compiled, from_jax
from runs_cases import TWIN, stored, written

DT, N = 0.05, 12
BUILT_IN = Lorenz96(n=N, dt=DT)
START = BUILT_IN(8 + np.random.default_rng(0).normal(size=N), 0, 5)
COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **__: COMPILED.append(event) if "backend_compile" in event else None
)


@pytest.fixture(autouse=True)
def double_precision():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


def rk4(x):
    def slope(x):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    a = slope(x)
    b = slope(x + DT / 2 * a)
    c = slope(x + DT / 2 * b)
    return x + DT / 6 * (a + 2 * b + 2 * c + slope(x + DT * c))


def with_scan(x, t0, t1):
    return lax.scan(lambda x, _: (rk4(x), None), x, length=round((t1 - t0) / DT))[0]


def with_python_loop(x, t0, t1):
    for _ in range(int(jnp.round((t1 - t0) / DT))):
        x = rk4(x)
    return x


@jax.jit
def with_traced_bounds(x, t0, t1):
    return lax.fori_loop(0, jnp.round((t1 - t0) / DT).astype(int), lambda _, x: rk4(x), x)


def with_while(x, t0, t1):
    return lax.while_loop(lambda c: c[1] < t1 - DT / 2, lambda c: (rk4(c[0]), c[1] + DT), (x, t0))[
        0
    ]


@from_jax
def decorated(x, t0, t1):
    return with_scan(x, t0, t1)


slow = partial(pytest.param, marks=pytest.mark.slow)  # it takes long to compile
STEPS = [with_scan, slow(with_python_loop), slow(with_traced_bounds), with_while]


def problem(model, times=(0.1, 0.2, 0.35, 0.4)):
    rng = np.random.default_rng(1)
    seen = [
        pyda.Observation(
            t, BUILT_IN(START, 0, t)[::2] + rng.normal(size=6) / 4, 1 / 16, range(0, N, 2)
        )
        for t in times
    ]
    return pyda.Problem(model, pyda.Gaussian(START + rng.normal(size=N) / 2, 0.25), seen)


def assert_same_as_built_in(model, t0, t1, state=START, tolerance=1e-11):
    rows = np.random.default_rng(2).normal(size=(3, N))
    assert_allclose(model(state + rows, t0, t1), BUILT_IN(state + rows, t0, t1), atol=tolerance)
    for name in "tangent", "adjoint":
        ours, exact = (getattr(m, name)(state, rows, t0, t1) for m in (model, BUILT_IN))
        assert_allclose(ours, exact, rtol=0, atol=tolerance)


@pytest.mark.parametrize("step", [with_scan, slow(with_traced_bounds)])
def test_var4d_gives_the_answer_of_the_built_in_adjoint(step):
    ours, exact = (pyda.assimilate(problem(m), pyda.Var4D()) for m in (from_jax(step), BUILT_IN))
    assert ours.success
    assert_allclose(ours.mean, exact.mean, rtol=0, atol=1e-8)
    assert ours.cost == pytest.approx(exact.cost, abs=1e-8)


@pytest.mark.parametrize("step", STEPS)
def test_every_kind_of_loop_has_the_built_in_derivatives(step):
    model = from_jax(step)
    for t0, t1 in (0.0, 0.15), (7.0, 7.05), (3.0, 3.0):
        assert_same_as_built_in(model, t0, t1)
    assert_same_as_built_in(model, 0.0, 0.15, START[::-1])


@pytest.mark.parametrize("step", [with_scan, slow(with_while)])
def test_a_run_too_large_to_keep_gives_the_same_derivatives(step, monkeypatch):
    monkeypatch.setattr(_jax_compiled, "_LINEARIZATION_BYTES", 100)
    assert_same_as_built_in(from_jax(step), 0.0, 0.25)


def test_the_memory_that_derivatives_keep_is_bounded(monkeypatch):
    monkeypatch.setattr(_jax_compiled, "_LINEARIZATION_BYTES", 10**6)
    model, state = from_jax(lambda x, t0, t1: jnp.sin(jnp.sin(x))), np.ones(10_000)
    before = sum(array.nbytes for array in jax.live_arrays())
    for k in range(50):
        model.adjoint(state + k, state, k, k + 1)
    assert 0 < sum(array.nbytes for array in jax.live_arrays()) - before <= 10**6


def test_an_inner_loop_does_not_run_the_step_again():
    runs = []

    def step(x, t0, t1):
        jax.debug.callback(lambda _: runs.append(1), x)
        return x**3

    model, state = from_jax(step), np.array([1.0, 2.0])
    for _ in range(5):
        assert_allclose(model.adjoint(state, model.tangent(state, [1, 1], 0, 1), 0, 1), [9, 144])
    jax.effects_barrier()
    assert len(runs) == 1
    state[0] = 3  # the same array, but another state
    assert_allclose(model.tangent(state, [1, 1], 0, 1), [27, 12])


def test_a_loop_whose_turns_depend_on_the_state():
    def halved(x):
        return lax.while_loop(lambda x: x[0] > 1, lambda x: x / 2, x)

    model = from_jax(lambda x, t0, t1: lax.fori_loop(0, 2, lambda _, x: 3 * halved(x), x))
    for first, halvings in (0.25, 0), (3.0, 2 + 2), (1000.0, 10 + 2):
        assert_allclose(model.adjoint([first, 1], [1, 2], 0, 1), np.array([9, 18]) / 2**halvings)


def test_a_custom_reverse_derivative_also_gives_a_tangent():
    matrix = np.array([[1.0, 2.0], [0.0, 3.0]])
    product = jax.custom_vjp(lambda x: matrix @ x)
    product.defvjp(lambda x: (matrix @ x, None), lambda _, g: (matrix.T @ g,))
    model = from_jax(lambda x, t0, t1: product(x**2))
    jacobian = matrix * [2, 4]
    assert_allclose(model.tangent([1, 2], np.eye(2), 0, 1), jacobian.T)
    assert_allclose(model.adjoint([1, 2], np.eye(2), 0, 1), jacobian)


@pytest.mark.parametrize("n", [slow(7), 100, slow(5000)])
def test_batches_of_any_size_share_one_compilation_and_the_same_bits(n):
    rng = np.random.default_rng(3)
    matrix, states = rng.normal(size=(n, 5)), rng.normal(size=(131, n))
    model = from_jax(lambda x, t0, t1: matrix @ jnp.tanh(x @ matrix / n) + jnp.std(x))
    for call in model, partial(model.tangent, states[0]), partial(model.adjoint, states[0]):
        whole, count = call(states, 0, 1), len(COMPILED)
        for size in 0, 1, 2, 3, 64, 65:
            chosen = rng.permutation(len(states))[:size]
            assert_array_equal(call(states[chosen], 0, 1), whole[chosen])
        assert_array_equal(call(states[9], 0, 1), whole[9])
        assert len(COMPILED) == count > 0
    expected = np.tanh(states @ matrix / n) @ matrix.T + states.std(axis=1, keepdims=True)
    assert_allclose(model(states, 0, 1), expected, atol=1e-12)


# Each multiplies the state by 2 + sin(t), at the start of each of the four substeps.
def time_in_the_body(x, t0, t1):
    h = (t1 - t0) / 4
    return lax.scan(lambda x, k: (x * (2 + jnp.sin(t0 + k * h)), k), x, jnp.arange(4))[0]


def time_in_python(x, t0, t1):
    for k in range(4):
        x = jax.nn.relu(x) * (2 + math.sin(t0 + k * (t1 - t0) / 4))
    return x


def time_in_a_numpy_array(x, t0, t1):
    factors = 2 + np.sin(np.linspace(t0, t1, 4, endpoint=False))
    return lax.fori_loop(0, 4, lambda k, x: x * jnp.asarray(factors)[k], x)


def time_deep_inside(x, t0, t1):
    h = (t1 - t0) / 4

    @jax.checkpoint
    def substep(c):
        x, k = c
        return lax.cond(k < 9, lambda: x * (2 + jnp.sin(t0 + k * h)), lambda: x), k + 1

    return jax.jit(lambda x: lax.while_loop(lambda c: c[1] < 4, substep, (x, 0))[0])(x)


@pytest.mark.parametrize(
    "step",
    [
        time_in_the_body,
        time_in_python,
        time_in_a_numpy_array,
        time_deep_inside,
        jax.jit(time_in_the_body),
        jax.jit(time_in_the_body, static_argnums=(1, 2)),
    ],
)
def test_a_step_that_depends_on_the_time_is_compiled_once(step):
    model, x = from_jax(step), np.array([1.0, 2.0])
    times = np.cumsum([0, *np.random.default_rng(4).uniform(0.1, 2, 12)])
    counts = []
    for t0, t1 in pairwise(times):
        exact = x * np.prod(2 + np.sin(np.linspace(t0, t1, 4, endpoint=False)))
        for found in model(x, t0, t1), model.tangent(x, x, t0, t1), model.adjoint(x, x, t0, t1):
            assert_allclose(found, exact, rtol=1e-12)
        counts.append(len(COMPILED))
    assert counts[-1] == counts[0]
    assert_array_equal(from_jax(step)(x, t0, t1), model(x, t0, t1))


@pytest.mark.parametrize("step", [time_in_the_body, time_in_a_numpy_array, time_deep_inside])
def test_the_time_also_varies_in_float32(step):
    jax.config.update("jax_enable_x64", False)
    model = from_jax(step)
    for t0 in 0.0, 1.0:
        exact = np.prod(2 + np.sin(t0 + np.arange(4) / 4))
        assert_allclose(model.adjoint([1.0], [1.0], t0, t0 + 1), exact, rtol=1e-5)


def test_a_thousand_equal_intervals_need_few_traces_and_one_compilation():
    traces = []
    model = from_jax(lambda x, t0, t1: traces.append(1) or x + (t1 - t0))
    x, count = model([0.0], 0, 0.1), len(COMPILED)
    for k in range(1, 1000):
        x = model(x, 0.1 * k, 0.1 * (k + 1))
    assert_allclose(x, 100)
    assert len(COMPILED) == count
    assert len(traces) < 50


@pytest.mark.parametrize(
    "step",
    [
        lambda x, t0, t1: x * (3.0 if t0 == 5 else 2.0),
        lambda x, t0, t1: x * 2 if t0 else x**2,
        lambda x, t0, t1: x * [4.0, 2.0, 7.0][int(t0) // 3],
        lambda x, t0, t1: x * len(f"{t0 * 3}"),
        lambda x, t0, t1: x * (t0 if isinstance(t0, float) else 0.0),
        lambda x, t0, t1: x + jax.random.normal(jax.random.key(int(t0)), x.shape),
        lambda x, t0, t1: jax.pure_callback(lambda x: np.asarray(x) + t0, x, x),
        lambda x, t0, t1: lax.custom_linear_solve(lambda v: v * t1, x, lambda _, b: b / t1),
    ],
)
@pytest.mark.slow
def test_no_use_of_the_time_is_overlooked(step):
    model, x = from_jax(step), np.array([3.0, 5.0])
    for t0 in 1.0, 2.0, 0.0, 5.0, 8.0, 1.0:
        assert_allclose(model(x, t0, t0 + 1), step(jnp.asarray(x), t0, t0 + 1), rtol=1e-14)


def test_dates_reach_the_step():
    model = from_jax(lambda x, t0, t1: x + (t1 - t0) / np.timedelta64(1, "h"))
    start = np.datetime64("2020-01-01T00")
    assert [model([0.0], start, start + np.timedelta64(hours, "h"))[0] for hours in (6, 12)] == [
        6,
        12,
    ]


def test_float32_is_followed_and_reported_and_keeps_large_times_exact():
    model = from_jax(with_scan)
    assert model(START, 0, 0.1).dtype == np.float64
    assert model(START.astype(np.float32), 0, 0.1).dtype == np.float32
    jax.config.update("jax_enable_x64", False)
    assert_same_as_built_in(model, 2.0**23, 2.0**23 + 0.25, tolerance=1e-4)
    for call in model, partial(model.tangent, START), partial(model.adjoint, START):
        assert call(START, 0, 0.25).dtype == np.float32
    assert not jax.config.jax_enable_x64


def test_a_step_that_works_in_float32_is_reported_so():
    model = from_jax(lambda x, t0, t1: with_scan(x.astype(jnp.float32), t0, t1))
    assert_same_as_built_in(model, 0, 0.1, tolerance=1e-4)
    for call in model, partial(model.tangent, START), partial(model.adjoint, START):
        assert call(START, 0, 0.1).dtype == np.float32


def test_check_model_passes_it():
    assert pyda.checks.check_model(from_jax(with_scan), START, 0.0, 0.2, rng=0)


def test_locations_allow_localization():
    method = pyda.LETKF(members=8, localization=pyda.GaspariCohn(4))
    model = from_jax(with_scan, locations=BUILT_IN.locations)
    ours, exact = (pyda.assimilate(problem(m), method, rng=0) for m in (model, BUILT_IN))
    assert_allclose(ours.mean, exact.mean, atol=1e-9)


@pytest.mark.slow
def test_workers_give_the_serial_bits_in_the_senders_precision():
    method, spawn = pyda.ETKF(members=6), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as processes, ThreadPoolExecutor(2) as threads:
        for model in from_jax(with_traced_bounds), decorated:
            serial = pyda.assimilate(problem(model), method, rng=0)
            for pool in processes, threads:
                spread = pyda.assimilate(problem(model), method, rng=0, executor=pool)
                assert_array_equal(spread.ensemble, serial.ensemble)


def test_a_copy_in_the_same_process_follows_its_precision():
    model = from_jax(with_scan)
    model(START, 0, 0.1)
    copies = copy.deepcopy(model), pickle.loads(pickle.dumps(model))
    jax.config.update("jax_enable_x64", False)
    assert [item(START, 0, 0.1).dtype for item in copies] == [np.float32] * 2


@pytest.mark.slow
def test_a_checkpoint_knows_the_step(tmp_path):
    def run(step):
        method = pyda.ETKF(members=6)
        return pyda.assimilate(problem(from_jax(step)), method, rng=0, checkpoint=tmp_path)

    assert_array_equal(run(with_scan).mean, run(with_scan).mean)
    with pytest.raises(ValueError, match="model"):
        run(lambda x, t0, t1: 1.01 * with_scan(x, t0, t1))


def test_an_experiment_names_the_model_in_a_module(tmp_path):
    model = '[model]\nfunction = "mine:model"\n[method]\nname = "var4d"\n'
    path = written(tmp_path, model + TWIN[TWIN.index("[truth]") :])
    path.with_name("mine.py").write_text(
        "import pyda\nmodel = pyda.models.from_jax(lambda x, t0, t1: x * 0.5 ** (t1 - t0))"
    )
    (done,) = pyda.experiments.run(path)
    case = pyda.experiments.twin(
        lambda x, t0, t1: x * 0.5 ** (t1 - t0),
        np.linspace(0, 8, 12),
        0.05 * np.arange(1, 7),
        prior_cov=0.25,
        observation_cov=0.25,
        operator=np.arange(0, 12, 2),
        rng=0,
    )
    exact = pyda.assimilate(case.problem, pyda.KalmanSmoother())
    assert_allclose(stored(done)["mean"], exact.mean, atol=1e-6)


def python(code):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_jax_is_imported_only_on_use_and_its_absence_names_the_extra():
    printed = python("""
        import sys, pyda
        assert "jax" not in sys.modules
        sys.modules["jax"] = None
        try:
            pyda.models.from_jax(print)
        except ModuleNotFoundError as error:
            print(error)
    """)
    assert "pip install '.[jax]'" in printed


@pytest.mark.slow
def test_a_forked_worker_refuses_and_does_not_hang():
    printed = python("""
        import multiprocessing, pyda
        from concurrent.futures import ProcessPoolExecutor
        def step(x, t0, t1):
            return 2 * x
        model = pyda.models.from_jax(step)
        for _ in "before JAX has started", "after":
            with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
                print(pool.submit(model, [1.0], 0, 1).exception())
            model([1.0], 0, 1)
    """)
    before, after = printed.splitlines()
    assert before == "None"
    assert "spawn" in after


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m: from_jax(3), TypeError, "step must be callable"),
        (lambda m: from_jax(rk4, locations=[1, 2]), TypeError, "locations"),
        (lambda m: m(np.ones((2, 2, N)), 0, 1), ValueError, "states must have shape"),
        (lambda m: m(START, 0, np.nan), ValueError, "t1 must be finite"),
        (lambda m: m.tangent([START], START, 0, 1), ValueError, "state must have shape"),
        (lambda m: m.adjoint(START, START[1:], 0, 1), ValueError, "gradients must have shape"),
        (lambda m: from_jax(lambda x, *_: x[1:])(START, 0, 1), ValueError, "must return shape"),
        (lambda m: from_jax(lambda x, *_: (x, x))(START, 0, 1), TypeError, "one array, not tuple"),
        (lambda m: from_jax(lambda x, *_: x > 0)(START, 0, 1), TypeError, "float64, not bool"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(from_jax(with_scan))
