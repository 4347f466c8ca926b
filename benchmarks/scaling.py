"""Print the tables of docs/scale.md: `python -m benchmarks.scaling`."""

import multiprocessing
import time
import timeit
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np

import pyda

from .topics.machine import on_threads

BASE = {"n": 100_000, "observed": 10_000, "members": 40}
CHANGES = [
    {},
    {"n": 1_000_000, "observed": 100_000},
    {"n": 1_000_000},
    {"observed": 1000},
    {"observed": 100_000},
    {"members": 20},
    {"members": 80},
    {"members": 160},
]
CUTOFF = 15  # grid steps: 70 observations are in reach if a tenth of the points have one


def seconds(call, repeat=3):
    return min(timeit.repeat(on_threads(1, call), number=1, repeat=repeat))


def analyses(n, observed, members):
    """Return the seconds of `analyze` with each filter, on a square grid observed at random."""
    rng, side = np.random.default_rng(0), round(n**0.5)
    places = pyda.Cartesian(np.column_stack(np.divmod(np.arange(n), side)))
    ensemble = rng.standard_normal((members, n))
    indices = np.sort(rng.choice(n, observed, replace=False))
    seen = pyda.Observation(values=rng.standard_normal(observed), cov=1.0, operator=indices)
    return [
        seconds(lambda m=method: pyda.analyze(ensemble, seen, m, places), repeat)
        for method, repeat in [
            (pyda.ETKF(), 5),
            (pyda.LETKF(localization=pyda.GaspariCohn(CUTOFF)), 2),
        ]
    ]


def busy(state, _t0, _t1):
    """Stand for a model that keeps one core busy."""
    end = time.thread_time() + 0.02
    while time.thread_time() < end:
        pass
    return state


def waiting(state, _t0, _t1):
    """Stand for a model that runs on another machine."""
    time.sleep(0.02)
    return state


def run_on(executor, model):
    """Return the seconds of five cycles of 40 members, once the workers have started."""
    seen = [pyda.Observation(t, np.zeros(20), 1.0) for t in range(1, 6)]
    problem = pyda.Problem(pyda.models.per_member(model), pyda.Gaussian(np.ones(20), 1.0), seen)
    with executor:
        return seconds(
            lambda: pyda.assimilate(problem, pyda.ETKF(members=40), 0, executor=executor)
        )


def main():
    print("| n | Observations | Members | ETKF, s | LETKF, s |\n|---|---|---|---|---|")
    for change in CHANGES:
        case = BASE | change
        cells = [*map(str, case.values()), *(f"{value:.2g}" for value in analyses(**case))]
        print("|", " | ".join(cells), "|", flush=True)
    print("\n| A member's 20 ms | Workers | Seconds |\n|---|---|---|")
    for workers in 1, 2:
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
        print(f"| Computing, on processes | {workers} | {run_on(pool, busy):.2g} |", flush=True)
    for workers in 1, 10, 40:
        taken = run_on(ThreadPoolExecutor(workers), waiting)
        print(f"| Waiting, on threads | {workers} | {taken:.2g} |", flush=True)


if __name__ == "__main__":
    main()
