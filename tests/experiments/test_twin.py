import numpy as np
import pytest
from numpy.testing import assert_allclose

import pyda
from pyda.experiments import twin


def persistence(states, t0, t1):
    return states


def test_the_errors_have_the_stated_variances():
    settings = {"prior_cov": 9.0, "observation_cov": 0.25, "model_error": lambda t0, t1: t1 - t0}
    case = twin(persistence, np.ones(5000), [0, 1, 5], rng=0, **settings)
    values = np.array([item.values for item in case.problem.observations])
    assert_allclose(case.truth[0], 1)
    assert_allclose(np.diff(case.truth, axis=0).std(axis=1), [1, 2], rtol=0.05)
    assert_allclose(case.errors(values), 0.5, rtol=0.05)
    assert np.std(case.problem.prior.mean) == pytest.approx(3, rel=0.05)


def test_operators_are_used_in_turn():
    networks = [[0], lambda x: x[:, 1:] ** 2]
    case = twin(
        persistence, [1, 2, 3], [1, 2, 3], prior_cov=1, observation_cov=1e-20, operators=networks
    )
    assert_allclose(np.hstack([item.values for item in case.problem.observations]), [1, 4, 9, 1])


def test_scores_leave_out_the_spin_up():
    case = twin(persistence, [0.0, 0.0], [1, 2], prior_cov=1, observation_cov=1, rng=0)
    assert case.rmse([[9, 9], [1, 1], [3, 3]], after=0) == 2
    result = pyda.assimilate(case.problem, pyda.KalmanFilter())
    assert case.spread(result, after=1) == pytest.approx(3**-0.5)
    with pytest.raises(ValueError, match="the last time is 2"):
        case.rmse(result, after=2)
