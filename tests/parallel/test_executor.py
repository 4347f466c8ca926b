"""Members and sweeps on an executor give what the serial run gives."""

import multiprocessing
import os
import pickle
import signal
import socket
import subprocess
import sys
import sysconfig
import threading
import time
from argparse import Namespace
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import executor_cases as models
import pyda
from cases import EVERY_METHOD, linear
from executor_cases import assert_same, assert_serial, marked, problem
from pyda.cli import _workers, main
from pyda.models import Command, per_member
from runs_cases import TWIN, stored, written

SPAWN = multiprocessing.get_context("spawn")
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, SPAWN) as pool:
        yield pool


@pytest.fixture(scope="module")
def cluster():
    with _workers.client(Namespace(workers=2, scheduler=None)) as client:
        yield client


@pytest.fixture(params=["threads", "processes"])
def executor(request):
    return request.getfixturevalue(request.param)


def name(method):
    return type(method).__name__


@pytest.mark.parametrize("method", EVERY_METHOD, ids=name)
def test_every_method_gives_the_serial_bits(executor, method):
    assert_serial(executor, problem(), method)
    if name(method) != "Var4D":  # which needs an adjoint
        assert_serial(executor, problem(models.elementwise, cycles=2), method)


@pytest.mark.parametrize("model", [models.in_place, models.single, per_member(models.elementwise)])
def test_land_and_single_precision_pass_through(executor, model):
    case = problem(model)
    assert_serial(executor, case, pyda.EnKS4DVar(max_iterations=2))
    ensemble = np.array(case.prior, np.float32)
    ensemble[:, -1] = np.nan
    if model is models.in_place:
        assert_serial(executor, replace(case, prior=ensemble))


def test_shallow_water_gives_the_serial_bits_and_pickles_small(executor):
    model, state = pyda.models.williamson(6, truncation=10)
    ensemble = state * (1 + 0.01 * np.random.default_rng(0).standard_normal((4, 1)))
    seen = pyda.Observation(7200.0, state[-5:], 100.0, np.arange(model.n - 5, model.n))
    size = len(pickle.dumps(model))
    assert_serial(executor, pyda.Problem(model, ensemble, [seen]))
    assert len(pickle.dumps(model)) == size < 2 * state.nbytes


def test_all_members_run_at_once():
    everyone = threading.Barrier(40, timeout=30)

    def model(state, t0, t1):
        everyone.wait()
        return state

    with ThreadPoolExecutor(40) as pool:
        result = pyda.assimilate(problem(per_member(model), 40), pyda.ETKF(), executor=pool)
    assert result.model_runs == 40


def test_a_large_batch_is_split_into_blocks(threads):
    assert_serial(threads, problem(models.elementwise, members=1030, cycles=1), pyda.EnKF())


@pytest.mark.filterwarnings("ignore:to keep the serial result")
@pytest.mark.parametrize("n", [3, 4, 30])
@pytest.mark.parametrize("method", [pyda.ETKF(), pyda.KalmanFilter(), pyda.Var4D()], ids=name)
@pytest.mark.filterwarnings("ignore::pyda.MisfitWarning")  # the values are arbitrary
def test_matrix_products_give_the_serial_bits(threads, method, n):
    assert_serial(threads, linear(0, n=n, members=9).problem, method)


@pytest.mark.parametrize(
    "model",
    [lambda x, t0, t1: x * (1 - 1e-3 / np.abs(x).max()), lambda x, t0, t1: np.squeeze(x)],
    ids=["shared step", "squeezed"],
)
def test_a_model_that_depends_on_its_batch_runs_whole(threads, model):
    with pytest.warns(RuntimeWarning, match="another result alone than in a batch"):
        assert_serial(threads, problem(model))


class Centred(pyda.models.Lorenz96):
    def __call__(self, states, t0, t1):
        return super().__call__(states - states.mean(axis=0), t0, t1)


