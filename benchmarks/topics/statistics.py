"""Statistics of an ensemble of 40 that is too large for the cache."""

import numpy as np

from pyda import kernels

from ..cases import Race, timing


def large_ensemble():
    return np.random.default_rng(0).normal(5, 1, (40, 1_000_000))


@timing("moments, n=1e6", against="NumPy")
def moments():
    ensemble = large_ensemble()

    def baseline():
        mean = ensemble.mean(axis=0)
        anomalies = ensemble - mean
        return mean, np.sqrt(np.einsum("ij,ij->j", anomalies, anomalies) / (len(ensemble) - 1))

    return Race(lambda: kernels.moments(ensemble), baseline)


@timing("anomaly_products, n=1e6", against="NumPy")
def anomaly_products():
    ensemble = large_ensemble()

    def baseline():
        anomalies = ensemble - ensemble.mean(axis=0)
        return anomalies @ anomalies.T

    return Race(lambda: kernels.anomaly_products(ensemble), baseline)
