"""Models that workers can import, and the comparison of a run with the serial one."""

import os
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info

import pyda
from cases import EVERY_METHOD, lorenz96


def problem(model=None, members=6, n=8, cycles=3):
    twin = lorenz96(0, n=n, cycles=cycles).problem
    ensemble = twin.prior.mean + np.random.default_rng(1).standard_normal((members, n))
    return pyda.Problem(model or twin.model, ensemble, twin.observations, locations=twin.locations)


def marked(model, *members, **settings):
    """Return a problem in which `members` start with a first entry of 1000."""
    plain = problem(model, **settings)
    ensemble = np.array(plain.prior)
    ensemble[list(members), 0] = 1000
    return replace(plain, prior=ensemble)


def assert_same(result, serial):
    for name in ("mean", "spread", "ensemble"):
        np.testing.assert_array_equal(getattr(result, name), getattr(serial, name), strict=True)
    for name in ("cost", "model_runs", "status", "message", "failures"):
        assert getattr(result, name) == getattr(serial, name)


def assert_serial(executor, case, method=None, **options):
    method = method or pyda.ETKF()
    result = pyda.assimilate(case, method, 0, executor=executor, **options)
    assert_same(result, pyda.assimilate(case, method, 0, **options))
    return result


def elementwise(states, t0, t1):
    return states + (t1 - t0) * (np.sin(np.roll(states, 1, axis=-1)) - 0.1 * states)


def in_place(states, t0, t1):
    states *= 0.9
    return states


def single(states, t0, t1):
    return elementwise(states, t0, t1).astype(np.float32)


class AwkwardError(Exception):
    def __init__(self, value, limit):
        super().__init__(f"{value} is over {limit}")


def raising(states, t0, t1):
    if states.max() > 500:
        raise AwkwardError(states.max(), 500)
    return elementwise(states, t0, t1)


def not_finite(states, t0, t1):
    return np.where(states > 500, np.nan, states)


def naming(states, t0, t1):
    bad = states[:, 0] > 500
    if bad.any():
        first, results = int(bad.argmax()), np.where(bad[:, None], np.nan, states)
        raise pyda.ModelError(f"member {first} is too large", first, t1, results)
    return states


def naming_one(state, t0, t1):
    return naming(state[None], t0, t1)[0]


def dying(states, t0, t1):
    os._exit(1)


def on_one_thread(states, t0, t1):
    pools = threadpool_info()
    assert {pyda.get_threads(), *(pool["num_threads"] for pool in pools)} == {1}, pools
    return states


@dataclass
class Buffered:
    buffer: np.ndarray

    def __call__(self, states, t0, t1):
        out = self.buffer[: len(states)]
        out[:] = 0.9 * states
        time.sleep(0.002)
        return out


@dataclass
class Heavy:
    """Notes in `log` each time that it is loaded."""

    table: np.ndarray
    log: Path

    def __setstate__(self, state):
        vars(self).update(state)
        with self.log.open("a") as file:
            file.write(f"{os.getpid()}\n")

    def __call__(self, states, t0, t1):
        return states * self.table[0]


@dataclass
class Fatal:
    """Kills the first worker that gets past the time `after`."""

    after: float
    caller: int
    mark: Path

    def __call__(self, states, t0, t1):
        if t0 > self.after and os.getpid() != self.caller and not self.mark.exists():
            self.mark.touch()
            os.kill(os.getpid(), 9)
        return elementwise(states, t0, t1)


if __name__ == "__main__":
    from mpi4py.futures import MPIPoolExecutor

    with MPIPoolExecutor() as ranks:
        assert ranks.submit(os.getpid).result() != os.getpid()
        for each in EVERY_METHOD:
            assert_serial(ranks, problem(), each)
        assert_serial(ranks, problem(elementwise))
    print("the same")  # noqa: T201