class Forwarding:
    def __getattr__(self, name):
        return getattr(pyda.models.Lorenz96(8), name)

    def __call__(self, states, t0, t1):
        return Centred(8)(states, t0, t1)


@pytest.mark.parametrize("model", [Centred(8), Forwarding()], ids=name)
def test_a_subclass_or_wrapper_is_not_trusted_as_a_built_in_model_is(threads, model):
    with pytest.warns(RuntimeWarning, match="another result alone than in a batch"):
        assert_serial(threads, problem(model))


def test_built_in_models_count_members_from_the_start_of_the_batch(executor):
    with pytest.raises(pyda.ModelError) as caught:
        pyda.assimilate(marked(per_member(models.naming_one), 3), pyda.ETKF(), executor=executor)
    assert caught.value.__notes__[-1].startswith("raised by member 3,")

    model, state = pyda.models.williamson(6, truncation=10)
    case = pyda.Problem(model, [state, state, -state], [pyda.Observation(60.0, [0.0], 1.0, [0])])
    with pytest.raises(pyda.ModelError, match=r"^member 2 of the shallow-water model has no"):
        pyda.assimilate(case, pyda.ETKF(), executor=executor)


def test_a_program_within_per_member_is_always_row_zero(threads):
    script = "{ print $1 + {member} > result }"
    model = per_member(Command(["awk", "-v", "result={output}", script, "{input}"]))
    assert_serial(threads, problem(model, cycles=1))


def test_a_reused_buffer_is_safe(threads, processes):
    case = problem(models.Buffered(np.empty((8, 8))), cycles=7)  # time for a second thread to wake
    assert_serial(processes, case)
    for model in case.model, per_member(lambda x, t0, t1: case.model(x[None], t0, t1)[0]):
        with pytest.warns(RuntimeWarning, match="same array to several threads"):
            assert_serial(threads, replace(case, model=model))


FAILING = [models.raising, per_member(models.raising), models.not_finite, models.naming]


@pytest.mark.parametrize("model", FAILING)
def test_failures_are_those_of_the_serial_run(executor, model):
    case, errors = marked(model, 3, 5, members=8), []
    for pool in None, executor:
        with pytest.raises(pyda.ModelError, match="member 3") as caught:
            pyda.assimilate(case, pyda.ETKF(), executor=pool)
        errors.append((str(caught.value), caught.value.member, caught.value.time))
    assert errors[0] == errors[1]
    for method in pyda.ETKF(), pyda.IEnKS(max_iterations=2):
        with pytest.warns(RuntimeWarning, match="Going on with"):
            assert len(assert_serial(executor, case, method, on_failure="drop").ensemble) == 6


def test_survivors_are_not_run_again(threads):
    calls = []
    model = per_member(lambda *arguments: calls.append(1) or models.raising(*arguments))
    case = marked(model, 1, 4, members=8, cycles=1)
    with pytest.warns(RuntimeWarning, match="Going on with"):
        pyda.assimilate(case, pyda.ETKF(), executor=threads, on_failure="drop")
    assert len(calls) == 8


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.filterwarnings("ignore::pyda.MisfitWarning")  # -3 is 15 deviations from the prior
def test_a_trial_that_is_not_finite_is_a_rejected_step(threads):
    outside = []

    def model(states, t0, t1):
        outside.append(states.min() < 0)
        return np.log(states)

    case = pyda.Problem(model, pyda.Gaussian([1.0], 0.04), [pyda.Observation(1.0, [-3.0], 1e-4)])
    assert assert_serial(threads, case, pyda.EnKS4DVar(members=4)).success
    assert any(outside)


def test_a_program_is_told_its_row_and_every_failure_is_named(executor, tmp_path):
    script = "$1 > 500 { exit 3 } { print $1 + {member} > result }"
    model = Command(["awk", "-v", "result={output}", script, "{input}"], folder=tmp_path)
    assert_serial(executor, problem(model, cycles=1))
    with pytest.raises(pyda.ModelError, match=r"(?s)for member 2 .*failed: 4\.") as caught:
        pyda.assimilate(marked(model, 2, 4), pyda.ETKF(), executor=executor)
    assert np.flatnonzero(np.isnan(caught.value.states[:, 0])).tolist() == [2, 4]


