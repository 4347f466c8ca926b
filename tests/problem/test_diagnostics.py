from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

import pyda
from cases import lorenz96
from pyda.experiments._scores import ensemble_crps, normal_crps


def random_walks(observation_cov):
    settings = {"prior_cov": 1.0, "observation_cov": observation_cov, "model_error": 0.5}
    return pyda.experiments.twin(lambda x, *t: x, np.zeros(4), range(1, 1501), rng=0, **settings)


@pytest.mark.parametrize("method", [pyda.KalmanFilter(), pyda.EnKF(members=30)])
def test_a_consistent_filter_has_unit_chi2_and_recovers_r(method):
    found = pyda.assimilate(random_walks(2.0).problem, method, rng=0).innovations
    assert np.nanmean(found.chi2) == pytest.approx(1, abs=0.06)
    assert np.nanmean(found.desroziers) == pytest.approx(2, rel=0.06)


def test_desroziers_points_from_a_wrong_r_towards_the_true_one():
    problem = random_walks(2.0).problem
    wrong = replace(problem, observations=[replace(o, cov=6.0) for o in problem.observations])
    assert 2 < np.nanmean(pyda.assimilate(wrong, pyda.KalmanFilter()).innovations.desroziers) < 3


def test_the_scores_equal_their_defining_integral():
    def integral(cdf, points):
        return integrate.quad(lambda x: (cdf(x) - (x > 0)) ** 2, -20, 20, points=points)[0]

    errors = np.array([-1.0, 0.3, 0.5, 2.0])
    assert ensemble_crps(errors[:, None]) == pytest.approx(
        integral(lambda x: np.mean(errors < x), [0, *errors])
    )
    found = normal_crps(np.array([-0.7, -0.7]), np.array([1.5, 0]))
    assert found == pytest.approx([integral(stats.norm(-0.7, 1.5).cdf, [0]), 0.7])


def test_the_rank_histogram_is_flat_only_if_the_spread_is_right():
    case = random_walks(2.0)
    vague = [replace(item, cov=50.0) for item in case.problem.observations]
    overstated = replace(case.problem, observations=vague, model_error=12.5)
    right, wide = (
        pyda.assimilate(problem, pyda.ETKF(members=19), 0, keep_ensembles=True)
        for problem in (case.problem, overstated)
    )
    flat, domed = case.rank_histogram(right), case.rank_histogram(wide)
    assert flat.sum() == case.truth.size
    assert flat.size == 20
    assert 0.6 < flat.min() / flat.mean() < flat.max() / flat.mean() < 1.4
    assert case.crps(right) < case.crps(wide)
    assert case.crps(right) == pytest.approx(case.crps(replace(right, ensembles=None)), rel=0.05)
    assert domed[9] > 10 * domed[0]


def test_divergence_is_reported_even_when_rejection_would_hide_it():
    with pytest.warns(pyda.DivergenceWarning, match="has diverged"):
        result = pyda.assimilate(lorenz96(0).problem, pyda.ETKF(members=5, reject=2), rng=0)
    assert "diverged" in result.message
