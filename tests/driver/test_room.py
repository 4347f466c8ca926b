"""`assimilate` refuses what cannot fit in memory, and nothing that can."""

import tracemalloc

import numpy as np
import pytest

import pyda
from pyda._base import _memory


def problem(n, times, model):
    seen = [pyda.Observation(time, [0.0], 1.0, [0]) for time in range(1, times + 1)]
    return pyda.Problem(model, pyda.Gaussian(np.zeros(n), 1.0), seen)


def never(states, t0, t1):
    pytest.fail("the model ran")


@pytest.mark.parametrize(
    ("method", "times", "options", "advice"),
    [
        (pyda.ETKF(members=10_000), 1, {}, "fewer members"),
        (pyda.ETKF(members=2), 400, {}, "checkpoint"),
        (pyda.ETKF(members=50), 50, {"keep_ensembles": True}, "keep_ensembles"),
        (pyda.EnKS(members=50), 50, {}, "lag"),
        (pyda.EnKS4DVar(members=50), 50, {}, "window"),
        (pyda.KalmanFilter(), 1, {}, "ensemble method"),
        (pyda.KalmanSmoother(), 1, {}, "ensemble method"),
    ],
)
def test_too_large_a_run_is_refused_at_once(monkeypatch, method, times, options, advice):
    monkeypatch.setattr(_memory, "available", lambda: 1e9)
    with pytest.raises(MemoryError, match=rf"needs about [\d.]+ GB .*: .*{advice}"):
        pyda.assimilate(problem(100_000, times, never), method, **options)


@pytest.mark.parametrize("keep", [False, True])
@pytest.mark.parametrize(
    "method",
    [
        pyda.ETKF(members=30),
        pyda.EnKS(members=30),
        pyda.EnKS(members=30, lag=3),
        pyda.EnKS4DVar(members=30),
        pyda.EnKS4DVar(members=30, window=4),
        pyda.IEnKS(members=30),
        pyda.Var3D(),
        pyda.KalmanFilter(),
        pyda.KalmanSmoother(),
    ],
)
def test_the_estimate_never_exceeds_what_is_used(monkeypatch, method, keep):
    sizes = []
    monkeypatch.setattr(
        "pyda._driver._arguments.require_memory", lambda size, *_: sizes.append(size)
    )
    n = 200 if "Kalman" in repr(method) else 5000
    case = problem(n, 12, lambda states, t0, t1: states)
    tracemalloc.start()
    pyda.assimilate(case, method, 0, keep_ensembles=keep)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0 < sizes[0] < peak