def test_a_malformed_result_is_reported_as_in_the_serial_run(threads):
    with pytest.raises(ValueError, match=r"shape \(6, 8\) and returned shape \(6, 2\)"):
        pyda.assimilate(problem(lambda x, t0, t1: x[:, :2]), pyda.ETKF(), executor=threads)


class Cancelling(Executor):
    def submit(self, *arguments):
        future = Future()
        future.cancel()
        return future


def test_an_executor_that_fails_is_not_a_member_that_fails(processes):
    def run(pool, model=None):
        pyda.assimilate(problem(model), pyda.EnKS4DVar(), executor=pool, on_failure="drop")

    with pytest.raises(TypeError, match="executor must be"):
        run(4)
    with pytest.raises(TypeError, match="cannot be pickled"):
        run(processes, lambda x, t0, t1: x)
    with pytest.raises(OSError, match="cancelled a task"):
        run(Cancelling())
    with ProcessPoolExecutor(1, SPAWN) as pool, pytest.raises(OSError, match="BrokenProcessPool"):
        run(pool, models.dying)
    with pytest.raises(OSError, match="could not run a task"):
        run(pool)


def test_an_interrupt_cancels_the_tasks_and_ends_their_programs(tmp_path):
    log = tmp_path / "log"
    model = Command(["sh", "-c", f"echo >> {log}; sleep 0.1; kill -INT {os.getpid()}; sleep 600"])
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with ThreadPoolExecutor(1) as pool:
            with pytest.raises(KeyboardInterrupt):
                pyda.assimilate(problem(model), pyda.ETKF(), executor=pool)
            assert pool.submit(abs, -1).result(timeout=30) == 1
    finally:
        signal.signal(signal.SIGINT, before)
    assert log.read_text() == "\n"


def test_tasks_use_one_thread_and_the_callers_settings_stay(executor):
    before = pyda.get_threads()
    pyda.set_threads(2)
    try:
        with threadpool_limits(2):
            settings = pyda.get_threads(), threadpool_info()
            case = problem(models.on_one_thread, cycles=1)
            assert pyda.assimilate(case, pyda.ETKF(), executor=executor).success
            assert (pyda.get_threads(), threadpool_info()) == settings
    finally:
        pyda.set_threads(before)


def test_a_large_model_is_loaded_once_by_each_worker(processes, tmp_path):
    assert_serial(processes, problem(models.Heavy(np.full(100_000, 0.9), tmp_path / "log")))
    loads = (tmp_path / "log").read_text().split()
    assert 1 <= len(loads) == len(set(loads))


def test_a_checkpoint_does_not_depend_on_the_executor(threads, tmp_path):
    def model(states, t0, t1):
        if t0 > 0.07 and stopping:
            raise SystemExit
        return models.elementwise(states, t0, t1)

    stopping = True
    with pytest.raises(SystemExit):
        pyda.assimilate(problem(model), pyda.EnKF(), 0, checkpoint=tmp_path, executor=threads)
    stopping = False
    resumed = pyda.assimilate(problem(model), pyda.EnKF(), 0, checkpoint=tmp_path, progress=True)
    np.testing.assert_array_equal(
        resumed.mean, pyda.assimilate(problem(model), pyda.EnKF(), 0).mean
    )


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_workers_do_not_keep_a_checkpoint_locked(tmp_path):
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        assert_serial(pool, problem(), checkpoint=tmp_path)


def experiment(folder, members):
    """Return an experiment whose model is in a module beside it, which imports another late."""
    text = TWIN.replace('name = "lorenz96"\nn = 12', 'function = "mine:step"')
    path = written(folder, f'{text}[method]\nname = "EnKF"\nmembers = {members}\n')
    (folder / "rates.py").write_text("DECAY = 0.9\n")
    code = "def step(x, t0, t1):\n    import rates\n    return rates.DECAY * x\n"
    (folder / "mine.py").write_text(code)
    return path


