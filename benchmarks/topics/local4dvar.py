"""Local4DVar on ever larger Lorenz-96 rings: its time and memory should be linear in n."""

from functools import partial

import numpy as np

import pyda
from pyda.experiments._cases import alternate_halves

from ..cases import Race, memory, timing

MEMBERS = 24


def solver(n):
    case = alternate_halves(0, n)
    return case, partial(pyda.assimilate, case.problem, pyda.Local4DVar(members=MEMBERS), rng=0)


@timing("Local4DVar, n=40 000", against="n=4000", slowdown=15)
def ten_times_the_ring():
    (large, solve_large), (small, solve_small) = solver(40_000), solver(4000)

    def check(ours, theirs):
        np.testing.assert_allclose(large.rmse(ours), small.rmse(theirs), rtol=0.1)

    return Race(solve_large, solve_small, check)


@memory("Local4DVar, n=40 000", against="Local4DVar, n=4000", limit=12, n=40_000)
@memory("Local4DVar, n=4000", limit=100, n=4000)
def peak(n):
    return solver(n)[1], np.empty((MEMBERS, n))
