"""Long cycled runs against the scores in DAPPER's benchmark files."""

import numpy as np
import pytest

import pyda
from pyda.experiments._cases import on_attractor


def lorenz96(seed, steps=1, cycles=5000):
    model = pyda.models.Lorenz96()
    times = 0.05 * steps * np.arange(1, cycles + 1)
    start = on_attractor(model, seed)
    return pyda.experiments.twin(model, start, times, prior_cov=1e-3, observation_cov=1, rng=seed)


def lorenz63(seed):
    model, times = pyda.models.Lorenz63(), 0.25 * np.arange(1, 3001)
    start = [1.509, -1.531, 25.46]
    return pyda.experiments.twin(model, start, times, prior_cov=2, observation_cov=2, rng=seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setup", "method", "published"),
    [
        (lorenz96, pyda.EnKF(members=40, inflation=1.06), 0.22),
        (lorenz96, pyda.ETKF(members=24, inflation=1.013, rotate=True), 0.18),
        (lorenz63, pyda.ETKF(members=10, inflation=1.02, rotate=True), 0.60),
    ],
    ids=lambda value: getattr(value, "__name__", type(value).__name__),
)
def test_the_published_score_holds_to_a_tenth(setup, method, published):
    # The median, since filters tuned this close to divergence lose the truth now and then.
    cases = [setup(seed) for seed in range(5)]
    scores = [c.rmse(pyda.assimilate(c.problem, method, s), after=20) for s, c in enumerate(cases)]
    assert np.median(scores) == pytest.approx(published, rel=0.1)
