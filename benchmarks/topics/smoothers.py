"""How a smoother's time grows with its window, and one iteration of EnKS4DVar."""

import numpy as np

import pyda
from pyda.experiments._cases import free_run, mandel_62

from ..baselines import enks4dvar_numpy
from ..cases import Race, timing


def smoothing(intervals):
    """Return a call that smooths a fully observed Lorenz-96 run, and the true trajectory."""
    rng, n, dt = np.random.default_rng(0), 12, 0.05
    truth = [pyda.kernels.lorenz96(rng.normal(2, 3, n), dt, 200)]
    for _ in range(intervals):
        truth.append(pyda.kernels.lorenz96(truth[-1], dt, 1))
    problem = pyda.Problem(
        model=pyda.models.Lorenz96(n=n, forcing=8.0, dt=dt),
        prior=pyda.Gaussian(rng.normal(truth[0]), cov=1.0),
        observations=[
            pyda.Observation(time=k * dt, values=rng.normal(truth[k]), cov=1.0)
            for k in range(1, intervals + 1)
        ],
        model_error=0.01,
    )
    return lambda: pyda.assimilate(problem, pyda.EnKS(members=40), rng=0), np.array(truth)


# Linear growth gives 10, and quadratic growth 100.
@timing("EnKS, 1000 intervals", against="100 intervals", slowdown=12)
def enks():
    (long, long_truth), (short, short_truth) = smoothing(1000), smoothing(100)

    def check(*results):
        """Require each run to end closer to the truth than the observations are."""
        for result, truth in zip(results, (long_truth, short_truth), strict=True):
            np.testing.assert_array_less(np.mean((result.mean - truth)[-10:] ** 2), 1.0)

    return Race(long, short, check)


NAME, ITERATIONS = "EnKS4DVar, Mandel 6.2, 5 iterations", 5


@timing(NAME, against="NumPy, batched", by_member=False)
@timing(NAME, against="NumPy, by member", speedup=10, by_member=True)
def iterations(by_member):
    """Run the published algorithm from the free run, with 40 members and σ_q = 0.001."""
    case, shared = mandel_62(0, model_variance=1e-3), {"members": 40, "tau": 1e-3}
    problem, first = case.problem, free_run(case)
    method = pyda.EnKS4DVar(
        damping=0, first_pass=False, sampled=True, max_iterations=ITERATIONS, tolerance=0, **shared
    )
    values = [observation.values for observation in problem.observations]
    B, Q = (cov.apply(np.eye(40)) for cov in (problem.prior.cov, problem._model_errors[-1]))

    def baseline():
        x, rng = first, np.random.default_rng(0)
        for _ in range(ITERATIONS):
            x = enks4dvar_numpy.iterate(x, first[0], values, B, Q, rng, by_member, **shared)
        return x

    def check(ours, theirs):
        """Require the same fit, to within the sampling error of other draws."""
        np.testing.assert_equal(len(ours.history), ITERATIONS)
        np.testing.assert_allclose(case.rmse(ours), case.rmse(theirs), rtol=0.3)

    return Race(lambda: pyda.assimilate(problem, method, rng=0), baseline, check)
