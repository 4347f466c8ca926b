"""The LETKF: one exact analysis, and whole runs that solve at nodes."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

import pyda
from pyda.experiments._global import HOUR, area_rms, half_globes, unstable_jet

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


EXACT = pyda.LETKF(members=MEMBERS, localization=pyda.GaspariCohn(4000))
ON_NODES = replace(EXACT, spacing=800)
HALVES = "LETKF(spacing=800), half-globes"


@cache
def halves():
    return half_globes(*unstable_jet(42), 3 * HOUR * np.arange(17), seed=0)


def whole_run(case, method):
    return partial(pyda.assimilate, case.problem, method, rng=0)


@timing(HALVES, against="the exact LETKF", speedup=5)
def nodes_against_exact():
    case = halves()

    def check(*results):
        ours, exact = (area_rms(case.problem.model, r.mean - case.truth).mean() for r in results)
        np.testing.assert_array_less(ours, 1.05 * exact)

    return Race(whole_run(case, ON_NODES), whole_run(case, EXACT), check, once=True)


@timing(f"{HALVES}, two threads", against="one thread", speedup=1.6)
def nodes_on_two_threads():
    run = whole_run(halves(), ON_NODES)

    def check(two, one):
        np.testing.assert_array_equal(two.mean, one.mean)

    return Race(on_threads(2, run), on_threads(1, run), check)


@timing("LETKF(spacing=800), SPEEDY, less the model", against="the model", speedup=10, needs="jcm")
def nodes_on_speedy():
    """Record a run's forecasts. Time the same run on the recording, against making them again."""
    case, forecasts = pyda.experiments.speedy_twin(rng=0), {}
    model = case.problem.model

    def recorded(states, t0, t1):
        key = len(states), t0, t1
        if key not in forecasts:
            forecasts[key] = states.copy(), np.asarray(model(states, t0, t1))
        return forecasts[key][1].copy()

    def model_alone():
        return [np.asarray(model(states, *key[1:])) for key, (states, _) in forecasts.items()]

    def check(result, _):
        np.testing.assert_array_equal(result.mean, first.mean)
        errors = (case.field_errors(states, "u")[-1] for states in (result, case.free_run))
        np.testing.assert_array_less(*errors)

    problem = replace(case.problem, model=recorded, locations=case.problem.locations)
    run = partial(pyda.assimilate, problem, ON_NODES, rng=0)
    first = run()
    return Race(run, model_alone, check, once=True)
