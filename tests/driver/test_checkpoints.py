"""A run that is killed, or that fills the disk, resumes to the same bits."""

import resource
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pyda
from cases import lorenz96
from pyda._driver import _checkpoint
from pyda._driver._fingerprint import fingerprint
from pyda.methods.core import _splitting

TAPER = pyda.GaspariCohn(10)
METHODS = [
    pyda.LETKF(members=8, localization=TAPER, inflation=pyda.AdaptiveInflation(), rotate=True),
    pyda.EnKF(members=45),
    pyda.Var3D(),
    pyda.Var3D(members=5),
    pyda.EnKS(members=45, lag=2),
    pyda.KalmanSmoother(),
    pyda.FGAT(window=0.1),
    pyda.EnKS4DVar(members=45),
    pyda.IEnKS(members=45, window=0.15),
]


class Interruptible:
    """Lorenz-96, which counts its calls and can be made to stop at one."""

    locations = pyda.models.Lorenz96().locations

    def __init__(self, stop_at=None):
        self.calls, self.stop_at = 0, stop_at

    def __call__(self, states, t0, t1):
        self.calls += 1
        if self.calls == self.stop_at:
            raise KeyboardInterrupt
        return pyda.models.Lorenz96()(states, t0, t1)


def assert_identical(a, b):
    for name in ("mean", "spread", "ensemble", "condition_numbers"):
        assert_array_equal(getattr(a, name), getattr(b, name))
    np.testing.assert_equal(vars(a.innovations), vars(b.innovations))
    assert (a.cost, a.model_runs, a.status, a.message) == (
        b.cost,
        b.model_runs,
        b.status,
        b.message,
    )
    np.testing.assert_equal(list(map(vars, a.history)), list(map(vars, b.history)))


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_a_resumed_run_has_the_same_bits_and_repeats_no_slow_call(method, tmp_path, monkeypatch):
    problem = replace(lorenz96(0, cycles=12, prior_cov=0.3).problem, model=Interruptible())
    expected = pyda.assimilate(problem, method, rng=1)
    monkeypatch.setattr(_splitting, "_MOST_TIMES", 5)  # the pieces' length must not matter either
    monkeypatch.setattr(_checkpoint, "_WORTH_KEEPING", -1)
    stopped, resumed = Interruptible(stop_at=problem.model.calls * 2 // 3), Interruptible()
    with pytest.raises(KeyboardInterrupt):
        pyda.assimilate(replace(problem, model=stopped), method, 1, checkpoint=tmp_path)
    for opened in (1, 2):  # the second time, it is all there
        found = pyda.assimilate(replace(problem, model=resumed), method, 1, checkpoint=tmp_path)
        assert_identical(found, expected)
        assert stopped.calls - 1 + resumed.calls <= problem.model.calls + 5 * opened  # the probes


RUN = """
import sys, cases, pyda
pyda._driver._checkpoint._SAVE_EVERY = 0
problem = cases.lorenz96(0, cycles=300).problem
print(flush=True)
method = pyda.IEnKS(members=30, window=0.05, inflation=1.05)
pyda.assimilate(problem, method, 0, checkpoint=sys.argv[1])
"""


@pytest.mark.parametrize("fault", ["kill", "full disk"])
@pytest.mark.slow
def test_kills_and_a_full_disk_lose_nothing(fault, tmp_path):
    def limit(size):
        return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    for attempt in range(1, 3):
        with subprocess.Popen(
            [sys.executable, "-c", RUN, tmp_path],
            cwd=Path(__file__).parents[1] / "support",
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            preexec_fn=limit(30_001 * attempt) if fault == "full disk" else None,  # noqa: PLW1509
        ) as child:
            child.stdout.readline()
            if fault == "kill":
                time.sleep(np.random.default_rng().uniform(0.02, 0.3))
                child.send_signal(signal.SIGKILL)
            error = child.communicate()[1]
        assert fault == "kill" or b"OSError" in error
    problem, method = (
        lorenz96(0, cycles=300).problem,
        pyda.IEnKS(members=30, window=0.05, inflation=1.05),
    )
    assert_identical(
        pyda.assimilate(problem, method, 0, checkpoint=tmp_path),
        pyda.assimilate(problem, method, 0),
    )


@dataclass(frozen=True)
class Decay:
    rate: float = 0.5

    def __call__(self, states, t0, t1):
        return self.rate * states


SMALL = pyda.Problem(
    Decay(),
    pyda.Gaussian([1.0, 2.0], [[2, 1], [1, 2]]),
    [pyda.Observation(t, [1.0], 0.5, [0]) for t in (1, 2)],
)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("model", {"problem": replace(SMALL, model=Decay(0.6))}),
        (
            "prior",
            {"problem": replace(SMALL, prior=pyda.Gaussian([1.0, 2.0], [[2, 0.9], [0.9, 2]]))},
        ),
        (
            "observations",
            {
                "problem": replace(
                    SMALL, observations=[replace(o, operator=[1]) for o in SMALL.observations]
                )
            },
        ),
        ("model_error", {"problem": replace(SMALL, model_error=0.1)}),
        ("method", {"method": pyda.ETKF(members=4, inflation=1.01)}),
        ("rng", {"rng": 1}),
    ],
)
def test_other_settings_are_refused_and_change_nothing(name, changes, tmp_path):
    call = {"problem": SMALL, "method": pyda.ETKF(members=4), "rng": 0, "checkpoint": tmp_path}
    first = pyda.assimilate(**call)
    with pytest.raises(ValueError, match=f"differs in its {name}"):
        pyda.assimilate(**call | changes)
    assert_identical(pyda.assimilate(**call), first)


