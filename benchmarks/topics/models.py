"""Runge-Kutta integration of an ensemble of 40."""

import numpy as np

from pyda import kernels

from ..baselines import lorenz_numba, lorenz_numpy
from ..cases import Race, timing


@timing("lorenz96, n=100 000", against="Numba", speedup=1.5, n=100_000, rival=lorenz_numba)
@timing("lorenz96, n=40", against="Numba", speedup=1.5, n=40, rival=lorenz_numba)
@timing("lorenz96, n=1000", against="Numba", speedup=1.5, n=1000, rival=lorenz_numba)
@timing("lorenz96, n=1000", against="NumPy RK4", speedup=12, n=1000, rival=lorenz_numpy)
def lorenz96(n, rival):
    arguments = np.random.default_rng(0).normal(2, 3, (40, n)), 0.01, 50
    return Race(lambda: kernels.lorenz96(*arguments), lambda: rival.lorenz96(*arguments))


@timing("lorenz63", against="Numba", rival=lorenz_numba)
@timing("lorenz63", against="NumPy RK4", rival=lorenz_numpy)
def lorenz63(rival):
    arguments = np.random.default_rng(0).normal((0, 0, 25), 5, (40, 3)), 0.01, 200
    return Race(lambda: kernels.lorenz63(*arguments), lambda: rival.lorenz63(*arguments))
