"""Long cycled runs against the scores in DAPPER's benchmark files."""

import numpy as np
import pytest

import cases
import pyda


def lorenz96(seed):
    return cases.lorenz96(seed, cycles=2000, prior_cov=1e-3)


def lorenz96_every_12_steps(seed):
    return cases.lorenz96(seed, cycles=600, steps=12, prior_cov=1e-3)


def lorenz63(seed):
    model, times = pyda.models.Lorenz63(), 0.25 * np.arange(1, 2001)
    start = [1.509, -1.531, 25.46]
    return pyda.experiments.twin(model, start, times, prior_cov=2, observation_cov=2, rng=seed)


pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pyda.DivergenceWarning")]


@pytest.mark.parametrize(
    ("setup", "method", "published"),
    [
        (lorenz96, pyda.EnKF(members=40, inflation=1.06), 0.22),
        (lorenz96, pyda.ETKF(members=24, inflation=1.013, rotate=True), 0.18),
        (
            lorenz96,
            pyda.LETKF(
                members=7, inflation=1.04, rotate=True, localization=pyda.GaspariCohn(14.56)
            ),
            0.22,
        ),
        (lorenz96, pyda.IEnKS(members=40, inflation=1.01, rotate=True, window=0.05), 0.17),
        (
            lorenz96_every_12_steps,
            pyda.IEnKS(members=25, inflation=1.2, rotate=True, window=0.6),
            0.46,
        ),
        (lorenz63, pyda.IEnKS(members=10, inflation=1.02, rotate=True, window=0.25), 0.31),
        (lorenz63, pyda.ETKF(members=10, inflation=1.02, rotate=True), 0.60),
    ],
    ids=lambda value: getattr(value, "__name__", type(value).__name__),
)
def test_the_published_score_holds_to_a_tenth(setup, method, published):
    # The median, since filters tuned this close to divergence lose the truth now and then.
    twins = [setup(seed) for seed in range(3)]
    scores = [c.rmse(pyda.assimilate(c.problem, method, s), after=20) for s, c in enumerate(twins)]
    assert np.median(scores) == pytest.approx(published, rel=0.1)


def test_the_published_score_of_3dvar_holds_to_a_tenth():
    case = cases.lorenz96(0, cycles=3000)
    result = pyda.assimilate(case.problem, pyda.Var3D(cov=0.02 * np.cov(case.truth.T)))
    assert case.rmse(result, after=20) == pytest.approx(0.41, rel=0.1)