@pytest.mark.parametrize(("name", "message"), [("state.npz", "damaged"), ("mean.f8", "cut short")])
def test_a_truncated_checkpoint_is_refused(name, message, tmp_path):
    pyda.assimilate(SMALL, pyda.KalmanFilter(), checkpoint=tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-30])
    with pytest.raises(ValueError, match=message):
        pyda.assimilate(SMALL, pyda.KalmanFilter(), checkpoint=tmp_path)


def test_a_folder_of_the_users_or_one_in_use_is_refused(tmp_path):
    def again(*_):
        pyda.assimilate(SMALL, pyda.Var3D(), checkpoint=tmp_path / "run")

    with pytest.raises(OSError, match="another run is using"):
        pyda.assimilate(SMALL, pyda.Var3D(), checkpoint=tmp_path / "run", callback=again)
    with pytest.raises(ValueError, match="holds other files"):
        pyda.assimilate(SMALL, pyda.Var3D(), checkpoint=tmp_path)


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    # Stored after the first of its two windows.
    shutil.copytree(Path(__file__).parents[1] / "stored/checkpoint-1", tmp_path / "run")
    method = pyda.EnKS4DVar(members=4, window=1)
    result = pyda.assimilate(SMALL, method, 0, checkpoint=tmp_path / "run")
    assert_allclose(result.mean[1:], pyda.assimilate(SMALL, pyda.KalmanFilter()).mean[1:])


def test_a_run_from_before_there_were_nodes_may_go_on_without_them(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored/checkpoint-1", tmp_path / "run")
    method = pyda.EnKS4DVar(members=4, window=1, nodes=False)
    for _ in range(2):  # the second time, it is in the present format
        result = pyda.assimilate(SMALL, method, 0, checkpoint=folder)
        assert_allclose(result.mean[1:], pyda.assimilate(SMALL, pyda.KalmanFilter()).mean[1:])


def test_memory_stays_flat(tmp_path):
    def peak(times):
        seen = [pyda.Observation(t, [0.0], 1.0, [0]) for t in range(1, times + 1)]
        problem = pyda.Problem(Decay(1.0), pyda.Gaussian(np.zeros(20_000), 1.0), seen)
        tracemalloc.start()
        pyda.assimilate(problem, pyda.ETKF(members=3), 0, checkpoint=tmp_path / str(times))
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(300) < 1.2 * peak(30)


def test_a_digest_of_many_observations_takes_less_memory_than_they_do():
    tracemalloc.start()
    seen = [pyda.Observation(time, np.zeros(100), 1.0, np.arange(100)) for time in range(300)]
    held = tracemalloc.get_traced_memory()[0]
    fingerprint(seen)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.6 * held
