"""How a smoother's time grows with its window."""

import numpy as np

import pyda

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
