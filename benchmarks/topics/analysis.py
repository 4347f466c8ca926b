"""A whole analysis, against the one matrix product that no analysis can avoid."""

from functools import partial

import numpy as np

from pyda import kernels

from ..cases import Race, memory, timing

MEMBERS, SIZE, OBSERVED = 40, 1_000_000, 100_000
SMOOTHER = "iterative_ensemble_smoother"


def inputs():
    """Return an ensemble, and the predicted values, values and variances of its observations."""
    rng = np.random.default_rng(0)
    ensemble = rng.standard_normal((MEMBERS, SIZE))
    predicted = ensemble[:, :: SIZE // OBSERVED].copy()
    return ensemble, (predicted, rng.standard_normal(OBSERVED), rng.uniform(0.5, 2, OBSERVED))


def etkf_matrix(predicted, values, variances):
    """Return the W for which ``W @ ensemble`` is the ETKF's analysis, in plain NumPy."""
    mean, scale = predicted.mean(axis=0), np.sqrt((MEMBERS - 1) * variances)
    anomalies, innovation = (predicted - mean) / scale, (values - mean) / scale
    precision = np.eye(MEMBERS) + anomalies @ anomalies.T
    eigenvalues, vectors = np.linalg.eigh(precision)
    shift = np.linalg.solve(precision, anomalies @ innovation)
    return vectors / np.sqrt(eigenvalues) @ vectors.T + shift


def enkf_matrix(*observed):
    """Return the EnKF's W. It depends on the kernel's draws, so only its mean is independent."""
    matrix = kernels.enkf(np.eye(MEMBERS), *observed, rng=0)
    np.testing.assert_allclose(matrix.mean(axis=0), etkf_matrix(*observed).mean(axis=0), atol=1e-9)
    return matrix


ETKF = {"kernel": kernels.etkf, "matrix_of": etkf_matrix}
ENKF = {"kernel": partial(kernels.enkf, rng=0), "matrix_of": enkf_matrix}


@timing("enkf, n=1e6, 1e5 observations", against="W @ ensemble", slowdown=1.3, **ENKF)
@timing("etkf, n=1e6, 1e5 observations", against="W @ ensemble", slowdown=1.3, **ETKF)
def analysis(kernel, matrix_of):
    ensemble, observed = inputs()
    matrix = matrix_of(*observed)
    return Race(lambda: kernel(ensemble, *observed), lambda: matrix @ ensemble)


@timing("enkf, n=1e6, 1e5 observations", against="ESMDA", speedup=1.5, needs=SMOOTHER)
def single_update():
    """Race iterative_ensemble_smoother, in its own layout and with no truncation."""
    from iterative_ensemble_smoother import ESMDA

    ensemble, (predicted, values, variances) = inputs()
    X, Y = ensemble.T.copy(), predicted.T.copy()

    def baseline():
        smoother = ESMDA(variances, values, alpha=1, seed=0)
        smoother.prepare_assimilation(Y=Y, truncation=1.0)
        return smoother.assimilate_batch(X=X).T

    def check(ours, theirs):
        """Require the same mean and spread, to within the sampling error of other draws."""
        spread = np.sqrt(theirs.var(axis=0).mean())
        np.testing.assert_allclose(np.sqrt(ours.var(axis=0).mean()), spread, rtol=0.1)
        np.testing.assert_array_less(np.std(ours.mean(axis=0) - theirs.mean(axis=0)), 0.3 * spread)

    return Race(lambda: kernels.enkf(ensemble, predicted, values, variances, 0), baseline, check)


@memory("enkf, out=ensemble", limit=0.25, kernel=ENKF["kernel"])
@memory("etkf, out=ensemble", limit=0.25, kernel=ETKF["kernel"])
def in_place(kernel):
    ensemble, observed = inputs()
    return lambda: kernel(ensemble, *observed, out=ensemble), ensemble


def pressures(dtype):
    """Return `inputs` as pressures of 101325 ± 100 Pa."""
    ensemble, (predicted, values, variances) = inputs()
    ensemble, predicted = (
        np.float32(101325 + 100 * x).astype(dtype) for x in (ensemble, predicted)
    )
    return ensemble, (predicted, 101325 + 100 * values, 1e8 * variances)


@timing("etkf, float32, n=1e6", against="float64", speedup=1.6)
def single_precision():
    def call(ensemble, observed):
        return lambda: kernels.etkf(ensemble, *observed)

    def check(single, double):
        np.testing.assert_array_less(np.abs(single - double).max(), 1e-3 * double.std(axis=0).min())

    return Race(call(*pressures(np.float32)), call(*pressures(np.float64)), check)


@memory("etkf, float32, out=ensemble", limit=0.25)
def single_in_place():
    ensemble, observed = pressures(np.float32)
    return lambda: kernels.etkf(ensemble, *observed, out=ensemble), ensemble
