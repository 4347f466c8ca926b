"""Threads, forks, interrupts and the choice of build."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_limits

from pyda import kernels
from pyda.kernels._extension import choose_build, extension, runnable_builds
from pyda.kernels._threads import blas_libraries

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def run(code, **environment):
    return subprocess.run(
        [sys.executable, "-c", f"import numpy as np\nfrom pyda import kernels\n{code}"],
        env=os.environ | environment,
        cwd=Path(__file__).parent,
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )


def every_kernel(ensemble):
    return [
        *kernels.moments(ensemble),
        kernels.inflate(ensemble, 1.1),
        kernels.anomaly_products(ensemble),
        kernels.etkf(ensemble, ensemble, ensemble[0], 1.0),
        kernels.enkf(ensemble, ensemble[:, :3], ensemble[0, :3], 1.0, 0),
        kernels.lorenz96(ensemble, 0.01, 6),
        kernels.lorenz63(ensemble.reshape(-1, 3), 0.01, 2),
    ]


@pytest.mark.usefixtures("restore_threads")
@pytest.mark.parametrize("threads", [2, 3, 10**30])
def test_results_do_not_depend_on_threads(rng, threads):
    ensemble = rng.normal(size=(21, 40_000))
    kernels.set_threads(1)
    expected = every_kernel(ensemble)
    kernels.set_threads(threads)
    for result, serial in zip(every_kernel(ensemble), expected, strict=True):
        assert_array_equal(result, serial)


def test_concurrent_callers_agree_and_blas_is_restored(rng):
    def blas_threads():
        return [library.num_threads for library in blas_libraries()]

    ensemble = rng.normal(size=(21, 5000))
    with threadpool_limits(2), ThreadPoolExecutor(4) as pool:
        before = blas_threads()
        first, *others = pool.map(every_kernel, [ensemble] * 12)
        with kernels.serial_blas():
            every_kernel(ensemble)
            assert set(blas_threads()) <= {1}
        assert blas_threads() == before
    for other in others:
        assert all(map(np.array_equal, other, first))


@pytest.mark.parametrize("k", [0, -1, 1.5, None])
def test_a_bad_thread_count_is_refused(k):
    with pytest.raises((TypeError, ValueError), match="threads"):
        kernels.set_threads(k)


def test_the_default_follows_omp_num_threads():
    printed = run("print(kernels.get_threads())", OMP_NUM_THREADS="3,2").stdout
    assert int(printed) == (3 if extension.openmp else 1)


@posix
def test_a_forked_child_does_not_hang():
    code = """
import os, signal
x = np.random.default_rng(0).normal(size=(20, 50_000))
kernels.set_threads(2)
expected = kernels.etkf(x, x, x[0], 1.0)
if os.fork() == 0:
    signal.alarm(30)
    kernels.set_threads(2)
    os._exit(not np.array_equal(kernels.etkf(x, x, x[0], 1.0), expected))
assert os.wait()[1] == 0
"""
    child = run(code)
    assert child.returncode == 0, child.stderr


@posix
@pytest.mark.parametrize("call", ["lorenz96(np.ones((4, 40))", "lorenz63(np.ones(3)"])
def test_an_interrupt_stops_a_long_run(call):
    code = f"""
import signal
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.setitimer(signal.ITIMER_REAL, 0.1)
kernels.{call}, 0.01, 10**15)
"""
    assert "KeyboardInterrupt" in run(code).stderr


@pytest.mark.parametrize("build", runnable_builds())
def test_each_build_matches_numpy(build):
    code = """
import reference
x = np.random.default_rng(0).normal(size=(9, 1100))
for name, arguments in [
    ("lorenz96", (x, 0.01, 9)),
    ("lorenz96", (x[:, :40], 0.01, 9)),
    ("lorenz63", (x[:, :3], 0.01, 9)),
    ("etkf", (x, x[:, :20], x[0, :20], 1.0)),
    ("enkf", (x, x[:, :3], x[0, :3], 1.0, 0)),
]:
    result, expected = (getattr(module, name)(*arguments) for module in (kernels, reference))
    np.testing.assert_allclose(result, expected, atol=1e-12, rtol=0)
print(kernels.build_info()["build"])
"""
    child = run(code, PYDA_BUILD=build)
    assert child.stdout.strip() == build, child.stderr


def test_a_build_that_cannot_run_is_refused():
    assert choose_build(None, ["baseline"]) == "baseline"
    with pytest.raises(ImportError, match="PYDA_BUILD"):
        choose_build("x86-64-v3", ["baseline"])
