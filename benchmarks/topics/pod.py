"""Proper orthogonal decomposition of 40 snapshots of 500 000 entries, by each route."""

import numpy as np
from scipy.linalg import svd

from pyda import kernels

from ..cases import Race, timing


@timing("pod, values span 1e10 (QR)", against="scipy.linalg.svd", span=1e10)
@timing("pod, n=500 000", against="scipy.linalg.svd", speedup=6, span=10)
def pod(span):
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.normal(size=(40, 40)))[0] * np.geomspace(1, 1 / span, 40)
    snapshots = mixing @ rng.normal(size=(40, 500_000))

    def check(ours, theirs):
        (modes, values), (_, expected, vectors) = ours, theirs
        np.testing.assert_allclose(values, expected, rtol=1e-11, atol=1e-14 * expected[0])
        np.testing.assert_allclose(abs(modes @ vectors.T), np.eye(40), atol=1e-4)
        np.testing.assert_allclose(modes @ modes.T, np.eye(40), atol=1e-11)

    return Race(lambda: kernels.pod(snapshots), lambda: svd(snapshots, full_matrices=False), check)
