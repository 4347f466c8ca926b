"""The float32 kernels against the float64 ones, on pressures of 101325 ± 100."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import pyda
from pyda import kernels

N, MEMBERS = 60_000, 20
RING = pyda.Cartesian(np.arange(N), period=N)
TAPER = pyda.GaspariCohn(2000)


def pressures(rng, n=N):
    return (101325 + 100 * rng.standard_normal((MEMBERS, n))).astype(np.float32)


def weights(m, n):
    return sparse.csr_array(np.random.default_rng(1).uniform(size=(n, m)))


KERNELS = {
    "etkf": kernels.etkf,
    "enkf": lambda *arguments: kernels.enkf(*arguments, 0),
    "letkf": lambda x, y, *rest: kernels.letkf(x, y, *rest, weights(y.shape[1], x.shape[1])),
    "inflate": lambda x, *_: kernels.inflate(x, 1.1),
    "anomalies": lambda x, *_: kernels.anomalies(x),
}


@pytest.mark.parametrize("variance", [1e4, 1.0])
@pytest.mark.parametrize("m", [3, 15, 100])
@pytest.mark.parametrize("name", KERNELS)
def test_float32_agrees_to_a_thousandth_of_the_spread(rng, name, m, variance):
    ensemble = pressures(rng, 800)
    ensemble[:, -1] = np.nan
    arguments = ensemble, ensemble[:, :m], 101325 + 100 * rng.standard_normal(m), variance
    single = KERNELS[name](*arguments)
    double = KERNELS[name](*(np.asarray(x, float) for x in arguments))
    assert single.dtype == np.float32
    assert_allclose(single, double, rtol=0, atol=0.1)


def test_statistics_accumulate_in_float64(rng):
    ensemble = pressures(rng)
    assert_array_equal(kernels.moments(ensemble), kernels.moments(ensemble.astype(float)))
    products = kernels.anomaly_products(ensemble.astype(float))
    assert_allclose(kernels.anomaly_products(ensemble), products, rtol=1e-12)
    assert_allclose(kernels.anomaly_products(ensemble, ensemble.astype(float)), products, rtol=1e-9)


@pytest.mark.parametrize("scale", [1e-30, 1e25])
@pytest.mark.parametrize("name", ["etkf", "letkf"])
def test_units_whose_squares_leave_float32s_range_work(rng, name, scale):
    ensemble, values = rng.standard_normal((MEMBERS, 50)), rng.standard_normal(30)
    scaled = (scale * ensemble).astype(np.float32)
    result = KERNELS[name](scaled, scaled[:, :30], scale * values, scale**2)
    assert_allclose(result / scale, KERNELS[name](ensemble, ensemble[:, :30], values, 1), atol=1e-5)


@pytest.mark.parametrize("matrix", [False, True])
@pytest.mark.parametrize(
    "method", [pyda.ETKF(inflation=1.1), pyda.EnKF(), pyda.LETKF(localization=TAPER)], ids=repr
)
def test_analyze_makes_no_float64_copy(rng, method, matrix):
    ensemble, indices = pressures(rng), np.arange(0, N, 1000)
    operator = sparse.eye_array(N, format="csr")[indices] if matrix else indices
    seen = pyda.Observation(None, ensemble[0, indices] + 50, 1e4, operator, RING[indices])
    double = pyda.analyze(ensemble.astype(float), seen, method, RING, rng=0)
    tracemalloc.start()
    single = pyda.analyze(ensemble, seen, method, RING, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.9 * ensemble.nbytes  # the result and a float64 copy would make 3
    assert_allclose(single, double, rtol=0, atol=0.1)


@pytest.mark.parametrize("unit", [2.0**-90, 2.0**60, 2.0**90])
def test_a_localized_enkf_in_float32_does_not_depend_on_the_units(rng, unit):
    ensemble, ring = rng.standard_normal((MEMBERS, 50)).astype(np.float32), RING[:50]
    method = pyda.EnKF(localization=pyda.GaspariCohn(8))

    def analysis(unit):
        seen = pyda.Observation(values=np.full(50, unit), cov=unit**2)
        return pyda.analyze(ensemble * unit, seen, method, ring, rng=0) / unit

    assert_allclose(analysis(unit), analysis(1.0), rtol=0, atol=1e-5)


@pytest.mark.parametrize(("anomaly", "coefficient"), [(1e15, 1e15), (1e300, 1e-300)])
def test_a_schur_update_that_would_overflow_in_float32_is_refused(anomaly, coefficient):
    ensemble = np.float32([[-1e10], [1e10]])
    with pytest.raises(ValueError, match="may overflow float32"):
        kernels.schur_update(ensemble, [[-anomaly], [anomaly]], [[coefficient]] * 2, weights(1, 1))
