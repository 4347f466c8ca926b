import numpy as np
import pytest

from pyda import kernels


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["etkf", "enkf"])
def analyse(request):
    """Each analysis, as a function of (ensemble, predicted, values, cov, out=None)."""
    if request.param == "etkf":
        return kernels.etkf
    return lambda *arguments, out=None: kernels.enkf(*arguments, rng=1, out=out)


@pytest.fixture
def restore_threads():
    before = kernels.get_threads()
    yield
    kernels.set_threads(before)
