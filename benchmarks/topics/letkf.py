"""A whole local analysis, against the eigendecompositions that the usual algorithm makes."""

from functools import cache

import numpy as np

import pyda

from ..cases import Race, memory, same_answer, timing
from .machine import on_threads

MEMBERS, VARIANCE, CUTOFF = 40, 0.25, 8
GRID, TEN_GRIDS = (256, 128), (640, 512)
NAME, LARGE_NAME = "letkf, 256 × 128", "letkf, 640 × 512"


class Grid:
    """An ensemble on a grid, of which every second point in each direction is observed."""

    def __init__(self, shape):
        rng = np.random.default_rng(0)
        self.points = np.indices(shape, dtype=float).reshape(2, -1).T.copy()
        self.observed = np.flatnonzero((self.points % 2 == 0).all(axis=1))
        self.ensemble = rng.standard_normal((MEMBERS, len(self.points)))
        self.values = rng.standard_normal(len(self.observed))

    def analyse(self):
        """Return the analysis, keeping nothing from an earlier call."""
        observation = pyda.Observation(values=self.values, cov=VARIANCE, operator=self.observed)
        method = pyda.LETKF(localization=pyda.GaspariCohn(CUTOFF))
        locations = pyda.Cartesian(self.points)
        return pyda.analyze(self.ensemble, observation, method, locations=locations)

    def local_problems(self, sample):
        """Return I + SᵀS and Sᵀd at some points, by brute force."""
        predicted, scale = self.ensemble[:, self.observed], np.sqrt((MEMBERS - 1) * VARIANCE)
        mean = predicted.mean(axis=0)
        s, d = (predicted - mean) / scale, (self.values - mean) / scale
        precisions, pulls = [], []
        for point in self.points[sample]:
            distances = np.linalg.norm(self.points[self.observed] - point, axis=1)
            near = distances < CUTOFF
            weighted = s[:, near] * pyda.GaspariCohn(CUTOFF)(distances[near])
            precisions.append(np.eye(MEMBERS) + weighted @ s[:, near].T)
            pulls.append(weighted @ d[near])
        return np.array(precisions), np.array(pulls)


@timing(NAME, against="eigh at each point", speedup=6)
def against_lapack():
    """Count only the baseline's decompositions: those of 512 points, repeated to cover the grid."""
    grid = Grid(GRID)
    sample = np.random.default_rng(1).choice(len(grid.points), 512, replace=False)
    problems = cache(lambda: grid.local_problems(sample))  # made in the untimed first call

    def decompose():
        for _ in range(len(grid.points) // len(sample)):
            decomposition = np.linalg.eigh(problems()[0])
        return decomposition

    def check(analysis, decomposition):
        eigenvalues, vectors = decomposition
        forecast = grid.ensemble[:, sample]
        mean = forecast.mean(axis=0)
        x = np.einsum("pij,ip->pj", vectors, forecast - mean)
        shift = np.einsum("pij,pi,pj->p", vectors, problems()[1], x / eigenvalues)
        anomalies = np.einsum("pij,pj->ip", vectors, x / np.sqrt(eigenvalues))
        same_answer(analysis[:, sample], mean + shift + anomalies)

    return Race(grid.analyse, decompose, check)


@timing(f"{NAME}, two threads", against="one thread")
def two_threads():
    grid = Grid(GRID)

    return Race(
        on_threads(2, grid.analyse), on_threads(1, grid.analyse), np.testing.assert_array_equal
    )


@timing(LARGE_NAME, against=NAME, slowdown=12)
def ten_times_the_grid():
    def check(large, small):
        np.testing.assert_allclose(large.std(axis=0).mean(), small.std(axis=0).mean(), rtol=0.01)

    return Race(Grid(TEN_GRIDS).analyse, Grid(GRID).analyse, check)


@memory(LARGE_NAME, against=NAME, limit=12, shape=TEN_GRIDS)
@memory(NAME, limit=4, shape=GRID)
def peak(shape):
    grid = Grid(shape)
    return grid.analyse, grid.ensemble