def assert_stored_as_serial(path, output):
    for serial in pyda.experiments.run(path):
        run = pyda.experiments.load_run(output / serial.folder.name)
        assert run.finished, run.message
        assert stored(run).equals(stored(serial))


@pytest.mark.parametrize("members", [5, [7, 5, 6]])
def test_experiments_store_the_serial_bits(executor, members, tmp_path, monkeypatch):
    path = experiment(tmp_path, members)
    monkeypatch.chdir(tmp_path)
    runs = pyda.experiments.run(path, "spread", executor=executor)
    assert [run.settings["method"]["members"] for run in runs] == np.ravel(members).tolist()
    assert_stored_as_serial(path, tmp_path / "spread")


def test_a_scheduler_that_is_not_there_is_reported(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(_workers, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert main(["run", str(experiment(tmp_path, 5)), "--scheduler", address]) == 1
    assert f"no Dask scheduler answers at {address}" in capsys.readouterr().err


@slow
@pytest.mark.parametrize("members", [5, [5, 6]])
@pytest.mark.parametrize("option", ["--workers", "--scheduler"])
def test_the_command_stores_the_serial_bits(option, members, tmp_path, cluster):
    path, value = experiment(tmp_path, members), cluster.scheduler.address
    value = "2" if option == "--workers" else value
    assert main(["run", str(path), "--output", str(tmp_path / "spread"), option, value]) == 0
    assert_stored_as_serial(path, tmp_path / "spread")


@slow
@pytest.mark.parametrize(("number", "members"), [(signal.SIGINT, 5), (signal.SIGKILL, [5, 6, 7])])
def test_workers_and_their_programs_end_with_the_command(number, members, tmp_path):
    path = experiment(tmp_path, members)
    program = f'command = ["sh", "-c", "touch {tmp_path}/on; sleep 600"]'
    path.write_text(path.read_text().replace('function = "mine:step"', program))
    command = psutil.Popen([sys.executable, "-m", "pyda", "run", path, "--workers", "2"])
    while not (tmp_path / "on").exists():
        assert command.poll() is None
        time.sleep(0.05)
    workers = command.children(recursive=True)
    command.send_signal(number)
    command.wait(60)
    left = psutil.wait_procs(workers, timeout=15)[1]
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in left)
    assert not list(tmp_path.rglob("pyda-failure.txt"))


@slow
@pytest.mark.parametrize("method", EVERY_METHOD, ids=name)
def test_dask_gives_the_serial_bits(cluster, method):
    assert_serial(cluster, problem(cycles=2), method)


def test_dask_takes_lambdas_and_names_members(cluster):
    assert_serial(cluster.get_executor(), problem(lambda x, t0, t1: np.sin(x)))
    with pytest.raises(pyda.ModelError, match="AwkwardError for member 4"):
        pyda.assimilate(marked(models.raising, 4), pyda.ETKF(), executor=cluster)


def test_killing_a_dask_worker_changes_nothing(cluster, tmp_path):
    case = problem(models.Fatal(0.07, os.getpid(), tmp_path / "killed"), cycles=5)
    result = pyda.assimilate(case, pyda.EnKF(), 0, executor=cluster)
    assert (tmp_path / "killed").exists()
    assert_same(result, pyda.assimilate(case, pyda.EnKF(), 0))


@pytest.mark.slow
def test_mpi_gives_the_serial_bits():
    mpiexec = Path(sysconfig.get_path("scripts"), "mpiexec")
    words = [mpiexec, "-n", "2", sys.executable, "-m", "mpi4py.futures", models.__file__]
    done = subprocess.run(words, capture_output=True, text=True, timeout=300, check=False)
    assert (done.returncode, done.stdout.strip()) == (0, "the same"), done.stderr
