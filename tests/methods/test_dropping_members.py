import numpy as np
import pytest
from numpy.testing import assert_allclose

import pyda

ENSEMBLE = np.random.default_rng(0).standard_normal((8, 12))
ENSEMBLE[5, 0] = 100
SEEN = [pyda.Observation(time, np.zeros(6), 4.0, range(6, 12)) for time in (1, 2)]


def fragile(states, t0, t1):
    return np.where(states[:, :1] > 50, np.nan, 0.9 * states)


@pytest.mark.parametrize(
    "kind",
    [pyda.ETKF, pyda.MLEF, pyda.EnKS, pyda.IEnKS, pyda.En4DVar, pyda.EnKS4DVar, pyda.TR4DEnKF],
)
def test_a_run_that_drops_a_member_is_the_run_without_it(kind):
    with pytest.warns(RuntimeWarning, match="Going on with 7 members, because .* member 5"):
        result = pyda.assimilate(
            pyda.Problem(fragile, ENSEMBLE, SEEN), kind(), 0, on_failure="drop"
        )
    expected = pyda.assimilate(pyda.Problem(fragile, np.delete(ENSEMBLE, 5, 0), SEEN), kind(), 0)
    assert result.ensemble.shape == (7, 12)
    assert len(result.failures) == 1
    assert_allclose(result.mean[1:], expected.mean[1:], atol=1e-9)


@pytest.mark.parametrize("kind", [pyda.ETKF, pyda.IEnKS])
@pytest.mark.filterwarnings("ignore:Going on with")
def test_dropping_ends_before_half_the_members_are_gone(kind):
    def failing(states, t0, t1):
        return np.where(np.arange(len(states))[:, None] == 1, np.nan, states)

    problem = pyda.Problem(failing, pyda.Gaussian(np.zeros(12), 1.0), SEEN)
    with pytest.raises(pyda.ModelError, match="under half"):
        pyda.assimilate(problem, kind(members=8), rng=0, on_failure="drop")


def test_on_failure_is_checked():
    with pytest.raises(ValueError, match="on_failure must be 'stop' or 'drop'"):
        pyda.assimilate(pyda.Problem(fragile, ENSEMBLE, SEEN), pyda.ETKF(), on_failure="skip")
